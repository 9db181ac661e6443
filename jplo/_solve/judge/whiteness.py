"""Whether a residual is noise: independent noise is as likely with any of its signs flipped.

So for any symmetric G with a zero diagonal, rᵀG r has mean 0 and variance 2 Σ rᵢ² Gᵢⱼ² rⱼ²,
whatever the noise's size in each row. G projects onto the shapes that a wrong model leaves.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._fitting.pursuit import Fit
from jplo._fitting.support import solve_positive
from jplo._foundations.hashing import random_signals
from jplo._foundations.numerics import abs2, divide, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._operators.structure import product_on_nonzeros

_SHAPES = 40
"""More see more of the lifted matrix on a large support, and dilute the test."""
_MOST_ROWS = 4096
"""A sample of this many rows shows any structure that is large enough to matter."""
_CLIP = 1.5
"""In root mean squares."""
_RIDGE = 1e-3
_SIGNIFICANT = 4.0
"""In standard deviations. Noise gets there about once in a hundred, with a slight share."""


def _other_signals(problem: ScaledProblem, x: Array, rows: np.ndarray | slice) -> Array:
    """Intensities of random signals on the support. They span every lifted matrix there."""
    product = product_on_nonzeros(problem.operator, x, problem.max_k)

    def intensities(index: Array) -> Array:
        values = random_signals(0, index, x.shape, problem.is_complex) * jnp.sqrt(jnp.abs(x))
        return abs2(product(values))[rows]

    at_once = None if isinstance(rows, np.ndarray) else _SHAPES
    return lax.map(intensities, jnp.arange(_SHAPES), batch_size=at_once)


def without_wild(residuals: Array) -> Array:
    """Clipped, so that a few wild rows do not set the variance of a test."""
    bound = _CLIP * sqrt(divide(abs2(residuals).sum(), (residuals != 0).sum()))
    return jnp.clip(residuals, -bound, bound)


def _test(shapes: Array, residuals: Array) -> tuple[Array, Array]:
    """The surprise in standard deviations, and the share of the energy beyond chance."""
    shapes *= divide(1, sqrt(abs2(shapes).sum(1, keepdims=True)))
    gram = jnp.inner(shapes, shapes) + _RIDGE * jnp.eye(len(shapes), dtype=shapes.dtype)
    duals = solve_positive(gram, shapes)
    leverages = (shapes * duals).sum(0)

    def off_diagonal(r: Array) -> Array:
        return (shapes @ r) @ (duals @ r) - leverages @ r**2

    clipped = without_wild(residuals)
    spread = jnp.inner(shapes * clipped**2, duals)
    variance = 2 * ((spread * spread.T).sum() - abs2(leverages * clipped**2).sum())
    return (
        divide(off_diagonal(clipped), sqrt(variance)),
        divide(off_diagonal(residuals), (1 - leverages) @ residuals**2),
    )


def structured_share(problem: ScaledProblem, fit: Fit, weights: Array) -> Array:
    """How much of what `fit` leaves is not noise, but other signals' light, in weighted rows."""
    rows: np.ndarray | slice = slice(None)
    if len(weights) > _MOST_ROWS:
        rows = np.sort(np.random.default_rng(0).choice(len(weights), _MOST_ROWS, replace=False))
    residuals = weights * (problem.intensities - fit.predicted(problem))
    surprise, share = _test(weights[rows] * _other_signals(problem, fit.x, rows), residuals[rows])
    return jnp.clip(jnp.where(surprise > _SIGNIFICANT, share, 0), 0, 1)
