"""The lane scheduler: vmap one step over a few lanes, and refill each lane as it finishes.

A vmapped `while_loop` waits for its slowest trial. Here a lane never waits while jobs remain,
and only the lanes' problems exist at any time. One lane needs no scheduler: it is `lax.map`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.control import cond, while_loop
from jplo._methods.first_try import Tried
from jplo._methods.protocol import Estimate, Method, is_finished, result_of
from jplo._solve.stages import Prepared
from jplo._solve.trying import finish_either

# What a lane holds, in place of a job's number: nothing yet; or a spare copy, once jobs run out.
_BLANK, _IDLE = -2, -1

Finish = Callable[[Prepared, Estimate, Any], Any]
"""From a job's problem, its answer and its `extra`, to its outcome."""


class Job(NamedTuple):
    """A problem ready for its method, and whatever the end of the job needs besides."""

    prepared: Prepared
    tried: Tried | None
    key: Array
    extra: Any = None
    method: Method | None = None
    """Where its options differ between jobs."""
    is_dry: Array | None = None
    """Whether the method is left out, so that the rest can be timed."""

    @property
    def needs_no_search(self) -> Array | None:
        """None if it always does."""
        reasons = [self.is_dry, None if self.tried is None else self.tried.suffices]
        known = [reason for reason in reasons if reason is not None]
        return jnp.stack(known).any(0) if known else None

    def finished_by(self, finish: Finish, method: Method, searched: Callable[[], Estimate]) -> Any:
        """What `finish` makes of the first try, if that suffices, or else of the search."""

        def end(prepared: Prepared, estimate: Estimate) -> Any:
            return finish(prepared, estimate, self.extra)

        return finish_either(self.prepared, method, self.tried, searched, end)


class _Lanes(NamedTuple):
    jobs: Job
    states: Any
    steps: Array
    numbers: Array
    finished: Array
    upcoming: Array
    outputs: Any


def _zeros_of(shapes: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)


def _put(arrays: Any, index: Array, values: Any) -> Any:
    return jax.tree.map(
        lambda a, v: lax.dynamic_update_index_in_dim(a, v, index, 0, allow_negative_indices=False),
        arrays,
        values,
    )


def take(arrays: Any, index: Array | int) -> Any:
    """One entry along the first axis of each array."""
    return jax.tree.map(
        lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False, allow_negative_indices=False),
        arrays,
    )


def schedule(
    method: Method,
    load: Callable[[Array], Job],
    finish: Finish,
    count: Array | int,
    length: int,
    lanes: int,
) -> Any:
    """What `finish` makes of each of `count` jobs, in arrays that zeros fill up to `length`."""

    def posed(job: Job) -> tuple[Method, Any]:
        return method if job.method is None else job.method, job.prepared.problem

    def step(job: Job, state: Any) -> Any:
        own, problem = posed(job)
        return own.step(problem, state)

    def outcome_of(job: Job, state: Any) -> Any:
        return job.finished_by(finish, posed(job)[0], lambda: result_of(*posed(job), state))

    def is_over(job: Job, state: Any, steps: Array) -> Array:
        is_done = is_finished(*posed(job), state, steps)
        return is_done if job.needs_no_search is None else is_done | job.needs_no_search

    # Under `jit` each is traced once, though it is used twice.
    load = jax.jit(load)
    init = jax.jit(lambda job: posed(job)[0].init(job.prepared.problem, job.key))
    end, are_finished = jax.jit(outcome_of), jax.jit(jax.vmap(is_over))

    def needs_job(now: _Lanes) -> Array:
        return (now.numbers == _BLANK) | (now.finished & (now.numbers >= 0))

    def refill(now: _Lanes) -> _Lanes:
        # One lane at a time, and not vmapped, so that busy lanes pay nothing for it.
        lane = jnp.argmax(needs_job(now)).astype(jnp.int32)
        slot = jnp.maximum(now.numbers[lane], 0)
        held, unchanged = take((now.jobs, now.states), lane), take(now.outputs, slot)
        outcome = cond(now.numbers[lane] >= 0, lambda: end(*held), lambda: unchanged)
        job = load(jnp.minimum(now.upcoming, count - 1))
        number = jnp.where(now.upcoming < count, now.upcoming, _IDLE)
        if job.needs_no_search is None:
            first = init(job)
        else:  # The lane's old state stands in for one that is never stepped.
            first = cond(job.needs_no_search, lambda: held[1], lambda: init(job))
        fresh = job, first, jnp.int32(0), number, jnp.array(False)
        jobs, states, steps, numbers, finished = _put(now[:5], lane, fresh)
        outputs = _put(now.outputs, slot, outcome)
        return _Lanes(jobs, states, steps, numbers, finished, now.upcoming + 1, outputs)

    def turn(now: _Lanes) -> _Lanes:
        """Refill the lanes that need it, and step all until a busy one is finished."""
        now = while_loop(lambda now: needs_job(now).any(), refill, now)
        is_busy = now.numbers >= 0
        states, steps = while_loop(
            lambda carry: is_busy.any() & ~(are_finished(now.jobs, *carry) & is_busy).any(),
            lambda carry: (jax.vmap(step)(now.jobs, carry[0]), carry[1] + 1),
            (now.states, now.steps),
        )
        finished = are_finished(now.jobs, states, steps)
        return now._replace(states=states, steps=steps, finished=finished)

    job = jax.eval_shape(load, jnp.int32(0))
    state = jax.eval_shape(init, job)
    start = _Lanes(
        jobs=_zeros_of(job, lanes),
        states=_zeros_of(state, lanes),
        steps=jnp.zeros(lanes, jnp.int32),
        numbers=jnp.full(lanes, jnp.where(count > 0, _BLANK, _IDLE), jnp.int32),
        finished=jnp.zeros(lanes, bool),
        upcoming=jnp.int32(0),
        outputs=_zeros_of(jax.eval_shape(end, job, state), length),
    )
    return while_loop(lambda now: (now.numbers != _IDLE).any(), turn, start).outputs
