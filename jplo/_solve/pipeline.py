"""The pure stages before and after a method, which `solve` and the scheduler share."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.control import select
from jplo._foundations.numerics import abs2, divide, fix_phase, norm, sqrt, unit_of
from jplo._foundations.problem import Problem
from jplo._foundations.solution import Solution, Status
from jplo._methods.factored.method import Factored
from jplo._methods.protocol import Estimate, Method, name_of, refines, run
from jplo._methods.refinement.evidence import misfit_of
from jplo._methods.refinement.losses import Loss
from jplo._methods.refinement.pursuit import Fit, freedom
from jplo._solve.data import Data, clean
from jplo._solve.last_fit import STATED, last_fit, likelihood, on_inliers, stated_deviation
from jplo._solve.scaling import Rescaled, rescale
from jplo._solve.sensitivity import differentiable, support_of, uncertainty
from jplo._solve.verdict import has_lookalike, judge, judge_unrefined


class Prepared(NamedTuple):
    """Clean data, and the two views of it."""

    given: Data
    data: Data
    is_valid: Array
    balanced: Rescaled
    """For the last fit and the status."""
    problem: Problem
    """For the method."""


def prepare(given: Data, method: Method) -> Prepared:
    """Clean and rescale."""
    if (given.robust or given.background) and not refines(method):
        raise ValueError(
            f"The method {name_of(method)!r} has no robust loss and fits no background. "
            'Use "auto", "factored" or "lifted".'
        )
    data, is_valid = clean(given)
    balanced = rescale(data, "balanced")
    scaling = getattr(method, "scaling", "balanced")
    own = balanced if scaling == "balanced" else rescale(data, scaling)
    return Prepared(given, data, is_valid, balanced, lax.stop_gradient(own.problem))


def _in_balanced_units(prepared: Prepared, method: Method, estimate: Estimate) -> Array:
    if not isinstance(estimate, Estimate) or jnp.shape(estimate.x) != (prepared.problem.d,):
        raise TypeError(
            f"{name_of(method)}.result must return jplo.Estimate(x, iterations), "
            f"with x of shape ({prepared.problem.d},)."
        )
    x = prepared.problem.to_field(estimate.x)
    x = jnp.where(jnp.isfinite(x).all(), x, 0)
    if getattr(method, "scaling", "balanced") == "balanced":
        return x
    units = prepared.problem._signal_unit, prepared.balanced.problem._signal_unit
    return x * lax.stop_gradient(divide(*units))


def _second_opinion(problem: Problem, x: Array) -> Array:
    """The best fit that a short search finds from x on, against which x is judged.

    It is never returned. Without it, a weak method's local minimum could pass for a noisy fit.
    """
    return run(Factored(effort=0.2), dataclasses.replace(problem, start=x), jax.random.key(0)).x


def _residuals(data: Data, x: Array, background: Array) -> tuple[Array, Array]:
    """The relative residual of the intensities, and each row's error as it was measured."""
    counts, unit = data.weights > 0, unit_of(data.measurements)
    b = data.measurements / unit
    root_unit = unit if data.is_amplitude else jnp.sqrt(unit)
    predicted = abs2(data.operator.apply(x) / root_unit) + background / unit
    if data.is_amplitude:
        intensities, errors = jnp.maximum(b, 0) ** 2, sqrt(predicted) - b
    else:
        intensities, errors = b, predicted - b
    return divide(norm(counts * (predicted - intensities)), norm(intensities)), errors


def conclude_briefly(
    prepared: Prepared, method: Method, estimate: Estimate, is_noiseless: bool
) -> tuple[Array, Array]:
    """Only x and the residual, as a sweep needs. Data known to be exact need no last fit."""
    x = estimate.x * prepared.problem._signal_unit
    if refines(method) and not is_noiseless:
        found = _in_balanced_units(prepared, method, estimate)
        x = last_fit(prepared.data, prepared.balanced, found).fit.x
        x *= prepared.balanced.problem._signal_unit
    return x, _residuals(prepared.data, x, jnp.zeros((), prepared.problem.m.dtype))[0]


