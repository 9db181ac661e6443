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


class _Tuning(NamedTuple):
    ridge_share: float = 0.02
    most_inflation: float = 1e10
    """A variance that correlations inflate more, or nearly as far as the ridge allows, is free."""
    probe_tolerance: float = 1e-4
    probe_iterations: int = 300
    exact_iterations: int = 6000
    """More mistake fewer ill-conditioned fits for singular ones. Only exact data pin those down."""
    image_iterations: int = 25
    image_ridge: float = 0.02
    """Directions with a smaller share of the information stay at their start, and do not vary."""
    unsolved_share: float = 1e-6
    unsolved_floor: float = 1e-3


_TUNING = _Tuning()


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


def uncertainty(
    support: Support, loss: Loss, theta: Array, is_exact: Array, is_image: Array
) -> Uncertainty:
    """The diagonal of (JᵀJ)⁻¹. If that is too large to factor, a multiple of 1/diag(JᵀJ)."""
    z, background = support.fields(theta)
    _, sensitivity = loss.whiten(abs2(z) + background)
    most_inflation = min(_TUNING.ridge_share / ridge_of(theta.dtype), _TUNING.most_inflation)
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
        diagonal = fisher_diagonal(support, z, sensitivity)
        variances = divide(1, diagonal)
        # A null direction leaves part of a random right-hand side unsolved.
        probe = fixed_probes(1, len(theta), theta.dtype)[0]
        right = support.free * probe * sqrt(diagonal)
        times = functools.partial(support.information_times, z, sensitivity)
        frozen = lax.stop_gradient((support, z, sensitivity, right, diagonal))
        usual = jnp.where(is_image, _TUNING.image_iterations, _TUNING.probe_iterations)
        ridge = is_image * ~is_exact * _TUNING.image_ridge * frozen[4]
        solved = conjugate_gradient(
            lambda v: frozen[0].information_times(*frozen[1:3], v) + ridge * v,
            *frozen[3:],
            _TUNING.probe_tolerance,
            jnp.where(is_exact, _TUNING.exact_iterations, usual),
        )
        bound = _TUNING.unsolved_share * abs2(right) @ variances + _TUNING.unsolved_floor
        is_regular = abs2(times(solved) - right) @ variances < bound
        is_regular |= is_image & ~is_exact
        # The same probe measures by how much correlations inflate the variances, on average.
        inflation = divide((frozen[3] - ridge * solved) @ solved, support.free @ probe**2)
        variances *= jnp.clip(inflation, 1, most_inflation)
    return Uncertainty(jnp.where(support.free, sqrt(variances), 0), ~is_regular)
