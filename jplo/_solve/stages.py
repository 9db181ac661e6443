"""The stages as they are compiled: each a pure function from one record to the next."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jplo._compile.cached_jit import CachedJit
from jplo._compile.parcels import handed_on
from jplo._fitting.evidence import Contest
from jplo._fitting.pursuit import Fit
from jplo._fitting.support import capacity_of
from jplo._foundations.control import cond
from jplo._foundations.numerics import divide
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import cast_floats, with_fields
from jplo._foundations.solution import Solution
from jplo._methods.factored.method import Factored
from jplo._methods.protocol import Estimate, Method, result_of, run
from jplo._methods.traits import (
    Traits,
    needs_frame,
    restarts,
    scaling_of,
    traits_of,
)
from jplo._operators.blocked import Blocked
from jplo._operators.dense import Dense
from jplo._operators.frames import frame_of
from jplo._solve.fit.final_fit import Fitted, as_it_stands, final_fit
from jplo._solve.fit.likelihood import likelihood, on_inliers
from jplo._solve.fit.residual import ResidualTests, examine
from jplo._solve.inputs.data import Data, Seed
from jplo._solve.judge.ambiguity import has_twin
from jplo._solve.judge.report import report
from jplo._solve.judge.status import status_of_fit, status_of_trivial, status_of_unrefined
from jplo._solve.judge.uncertainty import support_of
from jplo._solve.prepare.check import Checked, check, finite_part
from jplo._solve.prepare.detector import dark_level, is_hot
from jplo._solve.prepare.rescale import Rescaled, rescale

_CROSS_CHECK_EFFORT = 0.2
"""More finds out more local minima of other methods, and slows each of their inexact answers."""


class Prepared(NamedTuple):
    """Clean data, and the views of it."""

    checked: Checked
    balanced: Rescaled
    """For the final fit and the status."""
    own: ScaledProblem | None
    """For a method that asks for another scaling, for a frame, or for a plain matrix."""

    @property
    def problem(self) -> ScaledProblem:
        """What the method sees."""
        return self.balanced.problem if self.own is None else self.own


@handed_on
class Finished(NamedTuple):
    """A fit that is ready to be judged."""

    fitted: Fitted
    tests: ResidualTests


@handed_on
class Found(NamedTuple):
    """A problem, and its method's answer in balanced units."""

    checked: Checked
    balanced: Rescaled
    x: Array
    iterations: Array
    contest: Contest

    @property
    def problem_size(self) -> int:
        """The entries of A."""
        return self.checked.data.problem_size


class Searched(NamedTuple):
    """The end of the search."""

    found: Found
    is_final: Array
    """Whether x is exact, so that `as_finished` can stand in for the final fit."""
    as_finished: Finished
    details: Any
    """They travel apart, so that the later stages serve every method."""
    suffices: Array | None = None
    """Of a first try, whether no search is needed."""


def prepare(given: Data, method: Method) -> Prepared:
    """Check, and rescale."""
    return for_method(balance(given), given, method)


def balance(given: Data) -> Prepared:
    """What every method's problem has in common."""
    checked = check(given)
    return Prepared(checked, rescale(checked, "balanced"), None)


def for_method(prepared: Prepared, given: Data, method: Method) -> Prepared:
    """The same, with any view of it that only this method needs."""
    if (scaling := scaling_of(method)) != "balanced":
        prepared = prepared._replace(own=rescale(prepared.checked, scaling).problem)
    if needs_frame(method, given.shapes):
        prepared = prepared._replace(own=_with_frame(given, prepared.balanced))
    problem = prepared.problem
    # The searches in rounds make a form of their own. Others apply A itself, at every step.
    if isinstance(problem.operator, Blocked) and not restarts(method):
        return prepared._replace(
            own=with_fields(problem, operator=Dense(problem.operator.to_dense()))
        )
    return prepared


def _with_frame(given: Data, balanced: Rescaled) -> ScaledProblem:
    """Rows that are left out stay in a frame's A, so it is made from the caller's own."""
    problem, operator = balanced.problem, jax.tree.map(finite_part, given.operator)
    intensities = divide(balanced.intensities, balanced.gains)
    if given.background:
        intensities -= dark_level(intensities, problem.used)
    used = problem.used & ~is_hot(intensities, problem.used) if given.robust else problem.used
    frame = frame_of(operator, intensities, used, problem.is_complex)
    return with_fields(
        problem, frame=frame, frame_unit=problem.signal_unit / jnp.sqrt(balanced.unit)
    )


@CachedJit
def search(given: Data, method: Method, seed: Seed) -> Searched:
    """Check, rescale and run the method: what every input needs, so it is one program."""
    prepared = prepare(given, method)
    return end_of_search(prepared, run_method(prepared, method, seed))


@CachedJit
def answer_of_search(given: Data, method: Method, seed: Seed) -> Array:
    """Only the x of `search`, in the caller's units."""
    prepared = prepare(given, method)
    return run_method(prepared, method, seed).x * prepared.problem.signal_unit