def conclude(prepared: Prepared, method: Method, estimate: Estimate) -> Solution:
    """Finish the fit, judge it, and attach its derivative."""
    data, rescaled = prepared.data, prepared.balanced
    frozen_data, frozen = lax.stop_gradient((data, rescaled))
    found = _in_balanced_units(prepared, method, estimate)
    sparse = found if refines(method) else _second_opinion(frozen.problem, found)
    last = last_fit(frozen_data, frozen, sparse)

    problem = on_inliers(frozen, last.inliers)
    loss = likelihood(frozen_data, frozen, last.model, last.inliers)
    support = support_of(problem, last.fit.x)
    theta = support.pack(last.fit.x, last.fit.background)
    deviations, is_singular = uncertainty(support, loss, theta)
    spread = _estimated_deviation(problem, loss, last.fit)
    unit = problem._signal_unit / unit_of(problem._signal_unit)
    status = judge(
        problem,
        frozen.problem.m,
        loss,
        last,
        stated_deviation(frozen_data, frozen),
        spread * divide(norm(support.unpack(deviations)[0] * unit), norm(last.fit.x * unit)),
        is_singular | has_lookalike(lax.stop_gradient(prepared.given.operator), support, last.fit),
    )
    if not refines(method):
        status = judge_unrefined(problem, loss, last.fit, status, found)
    elif not isinstance(method, Factored):
        rival = Fit.at(problem, _second_opinion(frozen.problem, found))
        is_beaten = misfit_of(problem, rival) < misfit_of(problem, last.fit) / 3
        is_beaten &= status == Status.NOISE_LEVEL.value
        status = jnp.where(is_beaten, Status.POOR_FIT.value, status)
    is_sound = status <= Status.NOISE_LEVEL.value

    # The same again from the live data. The compiler merges the two; only derivatives differ.
    live = on_inliers(rescaled, last.inliers)
    support = support_of(live, last.fit.x)
    if refines(method):
        # Exact data were fitted with even rows, but once perturbed they follow the stated model.
        model = jnp.where(status == Status.EXACT.value, STATED, last.model)
        stationary = likelihood(data, rescaled, model, last.inliers)
        theta = differentiable(support, stationary, theta, is_sound)
    x, background = support.unpack(theta)
    loss = likelihood(data, rescaled, last.model, last.inliers)
    spread = _estimated_deviation(live, loss, Fit(x, background, support.fields(theta)[0]))
    spread = jnp.where(rescaled.noise > 0, stated_deviation(data, rescaled), spread)
    deviations = support.unpack(spread * uncertainty(support, loss, theta).deviations)[0]

    x = x * live._signal_unit if refines(method) else found * live._signal_unit
    background = background * live._intensity_unit + rescaled.shift * rescaled.unit
    residual, errors = _residuals(data, x, background)
    variance = (last.inliers * data.weights) @ errors**2 / freedom(live, last.fit.size)
    solution = Solution(
        x=fix_phase(x),
        status=status,
        residual=residual,
        iterations=jnp.asarray(estimate.iterations, jnp.int32),
        k=last.fit.size,
        noise=sqrt(variance) * unit_of(data.measurements),
        background=background,
        standard_error=deviations * live._signal_unit,
        details=estimate.details,
    )
    solution = select(is_sound, solution, lax.stop_gradient(solution))
    return _settle_trivial(prepared, solution)


def _estimated_deviation(problem: Problem, loss: Loss, fit: Fit) -> Array:
    return norm(loss.whiten(fit.predicted(problem))[0]) / jnp.sqrt(freedom(problem, fit.size))


def _settle_trivial(prepared: Prepared, solution: Solution) -> Solution:
    """The answers that need no fit: to all-zero b, to no measurement at all, and to bad input."""
    problem = prepared.balanced.problem
    is_blank = ~prepared.data.measurements.any()
    is_dark = ~(problem.intensities > 0).any()
    solution = dataclasses.replace(
        solution,
        x=jnp.where(is_dark, 0, solution.x),
        k=jnp.where(is_dark, 0, solution.k),
        standard_error=jnp.where(is_dark, 0, solution.standard_error),
    )
    status = jnp.where(is_dark, Status.POOR_FIT.value, solution.status)
    status = jnp.where(is_blank, Status.EXACT.value, status)
    status = jnp.where(is_blank & (problem.m < 2), Status.AMBIGUOUS.value, status)
    status = jnp.where(prepared.is_valid, status, Status.NON_FINITE.value)
    solution = dataclasses.replace(solution, status=status.astype(jnp.int32))
    return solution
