"""Whether a residual is noise: independent noise is as likely with any of its signs flipped.

So for any symmetric G with a zero diagonal, rᵀG r has mean 0 and variance 2 Σ rᵢ² Gᵢⱼ² rⱼ²,
whatever the noise's size in each row. G projects onto the shapes that a wrong model leaves: an
offset, a power law in b, and the intensities of other signals on the support.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._fitting.losses import Loss
from jplo._fitting.pursuit import Fit, freedom
from jplo._fitting.support import Support, entry_information, solve_positive
from jplo._foundations.hashing import random_signals
from jplo._foundations.linalg import inverse_factor
from jplo._foundations.numerics import abs2, divide, sqrt

_SIGNALS = 30
"""More see more of the lifted matrix on a large support, and dilute the test."""
_EMPHASIS = 4.0
"""Of the offset and the power law, so that those two count as much as all the signals."""
_MOST_ROWS = 4096
"""A sample of this many rows shows any structure that is large enough to matter."""
_CLIP = 1.5
"""In root mean squares, so that a few wild rows do not set the variance."""
_RIDGE = 1e-3
_HIDDEN = 1e-6
"""Of a shape's energy. Where x imitates all but this share, nothing can be told."""


class Structure(NamedTuple):
    """What a residual holds of the shapes that a wrong model leaves."""

    surprise: Array
    """In standard deviations of what noise would hold."""
    share: Array
    """Of its energy, beyond chance."""
    move: Array
    """How x would change, if the offset and the power law were fitted too."""
    offset: Array
    """That offset, in mean intensities."""


def sign_flip_test(
    basis: Array, emphasis: np.ndarray, residuals: Array, crowding: Array | float
) -> tuple[Array, Array]:
    """The surprise and the share, for the span of orthonormal rows.

    `crowding` is the rows over the freedom that a fit has left them.
    """
    bound = _CLIP * sqrt(divide(abs2(residuals).sum(), (residuals != 0).sum()))
    both = jnp.stack([jnp.clip(residuals, -bound, bound), residuals])
    diagonal = jnp.inner(both**2, basis**2)
    beyond_chance = jnp.inner(both, basis) ** 2 - crowding * diagonal
    spread = jnp.inner(basis * both[0] ** 2, basis)
    variance = emphasis @ spread**2 @ emphasis - abs2(emphasis @ basis**2 * both[0] ** 2).sum()
    return (
        divide(beyond_chance[0] @ emphasis, sqrt(2 * variance)),
        divide(beyond_chance[1].sum(), abs2(residuals).sum() - crowding * diagonal[1].sum()),
    )


def _other_signals(support: Support, x: Array, rows: np.ndarray | slice) -> Array:
    """Intensities of random signals on the support. They span every lifted matrix there."""
    sizes, is_complex = jnp.sqrt(jnp.abs(support.part_of(x))), support.problem.is_complex
    values = random_signals(0, 0, (_SIGNALS, len(sizes)), is_complex) * sizes
    if support.columns is None:
        return lax.map(lambda v: abs2(support.apply(v))[rows], values)
    return abs2(jnp.inner(values, support.columns[rows]))


def structure_of(support: Support, loss: Loss, fit: Fit) -> Structure:
    """Of the residual of a fit under `loss`."""
    problem, z = support.problem, support.fields(support.pack(*fit[:2]))[0]
    residuals, weights = loss.whiten(fit.predicted(problem))
    information, sizes = entry_information(problem, z, weights), problem.row_sizes**2

    # An offset or a power law can be nearly hidden by a change of x. So each is tested by the part
    # that x cannot imitate, and its harm is measured by the part that x can.
    def beyond_x(change: Array) -> tuple[Array, Array]:
        if support.is_direct:
            slopes = support.slopes(z, weights)
            steps = solve_positive(jnp.inner(slopes, slopes), jnp.inner(slopes, change)).T
            return change - steps @ slopes, steps
        step = -support.gauss_newton_step(z, change, weights, information)
        fields, background = support.fields(step)
        return change - weights * (2 * (z.conj() * fields).real + background), step

    rows: np.ndarray | slice = slice(None)
    if len(weights) > _MOST_ROWS and not support.is_direct:
        rows = np.sort(np.random.default_rng(0).choice(len(weights), _MOST_ROWS, replace=False))
    power_law = abs2(z) * jnp.log(jnp.where(abs2(z) * sizes > 0, abs2(z) / sizes, 1))
    changes = jnp.stack([-residuals, weights * sizes, weights * power_law])
    signals = weights[rows] * _other_signals(support, fit.x, rows)
    if support.is_direct:
        rests, steps = beyond_x(changes := jnp.concatenate([changes, signals]))
    else:  # Each takes a run of conjugate gradients, so the signals are tested as they are.
        rests, steps = lax.map(beyond_x, changes)
    rests *= abs2(rests).sum(1, keepdims=True) > _HIDDEN * abs2(changes).sum(1, keepdims=True)
    shapes = rests[1:] if support.is_direct else jnp.concatenate([rests[1:, rows], signals])
    scales, identity = divide(1, sqrt(abs2(shapes).sum(1))), np.eye(len(shapes), dtype=shapes.dtype)
    shapes *= scales[:, None]
    basis = (factor := inverse_factor(jnp.inner(shapes, shapes) + _RIDGE * identity)) @ shapes
    emphasis = np.array([_EMPHASIS] * 2 + [1] * _SIGNALS, basis.dtype)
    crowding = problem.m / freedom(problem, fit.size)
    overlaps = basis[:2] @ rests[0, rows]
    return Structure(
        *sign_flip_test(basis, emphasis, rests[0, rows], crowding),
        move=support.unpack(overlaps @ factor[:2, :2] * scales[:2] @ steps[1:3])[0],
        offset=overlaps[0] * scales[0],
    )
