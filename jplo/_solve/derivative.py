"""How the answer moves with the data. It is traced only under a derivative."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._fitting.losses import Loss
from jplo._fitting.pursuit import Fit
from jplo._fitting.support import Support, conjugate_gradient, ridge_of, support_of
from jplo._foundations.control import select, standard_numerics, varying
from jplo._foundations.data import Data
from jplo._foundations.linalg import eigh
from jplo._foundations.numerics import abs2, divide, finite_part
from jplo._foundations.pytree import T, cast_floats, with_fields
from jplo._foundations.solution import Solution
from jplo._methods.policy import policy_of, scaling_of
from jplo._methods.protocol import Estimate, Method
from jplo._solve.answer import residuals_of, signal_of
from jplo._solve.driver import Found
from jplo._solve.fit.likelihood import BEST_CONDITIONED, STATED, likelihood, on_inliers
from jplo._solve.judge.report import REPORTED, report
from jplo._solve.prepare.rescale import following, rescale


def differentiate(given: Data, found: Found, result: Estimate | Solution) -> Estimate | Solution:
    """The result, with the derivative that the fit's optimality condition gives it.

    That of a `Solution` is zero unless it is a success.
    """
    if isinstance(result, Estimate):
        return result._replace(x=_moving(given, found, jnp.array(True), result.x))
    numbers = {name: getattr(result, name) for name in REPORTED}
    return with_fields(result, **_moving(given, found, result.success, numbers))


@jax.custom_jvp
def _moving(given: Data, found: Found, may_move: Array, numbers: Any) -> Any:
    return numbers


@_moving.defjvp
@standard_numerics
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    given, (known, fitted), may_move, numbers = primals
    # Exact data were fitted with even rows, but once perturbed they follow the stated model.
    model = jnp.where(fitted.model == BEST_CONDITIONED, STATED, fitted.model)

    def numbers_at(given: Data) -> Array | dict[str, Array]:
        problem = on_inliers(following(known, given), fitted.inliers)
        support, loss = support_of(problem, fitted.fit.x), likelihood(problem, model)
        theta = _stationary(support, loss, support.pack(*fitted.fit[:2]), may_move)
        fit = Fit(*support.unpack(theta), support.fields(theta)[0])
        if not isinstance(numbers, dict):
            return signal_of(problem, fit.x)
        moving = report(fitted, support, theta, fit)[0]
        # The errors keep their ratio to the part that comes from noise.
        for name in "standard_error", "expected_error":
            ratio = divide(jnp.abs(numbers[name]), jnp.abs(lax.stop_gradient(moving[name])))
            moving[name] *= lax.stop_gradient(finite_part(ratio))
        return moving

    _, changes = jax.jvp(numbers_at, (given,), (tangents[0],))
    return _moving(*primals), jax.tree.map(lambda c: jnp.where(may_move, c, 0), changes)


def _stationary(support: Support, loss: Loss, theta: Array, may_move: Array) -> Array:
    """θ, with the derivative that keeps the loss stationary as the data move."""
    free, theta = varying((support.free & may_move, theta))

    def stationarity(point: Array) -> Array:
        z, background = support.fields(jnp.where(free, point, theta))
        residuals, sensitivity = loss.whiten(abs2(z) + background)
        return jnp.where(free, support.pull_back(z, sensitivity * residuals), point - theta)

    def solve_linearised(hessian_times: Callable[[Array], Array], right: Array) -> Array:
        if support.is_direct:
            hessian = jax.vmap(hessian_times)(varying(jnp.eye(len(theta), dtype=theta.dtype)))
            inverse = _inverse_if_regular(lax.stop_gradient(hessian))
            return lax.custom_linear_solve(
                hessian_times, right, lambda _, r: inverse @ r, symmetric=True
            )
        z, background = support.fields(theta)
        diagonal = support.information_diagonal(z, loss.whiten(abs2(z) + background)[1])
        solve = functools.partial(
            conjugate_gradient,
            diagonal=lax.stop_gradient(jnp.where(free, diagonal, 1)),
            tolerance=float(jnp.finfo(theta.dtype).eps) ** 0.7,
            max_iterations=2000,
        )
        return lax.custom_linear_solve(
            hessian_times, right, lambda *s: finite_part(solve(*s)), symmetric=True
        )

    return lax.custom_root(stationarity, theta, lambda _, known: known, solve_linearised)


def _inverse_if_regular(hessian: Array) -> Array:
    """Or zero if it is singular. A fit that stopped short of its minimum may be indefinite."""
    scales = divide(1, jnp.sqrt(jnp.abs(jnp.diagonal(hessian))))
    values, vectors = eigh(finite_part(scales[:, None] * hessian * scales))
    is_regular = jnp.abs(values).min() > ridge_of(values.dtype) * jnp.abs(values).max()
    vectors *= scales[:, None]
    return (vectors * divide(is_regular, values)) @ vectors.T


@jax.custom_jvp
def differentiate_model(given: Data, method: Method, result: T) -> T:
    """An unrefined result, with the derivative that its method's policy gives it.

    That of a `Solution` is zero unless it is a success, and also reaches the residual.
    """
    return result


@differentiate_model.defjvp
@standard_numerics
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    result = differentiate_model(*primals)
    known = refuse_derivative(result, "The model's answer has no second derivative here.")

    def result_at(given: Data, method: Any) -> Any:
        problem = rescale(given, scaling_of(method), may_block=False)
        follow: Any = policy_of(method).following
        x, details = follow(cast_floats(method, problem.m.dtype), problem, known.details)
        if isinstance(known, Estimate):
            return Estimate(signal_of(problem, x), known.iterations, details)
        residual = residuals_of(problem, Fit.at(problem, x))[0]
        moving = with_fields(known, x=signal_of(problem, x), residual=residual, details=details)
        return select(known.success, moving, known)

    return result, jax.jvp(result_at, primals[:2], tangents[:2])[1]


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
