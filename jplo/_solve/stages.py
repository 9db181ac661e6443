"""The stages as they are compiled: each a pure function from one record to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.numerics import divide
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import cast_floats
from jplo._foundations.solution import Solution
from jplo._methods.factored.method import Factored
from jplo._methods.protocol import Estimate, Method, Traits, result_of, run
from jplo._solve.check import Checked, check
from jplo._solve.compiling.programs import stage
from jplo._solve.data import Data, Seed
from jplo._solve.last_fit import Fitted, as_it_stands, last_fit
from jplo._solve.likelihood import likelihood, on_inliers
from jplo._solve.lookalikes import has_lookalike
from jplo._solve.report import report
from jplo._solve.rescale import Rescaled, rescale
from jplo._solve.residual import leaves_noise
from jplo._solve.uncertainty import support_of
from jplo._solve.verdict import status_of_fit, status_of_trivial, status_of_unrefined

_CROSS_CHECK_EFFORT = 0.2
"""More finds out more local minima of other methods, and slows each of their inexact answers."""


class Prepared(NamedTuple):
    """Clean data, and the views of it."""

    checked: Checked
    balanced: Rescaled
    """For the last fit and the status."""
    own: ScaledProblem | None
    """For a method that asks for another scaling."""

    @property
    def problem(self) -> ScaledProblem:
        """What the method sees."""
        return self.balanced.problem if self.own is None else self.own


class Finished(NamedTuple):
    """A fit that is ready to be judged."""

    fitted: Fitted
    leaves_noise: Array


class Found(NamedTuple):
    """A method's answer, in balanced units."""

    x: Array
    iterations: Array
    as_finished: Finished
    is_final: Array
    """Whether it is exact, so that `as_finished` can stand in for the last fit."""


@stage(runs_once=False)
def prepare(given: Data, traits: Traits) -> Prepared:
    """Check, and rescale."""
    checked = check(given)
    own = None if traits.scaling == "balanced" else rescale(checked.data, traits.scaling).problem
    return Prepared(checked, rescale(checked.data, "balanced"), own)


@stage(runs_once=False)
def search(
    balanced: Rescaled, own: ScaledProblem | None, method: Method, seed: Seed
) -> tuple[Found, Any]:
    """Run the method. Its details travel apart, so that later stages serve every method."""
    problem = balanced.problem if own is None else own
    method = cast_floats(method, problem.m.dtype)
    estimate = result_of(method, problem, run(method, problem, seed.key()))
    return found_from(balanced, own, estimate), estimate.details


def found_from(balanced: Rescaled, own: ScaledProblem | None, estimate: Estimate) -> Found:
    """The end of the search, for a driver that stepped the method itself."""
    x = balanced.problem.to_field(estimate.x)
    x = jnp.where(jnp.isfinite(x).all(), x, 0)
    if own is not None:
        x *= divide(own.signal_unit, balanced.problem.signal_unit)
    fitted, is_final = as_it_stands(balanced, x)
    iterations = lax.convert_element_type(estimate.iterations, jnp.int32)
    return Found(x, iterations, Finished(fitted, jnp.array(False)), is_final)


@stage(runs_once=False)
def cross_check(problem: ScaledProblem, x: Array) -> Array:
    """The best fit that a short search finds from x on, against which x is judged.

    It is never returned. Without it, a weak method's local minimum could pass for a noisy fit.
    """
    method, problem = Factored(effort=_CROSS_CHECK_EFFORT), dataclasses.replace(problem, start=x)
    return method.result(problem, run(method, problem, Seed.of(None).key())).x


@stage(runs_once=False)
def fit(data: Data, balanced: Rescaled, x: Array, rival: Array | None) -> Finished:
    """Make the last fit from x, and weigh what it leaves over."""
    last = last_fit(data, balanced, x)
    return Finished(last.fitted, leaves_noise(data, balanced, last, rival))


@stage(runs_once=True)
def judge(
    checked: Checked, balanced: Rescaled, finished: Finished, iterations: Array, own_x: Array | None
) -> Solution:
    """The status and the numbers of the fit, or of an unrefined method's `own_x` beside it."""
    fitted, data = finished.fitted, checked.data
    problem, best = on_inliers(balanced, fitted.inliers), fitted.fit
    support = support_of(problem, best.x)
    theta = support.pack(best.x, best.background)
    numbers, precision = report(data, balanced, fitted, support, theta, own_x)
    status = status_of_fit(
        problem,
        balanced.problem.m,
        best,
        finished.leaves_noise,
        precision.relative_deviation,
        precision.is_singular | has_lookalike(checked.symmetries, support, best),
    )
    if own_x is not None:
        loss = likelihood(data, balanced, fitted.model, fitted.inliers)
        status = status_of_unrefined(problem, loss, best, status, own_x)
    return Solution(
        **numbers._asdict(),
        status=status_of_trivial(checked, balanced.problem, status),
        iterations=iterations,
        k=jnp.where((balanced.problem.intensities > 0).any(), best.size, 0),
        details=None,
    )
