"""How the last fit moves with its data: derivatives and standard errors, from one Jacobian."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._foundations.control import varying
from jplo._foundations.linalg import solve_by_lu
from jplo._foundations.numerics import abs2, divide, sqrt, top_indices, unit_of
from jplo._foundations.problem import Problem
from jplo._methods.refinement.losses import Loss
from jplo._methods.refinement.support import (
    Support,
    conjugate_gradient,
    entry_information,
    ridge_of,
    solve_positive,
)

T = TypeVar("T")


def support_of(problem: Problem, x: Array) -> Support:
    """The nonzeros of x, led by the one that is largest in the caller's units."""
    sizes = lax.stop_gradient(jnp.abs(x) * problem._signal_unit)
    indices = top_indices(sizes / unit_of(sizes), min(problem.max_k, problem.d))
    return Support.of(problem, indices, x[indices] != 0)


def _diagonal(support: Support, z: Array, sensitivity: Array) -> Array:
    information = entry_information(support.problem, z, sensitivity)
    return support.information_diagonal(information, sensitivity)


def differentiable(support: Support, loss: Loss, theta: Array, is_sound: Array) -> Array:
    """θ, with the derivative that keeps the loss stationary as the data move; zero if unsound."""
    free, theta = varying((support.free & is_sound, theta))

    def stationarity(point: Array) -> Array:
        z, background = support.fields(jnp.where(free, point, 0))
        residuals, sensitivity = loss.whiten(abs2(z) + background)
        return jnp.where(free, support.pull_back(z, sensitivity * residuals), point - theta)

    def solve_linearised(hessian_times: Callable[[Array], Array], right: Array) -> Array:
        if support.is_direct:
            hessian = jax.vmap(hessian_times)(varying(jnp.eye(len(theta), dtype=theta.dtype)))
            frozen = lax.stop_gradient(hessian)
            return lax.custom_linear_solve(
                hessian_times, right, lambda _, r: solve_by_lu(frozen, r), symmetric=True
            )
        z, background = support.fields(theta)
        diagonal = _diagonal(support, z, loss.whiten(abs2(z) + background)[1])
        solve = functools.partial(
            conjugate_gradient,
            diagonal=lax.stop_gradient(jnp.where(free, diagonal, 1)),
            tolerance=float(jnp.finfo(theta.dtype).eps) ** 0.7,
            max_iterations=2000,
        )
        return lax.custom_linear_solve(hessian_times, right, solve, symmetric=True)

    return lax.custom_root(stationarity, theta, lambda _, known: known, solve_linearised)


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
        jacobian = support.jacobian(z, sensitivity)
        fisher = jacobian.T @ jacobian
        diagonal = jnp.diagonal(fisher)
        variances = jnp.diagonal(solve_positive(fisher, jnp.eye(len(theta), dtype=theta.dtype)))
        # The second test catches a column that is zero but for rounding.
        is_regular = (variances * diagonal < most_inflation).all() & (
            ~support.free | (diagonal > ridge_of(theta.dtype) ** 2 * diagonal.max())
        ).all()
    else:
        diagonal = _diagonal(support, z, sensitivity)
        variances = divide(1, diagonal)
        # A null direction leaves part of a random right-hand side unsolved.
        probe = np.random.default_rng(0).standard_normal(len(theta)).astype(theta.dtype)
        right = support.free * probe * sqrt(diagonal)
        times = functools.partial(support.information_times, z, sensitivity)
        frozen = lax.stop_gradient((support, z, sensitivity, right, diagonal))
        solved = conjugate_gradient(
            functools.partial(frozen[0].information_times, *frozen[1:3]), *frozen[3:], 1e-4, 300
        )
        is_regular = abs2(times(solved) - right) @ variances < 1e-6 * abs2(right) @ variances + 1e-3
    return Uncertainty(jnp.where(support.free, sqrt(variances), 0), ~is_regular)


def refuse_derivative(tree: T, reason: str) -> T:
    """`tree`, but differentiating through it raises a TypeError that gives `reason`."""

    @jax.custom_jvp
    def identity(value: T) -> T:
        return value

    @identity.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(
            f"{reason} If you need no derivative, pass the inputs through stop_gradient."
        )

    return identity(tree)
