"""Phases for a crystal's reflections, from projections that use no symmetry."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array

from jplo._crystals.reflections import Reflections
from jplo._crystals.symmetry import grid_of
from jplo._foundations.data import Data
from jplo._foundations.extras import import_extra
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import pytree, with_fields
from jplo._imaging.alone import search_alone
from jplo._imaging.frames import Framed, framed
from jplo._imaging.projections import Projections
from jplo._methods.policy import Policy
from jplo._operators.fourier import Fourier
from jplo._solve.inputs.arguments import gather
from jplo._solve.inputs.seed import Seed

_PIXELS_PER_ATOM = 8
"""On a grid whose spacing is half the resolution, so that its corners lie beyond the data."""
_EXTENDED = 0.5
_EFFORTS = (0.05, 0.1, 0.25, 0.5)
"""Of the starts in turn. Most crystals are solved within a few hundred steps."""


def _extending(problem: ScaledProblem, data: Data) -> Framed:
    """Unmeasured reflections keep part of what the map gives them. Free, they fit any phases."""
    whole = framed(problem, data)
    kept = jnp.full(len(whole.frame.used), _EXTENDED, jnp.float32).at[0].set(1)
    return with_fields(whole, frame=with_fields(whole.frame, kept=kept))


@pytree
class _Extending(Projections):
    policy: ClassVar[Policy] = Projections.policy._replace(view=_extending)


def on_grid(data: Reflections) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
    """The intensities on the grid of the reduced primitive cell, their weights and their places."""
    gemmi, crystal = import_extra("gemmi", "crystals"), data.crystal
    primitive = gemmi.GruberVector(crystal.cell, crystal.group.find_centering(), True)
    primitive.niggli_reduce()
    indices = data.indices @ np.array(primitive.change_of_basis.rot) // gemmi.Op.DEN
    lengths = np.array(primitive.get_cell().parameters[:3])
    shape = grid_of(lengths, indices, data.resolution / 2)
    places, (b, weights) = tuple(indices.T), np.zeros((2, *shape), np.float32)
    b[places], weights[places] = data.normalised, 1
    return b, weights, places


def starts(data: Reflections, seed: Seed, effort: float | Array) -> Iterator[np.ndarray]:
    """The structure factors that each start finds."""
    (b, weights, places), crystal = on_grid(data), data.crystal
    k = min(_PIXELS_PER_ATOM * crystal.atoms // len(crystal.group.cen_ops), b.size // 4)
    given = gather(Fourier(b.shape), b, max(k, 1), weights=weights, nonnegative=True)
    for number, share in enumerate(_EFFORTS):
        own = Seed(np.asarray(seed.words) + np.uint32(number << 16), seed.generator)
        x = search_alone(given, _Extending(effort=share * effort), own)
        yield scipy.fft.ifftn(np.reshape(x, b.shape))[places]
