"""`solve_crystal`."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jax import Array

from jplo._crystals.peaks import maxima, orbits
from jplo._crystals.reflections import Reflections, read_crystal, reduced
from jplo._crystals.search import starts
from jplo._crystals.symmetry import agreement, grid_of, symmetrised, synthesis
from jplo._foundations.extras import import_extra
from jplo._imaging.projections import Projections
from jplo._solve.inputs.seed import Seed

_MAP_SPACING = 0.25
"""In Å."""
_LEAST_CORRELATION = 0.5
"""Of a map with each of its images, or with another start's. Wrong maps stay below 0.3."""
_LEAST_FIT = 0.5
"""The correlation of the data with the peaks' amplitudes. One huge peak has any symmetry."""
_LEAST_SPREAD = 0.02
"""A variance that both are taken to share. That of many atoms is ten times as large."""
_PEAKS_PER_ATOM = 1.25
_MOST_PEAKS = 10_000
_ATOMIC_RESOLUTION = 1.1


class _Fields(NamedTuple):
    peaks: np.ndarray
    heights: np.ndarray
    density: np.ndarray
    success: bool
    message: str


class Crystal(_Fields):
    """What `solve_crystal` found, at an origin of the space group.

    Attributes:
        peaks: shape (n, 3), in fractional coordinates, for the whole cell, highest first. There
            are a quarter more than the atoms expected, hydrogen apart, so the last are noise.
        heights: of the peaks, in standard deviations of the map.
        density: the sharpened map over one cell, with the axes a, b and c, in the same unit.
        success: whether the map shows the space group, which the search did not use; or in P1,
            whether two starts gave the same map.
        message: what was found.
        expected_error: the relative error of the map, from how far it differs from those others.
            It is infinite without `success`, and is left out when a `Crystal` is unpacked.
    """

    expected_error: float = np.inf


def _with_phases(data: Reflections, factors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(data.normalised, 0)) * np.exp(1j * np.angle(factors))


def _fit_of(data: Reflections, peaks: np.ndarray, heights: np.ndarray) -> float:
    """The correlation of the measured amplitudes with those of point atoms at the peaks."""
    sample = slice(None, None, max(len(data.indices) // 2000, 1))
    waves = np.exp(2j * np.pi * (data.indices[sample] @ peaks.T).astype(np.float32))
    measured = abs(_with_phases(data, np.ones(1)))[sample]
    # Amplitudes that are all alike, as those of one heavy atom are, have nothing to correlate.
    moments = np.cov(abs(waves @ heights) / np.linalg.norm(heights), measured) + _LEAST_SPREAD
    return moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1])


def _judged(data: Reflections, factors: np.ndarray, correlation: float) -> Crystal:
    crystal = data.crystal
    shape = grid_of(np.array(crystal.cell.parameters[:3]), data.indices, _MAP_SPACING)
    # Half sharpened: fully, the ripples about a heavy atom would outdo the light ones.
    density = synthesis(data.indices, _with_phases(data, factors) * data.falloff**0.25, shape)
    density /= density.std()
    wanted = min(round(_PEAKS_PER_ATOM * crystal.atoms), _MOST_PEAKS)
    places, heights = maxima(density, wanted)
    found = orbits(crystal, places)
    peaks = np.concatenate(list(found.values()))
    heights = np.repeat(heights[list(found)], [len(copies) for copies in found.values()])
    fit = _fit_of(data, peaks[: crystal.atoms], heights[: crystal.atoms])
    success = bool(correlation >= _LEAST_CORRELATION and fit >= _LEAST_FIT)
    result = Crystal(peaks, heights, density, success, _message(data, correlation, fit, success))
    # Two maps whose errors are independent correlate by 1 / (1 + error²).
    result.expected_error = float(abs(1 / correlation - 1) ** 0.5 if success else np.inf)
    return result


def _message(data: Reflections, correlation: float, fit: float, success: bool) -> str:
    group = import_extra("gemmi", "crystals").find_spacegroup_by_ops(data.crystal.group)
    name = group.hm if group else "the space group"
    others = f"its images under {name}, which was not imposed"
    if len(data.crystal.group.sym_ops) == 1:
        others = "that of another start"
    found = (
        f"The map correlates by {correlation:.2f} with {others}. "
        f"Its peaks' amplitudes correlate by {fit:.2f} with the data."
    )
    if success:
        return f"Solved. {found} The hand is not determined."
    advice = "Check the space group and the cell; then raise the effort."
    if data.resolution > _ATOMIC_RESOLUTION:
        advice = f"The data end at {data.resolution:.2f} Å, and this method needs about 1 Å."
    return f"Not solved. {found} Both must reach {_LEAST_CORRELATION}. {advice}"


def solve_reflections(data: Reflections, key: Array | None, effort: float) -> Crystal:
    """The first start that passes, or else the one that came nearest."""
    earlier: list[np.ndarray] = []
    tried: list[tuple[float, Crystal]] = []
    for found in starts(data, Seed.of(key), Projections(effort=effort).effort):
        factors = _with_phases(data, found)
        if len(data.crystal.group.sym_ops) > 1:
            factors, correlation = symmetrised(data, factors)
        else:
            correlation = max((agreement(data, factors, other) for other in earlier), default=0)
            earlier.append(factors)
        if (crystal := _judged(data, factors, correlation)).success:
            return crystal
        tried.append((correlation, crystal))
    return max(tried, key=lambda pair: pair[0])[1]


def solve_crystal(
    path: str | os.PathLike[str], *, key: Array | None = None, effort: float = 1.0
) -> Crystal:
    """Find the atoms of a small-molecule crystal from its X-ray intensities.

    It needs data to about 1 Å, and the extra `crystals`. Any atoms in the files are ignored.

    Args:
        path: a SHELX .hkl file with its .ins or .res beside it, or a CIF that embeds reflections.
        key: a JAX key for the random starts. None is a fixed one, so calls repeat.
        effort: scales the time spent before giving up.

    Raises:
        ValueError: for a file that cannot be read, or data of an unsupported kind, as HKLF 5.
    """
    return solve_reflections(reduced(*read_crystal(Path(path))), key, effort)
