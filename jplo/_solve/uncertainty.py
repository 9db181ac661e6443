"""Standard errors, and directions that the data leave free, from the fit's Jacobian."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jplo._fitting.losses import Loss
from jplo._fitting.support import (
    Support,
    conjugate_gradient,
    entry_information,
    ridge_of,
    solve_positive,
)
from jplo._foundations.hashing import fixed_probes
from jplo._foundations.numerics import abs2, divide, sqrt, top_indices
from jplo._foundations.problem import ScaledProblem


def support_of(problem: ScaledProblem, x: Array) -> Support:
    """The nonzeros of x, led by the one that is largest in the caller's units."""
    sizes = lax.stop_gradient(jnp.abs(x) * problem.relative_unit)
    indices = top_indices(divide(sizes, sizes.max()), min(problem.max_k, problem.d))
    return Support.of(problem, indices, x[indices] != 0)


def fisher_diagonal(support: Support, z: Array, sensitivity: Array) -> Array:
    """Roughly the diagonal of JᵀJ."""
    information = entry_information(support.problem, z, sensitivity)
    return support.information_diagonal(information, sensitivity)


class Uncertainty(NamedTuple):
    """What the Fisher information says, at unit noise."""

    deviations: Array
    """Of each entry of θ."""
    is_singular: Array
    """Whether θ can move, beyond the global phase, without changing the intensities."""


def uncertainty(support: Support, loss: Loss, theta: Array) -> Uncertainty:
    """The diagonal of (JᵀJ)⁻¹. Where that is too large to factor, 1/diag(JᵀJ) stands in."""
    z, background = support.fields(theta)
    _, sensitivity = loss.whiten(abs2(z) + background)
    most_inflation = min(0.02 / ridge_of(theta.dtype), 1e10)
    if support.is_direct:
        slopes = support.slopes(z, sensitivity)
        fisher = jnp.inner(slopes, slopes)
        diagonal = jnp.diagonal(fisher)
        variances = jnp.diagonal(solve_positive(fisher, jnp.eye(len(theta), dtype=theta.dtype)))
        # The second test catches a column that is zero but for rounding.
        is_regular = (variances * diagonal < most_inflation).all() & (
            ~support.free | (diagonal > ridge_of(theta.dtype) ** 2 * diagonal.max())
        ).all()
    else:
        diagonal = fisher_diagonal(support, z, sensitivity)
        variances = divide(1, diagonal)
        # A null direction leaves part of a random right-hand side unsolved.
        probe = fixed_probes(1, len(theta), theta.dtype)[0]
        right = support.free * probe * sqrt(diagonal)
        times = functools.partial(support.information_times, z, sensitivity)
        frozen = lax.stop_gradient((support, z, sensitivity, right, diagonal))
        solved = conjugate_gradient(
            functools.partial(frozen[0].information_times, *frozen[1:3]), *frozen[3:], 1e-4, 300
        )
        is_regular = abs2(times(solved) - right) @ variances < 1e-6 * abs2(right) @ variances + 1e-3
    return Uncertainty(jnp.where(support.free, sqrt(variances), 0), ~is_regular)
