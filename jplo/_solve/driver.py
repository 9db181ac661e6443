"""The way of the data through the stages: `estimate`, and `solve`, which adds the verdict."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._fitting.pursuit import Fit
from jplo._foundations.arrays import is_traced
from jplo._foundations.control import unless
from jplo._foundations.data import Data
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import T, with_fields
from jplo._foundations.solution import Solution
from jplo._methods.policy import policy_of, refines, scaling_of
from jplo._methods.protocol import Estimate, Method
from jplo._solve import stages
from jplo._solve.fit.final_fit import Fitted
from jplo._solve.inputs.seed import Seed

Found = tuple[ScaledProblem, Fitted]
"""A problem without its operator, and its fit: what a derivative or a message starts from."""


def estimate(data: Data, method: Method, seed: Seed) -> tuple[Estimate, Found]:
    """The answer in the caller's units, and the fit that it came from."""

    def answer(problem: ScaledProblem, fitted: Fitted) -> tuple[Estimate, Found]:
        x = stages.answer(problem, fitted.fit.x)
        return Estimate(x, fitted.iterations, fitted.details), _found(problem, data, fitted)

    return find(data, method, seed, answer)


def solve(data: Data, method: Method, seed: Seed) -> tuple[Solution, Found]:
    """The same answer with a verdict, and the fit that it came from."""

    def answer(problem: ScaledProblem, fitted: Fitted) -> tuple[Solution, Found]:
        solution, share = judged(problem, data, method, fitted)
        return solution, _found(problem, data, fitted._replace(structured=share))

    return find(data, method, seed, answer)


def judged(
    problem: ScaledProblem, data: Data, method: Method, fitted: Fitted
) -> tuple[Solution, Array]:
    """A fit with its verdict and the method's details; and its residual's share of structure."""
    solution, share = _verdict(problem, data, method, fitted._replace(details=None))
    return with_fields(solution, details=fitted.details), share


def find(
    data: Data,
    method: Method,
    seed: Seed,
    then: Callable[[ScaledProblem, Fitted], T],
    search: stages.Search = stages.search,
    final_fit: Callable[[ScaledProblem, Fitted], Fitted] = stages.final_fit,
) -> T:
    """Prepare the problem, search, and make any final fit; `then` gets the problem and that fit."""
    problem = stages.prepared(data, scaling_of(method))

    def finish(problem: ScaledProblem, searched: Fitted) -> T:
        if not refines(method):
            return then(problem, searched)
        # The details travel apart, so that the later stages serve every method.
        problem, found = _balanced(problem, data, method, searched._replace(details=None))
        fitted = _unless(found.is_final, found, lambda: final_fit(problem, found))
        return then(problem, fitted._replace(details=searched.details))

    viewed = data if policy_of(method).view else None  # Without it, more calls share a program.
    if (first := policy_of(method).first_search(data)) is None:
        return finish(problem, search(problem, viewed, method, seed))
    narrow = _narrowed(problem, first.max_k)
    tried = search(narrow, None, first, seed)
    fitted = _unless(tried.contest.is_settled, tried, lambda: search(problem, viewed, method, seed))
    if first.max_k == problem.max_k:
        return finish(problem, fitted)
    # The tighter bound on an unknown k also makes the later stages far cheaper.
    return _either(
        tried.contest.is_settled, lambda: finish(narrow, fitted), lambda: finish(problem, fitted)
    )


def _found(problem: ScaledProblem, data: Data, fitted: Fitted) -> Found:
    return with_fields(problem, operator=None, max_k=data.max_k), fitted._replace(details=None)


def _narrowed(problem: ScaledProblem, max_k: int) -> ScaledProblem:
    """Under a tighter static bound on an unknown k."""
    k: Any = problem.k
    if max_k < problem.max_k and isinstance(k, Array):
        k = (jnp if is_traced(k) else np).minimum(k, np.int32(max_k))
    return with_fields(problem, k=k, max_k=max_k)


def _balanced(
    problem: ScaledProblem, data: Data, method: Method, found: Fitted
) -> tuple[ScaledProblem, Fitted]:
    """Both in the scaling of the final fit and the verdict."""
    if scaling_of(method) == "balanced":
        return problem, found
    balanced = stages.prepared(data)
    return balanced, stages.rebalance(problem, balanced, found)


def _verdict(
    problem: ScaledProblem, data: Data, method: Method, found: Fitted
) -> tuple[Solution, Array]:
    """A method without restarts may end in a local minimum, so a short search checks its x."""
    if policy_of(method).restarts:
        return _judge(problem, found, None)
    if refines(method):
        challenged = _unless(found.is_final, found, lambda: stages.challenge(problem, found))
        return _judge(problem, challenged, None)
    # The method's x stays as it is, so the fit is only a yardstick: the best one known.
    x = stages.answer(problem, found.fit.x)
    problem, found = _balanced(problem, data, method, found)
    rival = _unless(found.is_final, found, lambda: stages.cross_check(problem, found))
    best = _unless(rival.is_final, rival, lambda: stages.final_fit(problem, rival))
    solution, share = _judge(problem, best, found.fit)
    return with_fields(solution, x=x), share


def _judge(problem: ScaledProblem, fitted: Fitted, own: Fit | None) -> tuple[Solution, Array]:
    is_final = not is_traced(fitted.is_final) and _holds(fitted.is_final)
    return (stages.judge_final if is_final else stages.judge)(problem, fitted, own)


def _holds(flag: Any) -> bool:
    """Of a concrete flag. Where stages are rehearsed on shapes, the shorter way is expected."""
    return isinstance(flag, jax.ShapeDtypeStruct) or bool(np.asarray(flag))


def _unless(is_done: Array, done: T, more: Callable[[], T]) -> T:
    """On concrete input Python chooses, so a stage that is not reached is never compiled."""
    if is_traced(is_done):
        return unless(is_done, done, more)
    return done if _holds(is_done) else more()


def _either(flag: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if not is_traced(flag):
        return if_true() if _holds(flag) else if_false()
    # Among lanes, `lax.cond` would run both, and copy an A that they share.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(if_true))
    return unless(flag, unless(~flag, blank, if_true), if_false)
