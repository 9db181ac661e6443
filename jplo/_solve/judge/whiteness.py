"""Whether a residual is noise: independent noise is as likely with any of its signs flipped.

So for any symmetric G with a zero diagonal, rᵀG r has mean 0 and variance 2 Σ rᵢ² Gᵢⱼ² rⱼ²,
whatever the noise's size in each row. G projects onto the shapes that a wrong model leaves.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._fitting.pursuit import Fit
from jplo._fitting.support import solve_positive
from jplo._foundations.hashing import uniform
from jplo._foundations.numerics import abs2, divide, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._operators.structure import product_on_nonzeros

DIM_FLOOR = 0.2
"""In mean intensities. Lower gives dim rows, where stray light shows first, more say."""


_SHAPES = 40
"""More see more of the lifted matrix on a large support, and dilute the test."""
_STRETCHES = 12
_MOST_ROWS = 4096
"""A sample of this many rows shows any structure that is large enough to matter."""
_CLIP = 1.5
"""In root mean squares. Without it, a few wild rows would set the variance."""
_RIDGE = 1e-3
_SIGNIFICANT = 4.0
"""In standard deviations. Noise gets there about once in a hundred, with a slight share."""


class _Outcome(NamedTuple):
    surprise: Array
    """In standard deviations."""
    share: Array
    """Of the residual's energy, beyond what chance explains."""


def _sampled_rows(height: int) -> np.ndarray | slice:
    if height <= _MOST_ROWS:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(height, _MOST_ROWS, replace=False))


def _other_signals(problem: ScaledProblem, x: Array, rows: np.ndarray | slice) -> Array:
    """Intensities of random signals on the support. They span every lifted matrix there."""
    product = product_on_nonzeros(problem.operator, x, problem.max_k)

    def intensities(index: Array) -> Array:
        real, imaginary = uniform(jnp.uint32(0), index, (2, problem.d))
        values = problem.to_field(real + 1j * imaginary) * jnp.sqrt(jnp.abs(x))
        return abs2(product(values))[rows]

    at_once = None if isinstance(rows, np.ndarray) else _SHAPES
    return lax.map(intensities, jnp.arange(_SHAPES), batch_size=at_once)


def _stretches(used: Array, level: Array) -> Array:
    """A change of gain over a run of neighbouring rows."""
    place = jnp.floor((jnp.cumsum(used) - 0.5) * divide(_STRETCHES, used.sum()))
    return (place == jnp.arange(_STRETCHES)[:, None]) * jnp.sqrt(level + DIM_FLOOR)


def _test(shapes: Array, residuals: Array) -> _Outcome:
    shapes *= divide(1, sqrt(abs2(shapes).sum(1, keepdims=True)))
    gram = jnp.inner(shapes, shapes) + _RIDGE * jnp.eye(len(shapes), dtype=shapes.dtype)
    duals = solve_positive(gram, shapes)
    leverages = (shapes * duals).sum(0)

    def off_diagonal(r: Array) -> Array:
        return (shapes @ r) @ (duals @ r) - leverages @ r**2

    bound = _CLIP * sqrt(divide(abs2(residuals).sum(), (residuals != 0).sum()))
    clipped = jnp.clip(residuals, -bound, bound)
    spread = jnp.inner(shapes * clipped**2, duals)
    variance = 2 * ((spread * spread.T).sum() - abs2(leverages * clipped**2).sum())
    return _Outcome(
        divide(off_diagonal(clipped), sqrt(variance)),
        divide(off_diagonal(residuals), (1 - leverages) @ residuals**2),
    )


def structured_shares(problem: ScaledProblem, fit: Fit) -> Array:
    """How much of what `fit` leaves is not noise, but other signals' light, or a change of gain."""
    rows = _sampled_rows(len(problem.used))
    used, sizes, predicted = (v[rows] for v in (problem.used, problem.row_sizes, abs2(fit.z)))
    level = divide(predicted, sizes**2)
    level *= divide(used.sum(), level.sum())
    weights = sizes * lax.rsqrt(level + DIM_FLOOR)
    residuals = weights * divide((problem.intensities - fit.predicted(problem))[rows], sizes**2)
    families = divide(_other_signals(problem, fit.x, rows), sizes**2), _stretches(used, level)
    padded = [jnp.pad(f, ((0, _SHAPES - len(f)), (0, 0))) for f in families]
    surprise, share = lax.map(lambda shapes: _test(shapes * weights, residuals), jnp.stack(padded))
    return jnp.clip(jnp.where(surprise > _SIGNIFICANT, share, 0), 0, 1)
