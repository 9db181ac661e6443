"""The stages of a solve. On concrete input each is a program; under a trace they join into one."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._compile.cached_jit import CachedJit
from jplo._fitting.evidence import Contest, misfit_of
from jplo._fitting.pursuit import Fit, without_rounding
from jplo._fitting.support import capacity_of
from jplo._foundations.data import Data
from jplo._foundations.numerics import divide, finite_part
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import Static, cast_floats, with_fields
from jplo._foundations.solution import Solution
from jplo._methods.factored.method import Factored
from jplo._methods.policy import policy_of, scaling_of
from jplo._methods.protocol import Estimate, Method, result_of, run
from jplo._operators.base import Dense
from jplo._operators.blocked import Blocked
from jplo._solve.answer import signal_of
from jplo._solve.fit import final_fit as fitting
from jplo._solve.fit.final_fit import Fitted, as_it_stands
from jplo._solve.inputs.seed import Seed
from jplo._solve.judge import status
from jplo._solve.prepare.rescale import rescale

_CROSS_CHECK_EFFORT = 0.2
"""More finds out more local minima of other methods, and slows each of their inexact answers."""
_RIVALS_GAIN = 3.0

Search = Callable[[ScaledProblem, Data | None, Method, Seed], Fitted]
"""The stage `search`, or a form of it that records its steps, or trims a sweep's padding."""


def prepared(data: Data, scaling: str = "balanced") -> ScaledProblem:
    """The problem without bad values or units, and with its rows and columns evened out."""
    problem = prepare(data, Static(scaling))
    if isinstance(A := problem.operator, Blocked) and A.operator is None:
        return with_fields(problem, operator=with_fields(A, operator=data.operator))
    return problem


@CachedJit
def prepare(data: Data, scaling: Static) -> ScaledProblem:
    """The stage behind `prepared`. It omits the caller's large matrix, which XLA would copy."""
    problem, given = rescale(data, scaling.value), data.operator
    if (
        isinstance(A := problem.operator, Blocked)
        and isinstance(given, Dense)
        and A.matrix is given.matrix
    ):
        return with_fields(problem, operator=with_fields(A, operator=None))
    return problem


def as_posed(
    problem: ScaledProblem, data: Data | None, method: Method
) -> tuple[Method, ScaledProblem]:
    """The method in the problem's precision, and the problem as that method sees it."""
    policy = policy_of(method)
    # The searches in rounds make a form of their own. Others apply A itself, at every step.
    if isinstance(problem.operator, Blocked) and not policy.restarts:
        problem = with_fields(problem, operator=Dense(problem.operator.to_dense()))
    posed = policy.view(problem, data) if policy.view else problem
    return cast_floats(method, problem.m.dtype), posed


def as_found(problem: ScaledProblem, method: Method, estimate: Estimate) -> Fitted:
    """A method's answer as a fit, with an x that is finite and within what the caller allows."""
    x, restarts = problem.to_field(estimate.x), policy_of(method).restarts
    x = problem.allowed(finite_part(x))
    x = x if problem.support is None else x * problem.support
    contest = estimate.details if restarts else Contest.unopposed(problem.m.dtype)
    # Only a search that holds a `witness` may leave more entries than a support holds.
    most = capacity_of(problem) if restarts and not jax.tree.leaves(contest.witness) else len(x)
    fitted = as_it_stands(problem, x, estimate.iterations, contest, most)
    # In other units, rounding cannot be told from a misfit. `rebalance` asks again.
    is_final = fitted.is_final if scaling_of(method) == "balanced" else np.False_
    return fitted._replace(is_final=is_final, details=None if restarts else estimate.details)


@CachedJit
def search(problem: ScaledProblem, data: Data | None, method: Method, seed: Seed) -> Fitted:
    """Step the method until it is done."""
    method, own = as_posed(problem, data, method)
    return as_found(problem, method, result_of(method, own, run(method, own, seed.key())))


@CachedJit
def rebalance(own: ScaledProblem, balanced: ScaledProblem, found: Fitted) -> Fitted:
    """An answer to a problem of another scaling, as one to the balanced problem."""
    x = without_rounding(found.fit.x * divide(own.signal_unit, balanced.signal_unit))
    fitted = as_it_stands(balanced, x, found.iterations, found.contest, len(x))
    return fitted._replace(is_final=fitted.is_final | found.is_final)


@CachedJit
def cross_check(problem: ScaledProblem, found: Fitted) -> Fitted:
    """The best fit that a short search finds from x on, against which x is judged.

    It is never returned. Without it, a weak method's local minimum could pass for a noisy fit.
    """
    method, own = Factored(effort=_CROSS_CHECK_EFFORT), with_fields(problem, start=found.fit.x)
    estimate = method.result(own, run(method, own, Seed.of(None).key()))
    return as_found(problem, method, estimate._replace(iterations=found.iterations))


@CachedJit
def challenge(problem: ScaledProblem, found: Fitted) -> Fitted:
    """The fit, with the contest of a `cross_check`. It loses that if the check fits far better."""
    rival = cross_check(problem, found)
    is_outdone = misfit_of(problem, found.fit) > _RIVALS_GAIN * misfit_of(problem, rival.fit)
    runner_up = jnp.where(is_outdone, jnp.inf, rival.contest.runner_up)
    return found._replace(contest=rival.contest._replace(runner_up=runner_up))


final_fit = CachedJit(fitting.final_fit)
answer = CachedJit(signal_of)
judge = CachedJit(status.judge)


@partial(CachedJit, has_loops=False)
def judge_final(problem: ScaledProblem, fitted: Fitted, own: Fit | None) -> tuple[Solution, Array]:
    """`judge`, for a fit that is known to be exact."""
    return status.judge(problem, fitted, own, is_final=True)
