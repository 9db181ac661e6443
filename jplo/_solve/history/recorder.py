"""The solver's stages up to its answer, with the method's steps written down."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import while_loop
from jplo._foundations.data import Data
from jplo._foundations.numerics import phase, unit_of
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import Static, with_fields
from jplo._methods.policy import policy_of
from jplo._methods.protocol import Method, is_finished, name_of, result_of
from jplo._solve.answer import residuals_of, signal_of
from jplo._solve.driver import find
from jplo._solve.fit.final_fit import Fitted
from jplo._solve.history.record import History
from jplo._solve.inputs.seed import Seed
from jplo._solve.stages import as_found, as_posed


class _Course(NamedTuple):
    state: Any
    steps: Array
    is_over: Array
    stride: Array
    rows: History
    """Row i is of step (i + 1)·stride."""


def _follow(
    method: Method,
    problem: ScaledProblem,
    key: Array,
    look: Callable[[Any], History],
    count: int,
    only_starts: Any,
) -> _Course:
    """Run the method to its end. Whenever the rows are full, every second one is dropped."""

    def step(old: _Course) -> _Course:
        state, steps = method.step(problem, old.state), old.steps + 1
        is_over = is_finished(method, problem, state, steps)
        return old._replace(state=state, steps=steps, is_over=is_over)

    def write_row(old: _Course) -> _Course:
        index = old.steps // old.stride
        new = while_loop(lambda now: ~now.is_over & (now.steps // now.stride == index), step, old)
        rows = jax.tree.map(lambda all, one: all.at[index].set(one), new.rows, look(new.state))
        return new._replace(rows=rows)

    def fill_rows(old: _Course) -> _Course:
        kept = jnp.arange(count)
        kept = jnp.where(old.steps > 0, jnp.minimum(2 * kept + 1, count - 1), kept)
        stride = jnp.where(old.steps > 0, 2 * old.stride, 1)
        old = old._replace(stride=stride, rows=jax.tree.map(lambda all: all[kept], old.rows))
        return while_loop(lambda c: ~c.is_over & (c.steps // stride < count), write_row, old)

    state, zero = method.init(problem, key), jnp.int32(0)
    rows = jax.tree.map(
        lambda one: jnp.zeros((count, *one.shape), one.dtype), jax.eval_shape(look, state)
    )
    is_over = is_finished(method, problem, state, zero) | only_starts
    first = _Course(state, zero, is_over, zero + 1, rows)
    return while_loop(lambda now: ~now.is_over, fill_rows if count > 1 else step, first)


def _row(problem: ScaledProblem, fitted: Fitted, objective: Array | None) -> History:
    x, (residual, _) = fitted.fit.x * problem.signal_unit, residuals_of(problem, fitted.fit)
    residual = jnp.where(problem.measured.is_valid, residual, jnp.nan)
    return History(x, fitted.iterations, residual, objective)


def record(
    data: Data, method: Method, seed: Seed, length: Static, only_starts: Any = False
) -> tuple[History, Array]:
    """The rows of the search that gave the answer, ending in that answer; and its steps.

    With `only_starts` the method takes no step, so that its start can be timed.
    """

    def search(problem: ScaledProblem, data: Data | None, method: Method, seed: Seed) -> Fitted:
        method, own = as_posed(problem, data, method)

        def look(state: Any) -> tuple[Fitted, History]:
            found = as_found(problem, method, result_of(method, own, state))
            return found, _row(problem, found, policy_of(method).objective(method, own, state))

        course = _follow(
            method, own, seed.key(), lambda state: look(state)[1], length.value, only_starts
        )
        found, last = look(course.state)
        return found._replace(
            contest=found.contest._replace(is_settled=found.contest.is_settled | only_starts),
            is_final=found.is_final | only_starts,
            details=(course._replace(state=None), last.objective),
        )

    def with_answer(problem: ScaledProblem, fitted: Fitted) -> tuple[History, Array]:
        course, last = fitted.details[0], _row(problem, fitted, fitted.details[1])
        is_earlier = (jnp.arange(length.value) < (course.steps - 1) // course.stride) & (
            length.value > 1
        )
        rows = jax.tree.map(
            lambda a, one: jnp.where(is_earlier, a.T, one[..., None]).T, course.rows, last
        )
        # One phase for all rows, so that the course has no jumps.
        answer = signal_of(problem, fitted.fit.x)
        turn = phase(jnp.vdot(last.x / unit_of(answer), answer / unit_of(answer)))
        x = jnp.where(is_earlier[:, None], rows.x * turn, answer)
        return with_fields(rows, x=x, method=name_of(method)), course.steps

    return find(data, method, seed, with_answer, search)
