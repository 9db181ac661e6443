"""The way of the data through the stages: `estimate`, and `solve`, which adds the verdict."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
        return judged(problem, data, method, fitted), _found(problem, data, fitted)

    return find(data, method, seed, answer)


def judged(problem: ScaledProblem, data: Data, method: Method, fitted: Fitted) -> Solution:
    """A fit in the caller's units, with its verdict and the method's details."""
    solution = _verdict(problem, data, method, fitted._replace(details=None))
    return with_fields(solution, details=fitted.details)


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


def _verdict(problem: ScaledProblem, data: Data, method: Method, found: Fitted) -> Solution:
    """An exact answer is judged at once. Any other has its residual examined first."""
    own = None if refines(method) else stages.answer(problem, found.fit.x)
    problem, found = (problem, found) if own is None else _balanced(problem, data, method, found)

    def refitted(rival: Fitted) -> tuple[Fitted, Array]:
        best = stages.final_fit(problem, rival)
        return best, stages.examine(problem, best, None)

    def examined() -> tuple[Fitted, Array]:
        if policy_of(method).restarts:
            return found, stages.examine(problem, found, None)
        rival = stages.cross_check(problem, found)
        if own is None:
            return found, stages.examine(problem, found._replace(contest=rival.contest), rival.fit)
        # The method's x stays as it is, so the fit is only a yardstick: the best one known.
        return _unless(rival.is_final, (rival, unexamined), lambda: refitted(rival))

    unexamined: Any = np.zeros((), problem.m.dtype)
    best, tolerable = _unless(found.is_final, (found, unexamined), examined)
    if own is None:
        return stages.judge(problem, best, tolerable, None)
    return with_fields(stages.judge(problem, best, tolerable, found.fit), x=own)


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