def run_method(prepared: Prepared, method: Method, seed: Seed) -> Estimate:
    """Its answer, in its own problem's units."""
    method = cast_floats(method, prepared.checked.data.precision)
    return result_of(method, prepared.problem, run(method, prepared.problem, seed.key()))


def in_balanced_units(prepared: Prepared, x: Array) -> Array:
    """A method's x, finite and within what the caller allows."""
    checked, balanced, own = prepared
    x = balanced.problem.to_field(x)
    x = balanced.problem.allowed(jnp.where(jnp.isfinite(x).all(), x, 0))
    if checked.data.support is not None:
        x *= checked.data.support
    return x if own is None else x * divide(own.signal_unit, balanced.problem.signal_unit)


def end_of_search(prepared: Prepared, estimate: Estimate, is_sparse: bool = False) -> Searched:
    """The method's answer, for the later stages. If it `is_sparse`, it fits in a support."""
    (checked, balanced, _), x = prepared, in_balanced_units(prepared, estimate.x)
    fitted, is_final = as_it_stands(
        balanced, x, capacity_of(balanced.problem) if is_sparse else len(x)
    )
    details, real = estimate.details, balanced.problem.m.dtype
    contest, details = (
        (details, None) if isinstance(details, Contest) else (Contest.unopposed(real), details)
    )
    found = Found(checked, balanced, x, jnp.asarray(estimate.iterations, jnp.int32), contest)
    return Searched(found, is_final, Finished(fitted, ResidualTests.unexamined(real)), details)


def refined(prepared: Prepared, estimate: Estimate, stays: Any) -> Fit:
    """A refined method's answer after the final fit, unless it is exact or `stays`. No status."""
    found, is_final, as_finished, *_ = end_of_search(prepared, estimate)
    consensus = found.contest.consensus
    return cond(
        is_final | stays,
        lambda: as_finished.fitted,
        lambda: final_fit(prepared.checked.data, prepared.balanced, found.x, consensus).fitted,
    ).fit


@CachedJit
def cross_check(found: Found) -> Estimate:
    """The best fit that a short search finds from x on, against which x is judged.

    It is never returned. Without it, a weak method's local minimum could pass for a noisy fit.
    """
    method = Factored(effort=_CROSS_CHECK_EFFORT)
    problem = dataclasses.replace(found.balanced.problem, start=found.x)
    return method.result(problem, run(method, problem, Seed.of(None).key()))


@CachedJit
def fit(found: Found, second: Estimate | None, traits: Traits) -> Finished:
    """Make the final fit, and weigh what it leaves over. `second` is from `cross_check`."""
    data, start = found.checked.data, found.x
    rival, contest = (None, found.contest) if second is None else (second.x, second.details)
    if rival is not None and not traits.refines:
        # The method's x stays as it is, so the fit is only a yardstick: the best one known.
        start, rival = rival, None
    final = final_fit(data, found.balanced, start, contest.consensus)
    return Finished(final.fitted, examine(data, found.balanced, final, contest, rival))


@functools.partial(CachedJit, has_loops=False)
def judge(found: Found, finished: Finished, traits: Traits) -> tuple[Solution, Array]:
    """The status and the numbers of the fit, or of an unrefined method's own x beside it.

    With them come the fields of the `Consensus`, as one array, for the message.
    """
    checked, balanced, _, iterations, _ = found
    fitted, data, own_x = finished.fitted, checked.data, None if traits.refines else found.x
    problem, best = on_inliers(balanced, fitted.inliers), fitted.fit
    support = support_of(problem, best.x)
    theta = support.pack(best.x, best.background)
    numbers, precision = report(data, balanced, fitted, support, theta, own_x)
    status = status_of_fit(
        problem,
        balanced.problem.m,
        best,
        finished.tests,
        found.contest.consensus,
        precision,
        has_twin(checked.symmetries, support, best),
    )
    if own_x is not None:
        loss = likelihood(data, balanced, fitted.model, fitted.inliers)
        status = status_of_unrefined(problem, loss, best, status, own_x)
    solution = Solution(
        **numbers._asdict(),
        status=status_of_trivial(checked, balanced.problem, status),
        iterations=iterations,
        k=jnp.where((balanced.problem.intensities > 0).any(), best.size, 0),
        details=None,
    )
    return solution, jnp.stack(found.contest.consensus, dtype=jnp.float32)


def conclude(prepared: Prepared, estimate: Estimate, method: Method) -> tuple[Solution, Fitted]:
    """The stages after the search, under a trace. An exact answer needs no final fit."""
    traits = traits_of(method)
    found, is_final, as_finished, details, _ = end_of_search(prepared, estimate)

    def fitted() -> Finished:
        return fit.traced(found, None if traits.restarts else cross_check.traced(found), traits)

    finished = cond(is_final, lambda: as_finished, fitted)
    return with_fields(judge.traced(found, finished, traits)[0], details=details), finished.fitted
