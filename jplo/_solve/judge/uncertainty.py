"""Standard errors, and directions that the data leave free, from the fit's Jacobian."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jplo._fitting.losses import Loss
from jplo._fitting.support import (
    Support,
    conjugate_gradient,
    ridge_of,
    solve_positive,
)
from jplo._foundations.hashing import fixed_probes
from jplo._foundations.numerics import abs2, divide, sqrt

_RIDGE_SHARE = 0.02
_MOST_INFLATION = 1e10
"""A variance that correlations inflate more, or nearly as far as the ridge allows, is free."""
_PROBE_TOLERANCE = 1e-4
_PROBE_ITERATIONS = 300
_EXACT_ITERATIONS = 6000
"""More mistake fewer ill-conditioned fits for singular ones. Only exact data pin those down."""
_RIDGED_ITERATIONS = 25
_MOST_UNDETERMINED = 0.5
"""Under a ridge, the share of x's directions that may stay at their start."""
_UNSOLVED_SHARE = 1e-6
_UNSOLVED_FLOOR = 1e-3


def uncertainty(
    support: Support, loss: Loss, theta: Array, is_exact: Array, ridge: float | Array
) -> tuple[Array, Array]:
    """The deviation of each entry of θ at unit noise, and whether θ can move without showing.

    The variances are the diagonal of (JᵀJ)⁻¹, or a multiple of 1/diag(JᵀJ) if that is too large to
    factor. Of an inexact fit, directions with less than `ridge` of the information do not vary.
    """
    z, background = support.fields(theta)
    _, sensitivity = loss.whiten(abs2(z) + background)
    most_inflation = min(_RIDGE_SHARE / ridge_of(theta.dtype), _MOST_INFLATION)
    if support.is_direct:
        slopes = support.slopes(z, sensitivity)
        fisher = jnp.inner(slopes, slopes)
        identity = jnp.eye(len(theta), dtype=theta.dtype)
        diagonal, variances = (
            (identity * m).sum(0) for m in (fisher, solve_positive(fisher, identity))
        )
        # The second test catches a column that is zero but for rounding.
        is_regular = (variances * diagonal < most_inflation).all() & (
            ~support.free | (diagonal > ridge_of(theta.dtype) ** 2 * diagonal.max())
        ).all()
    else:
        diagonal = support.information_diagonal(z, sensitivity)
        variances = divide(1, diagonal)
        # A null direction leaves part of a random right-hand side unsolved.
        probe = fixed_probes(1, len(theta), theta.dtype)[0]
        right = support.free * probe * sqrt(diagonal)
        # No derivative passes through the probe's solution.
        held, z, sensitivity, right = lax.stop_gradient((support, z, sensitivity, right))
        times = functools.partial(held.information_times, z, sensitivity)
        has_ridge, ridge = ~is_exact & (ridge > 0), ~is_exact * ridge * lax.stop_gradient(diagonal)
        usual = jnp.where(has_ridge, _RIDGED_ITERATIONS, _PROBE_ITERATIONS)
        solved = conjugate_gradient(
            lambda v: times(v) + ridge * v,
            right,
            lax.stop_gradient(diagonal),
            _PROBE_TOLERANCE,
            jnp.where(is_exact, _EXACT_ITERATIONS, usual),
        )
        share = jnp.where(has_ridge, _MOST_UNDETERMINED, _UNSOLVED_SHARE)
        bound = share * abs2(right) @ variances + _UNSOLVED_FLOOR
        is_regular = abs2(times(solved) - right) @ variances < bound
        # The same probe measures by how much correlations inflate the variances, on average.
        inflation = divide((right - ridge * solved) @ solved, support.free @ probe**2)
        variances *= jnp.clip(inflation, 1, most_inflation)
    return jnp.where(support.free, sqrt(variances), 0), ~is_regular
