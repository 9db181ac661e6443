"""The last stage: how the answer moves with the data. It is traced only under a derivative."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._fitting.losses import Loss
from jplo._fitting.support import Support, conjugate_gradient
from jplo._foundations.control import standard_numerics, varying
from jplo._foundations.linalg import solve_by_lu
from jplo._foundations.numerics import abs2
from jplo._foundations.solution import Solution, Status
from jplo._operators.structure import Scaled
from jplo._solve.fit.final_fit import Fitted
from jplo._solve.fit.likelihood import STATED, likelihood, on_inliers
from jplo._solve.inputs.data import Data
from jplo._solve.judge.report import Report, report
from jplo._solve.judge.uncertainty import fisher_diagonal, support_of
from jplo._solve.prepare.check import check
from jplo._solve.prepare.rescale import rescale

T = TypeVar("T")


def differentiate(given: Data, fitted: Fitted, solution: Solution) -> Solution:
    """`solution`, with the derivative that the fit's optimality condition gives it."""
    numbers = Report(*(getattr(solution, name) for name in Report._fields))
    numbers = _following(given, fitted, solution.status, numbers)
    return dataclasses.replace(solution, **numbers._asdict())


@jax.custom_jvp
def _following(given: Data, fitted: Fitted, status: Array, numbers: Report) -> Report:
    return numbers


@_following.defjvp
@standard_numerics
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Report, Report]:
    given, fitted, status, _ = primals
    is_sound = status <= Status.NOISE_LEVEL.value
    # Exact data were fitted with even rows, but once perturbed they follow the stated model.
    model = jnp.where(status == Status.EXACT.value, STATED, fitted.model)

    def numbers_at(given: Data) -> Report:
        checked = check(given)
        # With its scales kept apart, an A that a batch shares is not copied for each problem.
        data, rescaled = checked.data, rescale(checked, "balanced", Scaled)
        support = support_of(on_inliers(rescaled, fitted.inliers), fitted.fit.x)
        loss = likelihood(data, rescaled, model, fitted.inliers)
        theta = _stationary(support, loss, support.pack(*fitted.fit[:2]), is_sound)
        return report(data, rescaled, fitted, support, theta)[0]

    _, changes = jax.jvp(numbers_at, (given,), (tangents[0],))
    return _following(*primals), Report(*(jnp.where(is_sound, change, 0) for change in changes))


def _stationary(support: Support, loss: Loss, theta: Array, is_sound: Array) -> Array:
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
        diagonal = fisher_diagonal(support, z, loss.whiten(abs2(z) + background)[1])
        solve = functools.partial(
            conjugate_gradient,
            diagonal=lax.stop_gradient(jnp.where(free, diagonal, 1)),
            tolerance=float(jnp.finfo(theta.dtype).eps) ** 0.7,
            max_iterations=2000,
        )
        return lax.custom_linear_solve(hessian_times, right, solve, symmetric=True)

    return lax.custom_root(stationarity, theta, lambda _, known: known, solve_linearised)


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
