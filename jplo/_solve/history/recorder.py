"""The solver's stages up to its answer, with the method's steps written down."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import cond, while_loop
from jplo._foundations.numerics import fix_phase, phase
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import cast_floats, pytree, static, with_fields
from jplo._methods.first_try import TryingPursuit, first_guess, verdict_on
from jplo._methods.protocol import Estimate, Method, is_finished, result_of
from jplo._methods.traits import objective_of, traits_of
from jplo._solve.inputs.data import Data, Seed
from jplo._solve.judge.report import residuals_of
from jplo._solve.stages import Prepared, balance, for_method, in_balanced_units, refined
from jplo._solve.trying import as_tried, is_worth_trying


@pytree
class Request:
    """What to record."""

    rows: int = static()
    only_starts: Any = False
    """Whether the method takes no step, so that its start can be timed."""


class Row(NamedTuple):
    """With a leading axis, all of them."""

    x: Array
    iterations: Array
    residual: Array
    objective: Array | None


class _Course(NamedTuple):
    state: Any
    steps: Array
    is_over: Array
    stride: Array
    rows: Row
    """Row i is of step (i + 1)·stride."""


def _follow(
    method: Method, problem: ScaledProblem, key: Array, look: Callable[[Any], Row], asked: Request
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
        kept = jnp.arange(asked.rows)
        kept = jnp.where(old.steps > 0, jnp.minimum(2 * kept + 1, asked.rows - 1), kept)
        stride = jnp.where(old.steps > 0, 2 * old.stride, 1)
        old = old._replace(stride=stride, rows=jax.tree.map(lambda all: all[kept], old.rows))
        return while_loop(lambda c: ~c.is_over & (c.steps // stride < asked.rows), write_row, old)

    state, zero = method.init(problem, key), jnp.int32(0)
    rows = jax.tree.map(
        lambda one: jnp.zeros((asked.rows, *one.shape), one.dtype), jax.eval_shape(look, state)
    )
    is_over = is_finished(method, problem, state, zero) | asked.only_starts
    first = _Course(state, zero, is_over, zero + 1, rows)
    return while_loop(lambda now: ~now.is_over, fill_rows if asked.rows > 1 else step, first)


def _row(prepared: Prepared, x: Array, background: Any, iterations: Any, objective: Any) -> Row:
    """From balanced units."""
    data, balanced = prepared.checked.data, prepared.balanced
    x = x * balanced.problem.signal_unit
    background = background * balanced.problem.intensity_unit + balanced.shift * balanced.unit
    residual, _ = residuals_of(data, x, background, len(x))
    return Row(x, jnp.asarray(iterations, jnp.int32), residual, objective)


def _recorded(prepared: Prepared, method: Method, key: Array, asked: Request) -> _Course:
    problem = prepared.problem

    def look(state: Any) -> Row:
        x, iterations, _ = result_of(method, problem, state)
        objective = objective_of(method, problem, state)
        return _row(prepared, in_balanced_units(prepared, x), 0, iterations, objective)

    return _follow(method, problem, key, look, asked)


def _with_answer(
    prepared: Prepared, method: Method, course: _Course, estimate: Estimate, asked: Request
) -> tuple[Row, Array]:
    """The rows, in which the answer stands for the last step and all after it; and the steps."""
    x, background = in_balanced_units(prepared, estimate.x), jnp.zeros(())
    if traits_of(method).refines:
        x, background, _ = refined(prepared, estimate, asked.only_starts)
    objective = objective_of(method, prepared.problem, course.state)
    last = _row(prepared, x, background, estimate.iterations, objective)
    is_earlier = (jnp.arange(asked.rows) < (course.steps - 1) // course.stride) & (asked.rows > 1)
    rows = jax.tree.map(
        lambda a, one: jnp.where(is_earlier, a.T, one[..., None]).T, course.rows, last
    )
    # One phase for all rows, so that the course has no jumps.
    largest = jnp.argmax(jnp.abs(last.x))
    x = jnp.where(is_earlier[:, None], rows.x * phase(last.x[largest]).conj(), fix_phase(last.x))
    return rows._replace(x=x), course.steps


def record(given: Data, method: Method, seed: Seed, asked: Request) -> tuple[Row, Array]:
    """The rows of the first try if that suffices, or else of the search; and the steps taken."""
    prepared, key = balance(given), seed.key()
    method = cast_floats(method, prepared.checked.data.precision)

    def of_search() -> tuple[Row, Array]:
        own = for_method(prepared, given, method)
        course = _recorded(own, method, key, asked)
        estimate = result_of(method, own.problem, course.state)
        return _with_answer(own, method, course, estimate, asked)

    if (is_worth_it := is_worth_trying(given, method)) is False:
        return of_search()
    narrow = as_tried(prepared, given, method)
    pursuit = TryingPursuit(*first_guess(narrow.problem, prepared.balanced.brightness))
    as_worth = with_fields(asked, only_starts=asked.only_starts | ~is_worth_it)
    course = _recorded(narrow, pursuit, key, as_worth)
    estimate, suffices = verdict_on(narrow.problem, course.state)
    return cond(
        is_worth_it & (suffices | asked.only_starts),
        lambda: _with_answer(narrow, method, course, estimate, asked),
        of_search,
    )
