"""The lane scheduler: vmap one step over a few lanes, and refill each lane as it finishes.

A vmapped `while_loop` waits for its slowest trial. Here a lane never waits while jobs remain,
and only the lanes' problems exist at any time.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.control import cond, switch, while_loop
from jplo._foundations.problem import ScaledProblem
from jplo._methods.protocol import Estimate, Method, is_finished, result_of
from jplo._solve.stages import Prepared

# What a lane holds, in place of a job's number: nothing yet; or a spare copy, once jobs run out.
_BLANK, _IDLE = -2, -1


class Job(NamedTuple):
    """A problem ready for its method, and whatever the end of the job needs besides."""

    prepared: Prepared
    key: Array
    extra: Any = None
    method: Method | None = None
    """Where its options differ between jobs."""


class SizeClass(NamedTuple):
    """Consecutive jobs that the method steps in one shape."""

    stop: Array
    """The number after its last job."""
    trim: Callable[[ScaledProblem], ScaledProblem] = lambda problem: problem
    """Drops padding that none of its jobs needs."""


class _Lanes(NamedTuple):
    jobs: Job
    states: tuple[Any, ...]
    """For each size class."""
    steps: Array
    numbers: Array
    finished: Array
    upcoming: Array
    size_class: Array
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


def _over_lanes(function: Callable[..., Any], *arrays: Any) -> Any:
    if len(jax.tree.leaves(arrays)[0]) > 1:
        return jax.vmap(function)(*arrays)
    # A batch of one would still pay for masking in every inner loop.
    return jax.tree.map(lambda a: jnp.asarray(a)[None], function(*take(arrays, 0)))


class _Stepper:
    """The method's part of the work for one size class. Only this is compiled for each class."""

    def __init__(self, method: Method, size_class: SizeClass, job: Job, lanes: int) -> None:
        self.method, self.trim = method, size_class.trim
        # Under `jit` each is traced once, though it is used twice.
        self.init = jax.jit(lambda job: self._own(job.method).init(self._problem(job), job.key))
        self.is_finished = jax.jit(lambda own, *rest: is_finished(self._own(own), *rest))
        self.blank = _zeros_of(jax.eval_shape(self.init, job), lanes)

    def _own(self, method: Method | None) -> Method:
        return self.method if method is None else method

    def _problem(self, job: Job) -> ScaledProblem:
        return self.trim(job.prepared.problem)

    def result(self, job: Job, state: Any) -> Estimate:
        return result_of(self._own(job.method), self._problem(job), state)

    def advance(self, now: _Lanes, states: Any, may_step: Array) -> tuple[Any, Array, Array]:
        """Step all lanes until a busy one is finished."""
        given = now.jobs.method, jax.vmap(self._problem)(now.jobs)
        is_busy = may_step & (now.numbers >= 0)

        def step(own: Method | None, problem: ScaledProblem, state: Any) -> Any:
            return self._own(own).step(problem, state)

        def finished(states: Any, steps: Array) -> Array:
            return _over_lanes(self.is_finished, *given, states, steps)

        states, steps = while_loop(
            lambda carry: is_busy.any() & ~(finished(*carry) & is_busy).any(),
            lambda carry: (_over_lanes(step, *given, carry[0]), carry[1] + 1),
            (states, now.steps),
        )
        return states, steps, jnp.where(may_step, finished(states, steps), now.finished)


def schedule(
    method: Method,
    load: Callable[[Array], Job],
    finish: Callable[[Job, Estimate], Any],
    first: Array,
    classes: Sequence[SizeClass],
    lanes: int,
    outputs: Any,
) -> Any:
    """Run the jobs from `first` to the last class's stop, and write their outcomes into `outputs`.

    `outputs` is a pytree of arrays indexed by job, or their length to start from zeros.
    Among several classes, `finish` gets no details: their shapes could differ.
    """
    load = jax.jit(load)
    example = jax.eval_shape(load, first)
    steppers = [_Stepper(method, size_class, example, lanes) for size_class in classes]
    stops = jnp.stack([size_class.stop for size_class in classes])

    @jax.jit
    def end(job: Job, states: tuple[Any, ...], size_class: Array, lane: Array) -> Any:
        def result(index: int) -> Estimate:
            estimate = steppers[index].result(job, take(states[index], lane))
            return estimate if len(classes) == 1 else estimate._replace(details=None)

        return finish(job, switch(size_class, result, len(classes)))

    def needs_job(now: _Lanes) -> Array:
        return (now.numbers == _BLANK) | (now.finished & (now.numbers >= 0))

    def refill(now: _Lanes) -> _Lanes:
        # One lane at a time, and not vmapped, so that busy lanes pay nothing for it.
        lane, stop = jnp.argmax(needs_job(now)).astype(jnp.int32), stops[now.size_class]
        slot = jnp.maximum(now.numbers[lane], 0)
        held, unchanged = take(now.jobs, lane), take(now.outputs, slot)
        outcome = cond(
            now.numbers[lane] >= 0,
            lambda: end(held, now.states, now.size_class, lane),
            lambda: unchanged,
        )
        job = load(jnp.minimum(now.upcoming, stop - 1))

        def admit(index: int) -> tuple[Any, ...]:
            states = _put(now.states[index], lane, steppers[index].init(job))
            return *now.states[:index], states, *now.states[index + 1 :]

        return now._replace(
            jobs=_put(now.jobs, lane, job),
            states=switch(now.size_class, admit, len(classes)),
            steps=_put(now.steps, lane, jnp.int32(0)),
            numbers=_put(now.numbers, lane, jnp.where(now.upcoming < stop, now.upcoming, _IDLE)),
            finished=_put(now.finished, lane, jnp.array(False)),
            upcoming=jnp.minimum(now.upcoming + 1, stop),
            outputs=_put(now.outputs, slot, outcome),
        )

    def turn(now: _Lanes) -> _Lanes:
        is_drained = (now.numbers < 0).all()
        following = (now.upcoming >= stops).sum(dtype=jnp.int32)
        now = now._replace(
            numbers=jnp.where(is_drained, _BLANK, now.numbers),
            size_class=jnp.where(is_drained, following, now.size_class),
        )
        now = while_loop(lambda now: needs_job(now).any(), refill, now)
        states = []
        for index, stepper in enumerate(steppers):
            own, steps, finished = stepper.advance(now, now.states[index], now.size_class == index)
            now = now._replace(steps=steps, finished=finished)
            states.append(own)
        return now._replace(states=tuple(states))

    blanks, zero = tuple(stepper.blank for stepper in steppers), jnp.int32(0)
    if isinstance(outputs, int):
        outputs = _zeros_of(jax.eval_shape(end, example, blanks, zero, zero), outputs)
    start = _Lanes(
        jobs=_zeros_of(example, lanes),
        states=blanks,
        steps=jnp.zeros(lanes, jnp.int32),
        numbers=jnp.full(lanes, _BLANK, jnp.int32),
        finished=jnp.zeros(lanes, bool),
        upcoming=jnp.asarray(first, jnp.int32),
        size_class=zero,
        outputs=outputs,
    )
    return while_loop(
        lambda now: (now.numbers >= 0).any() | (now.upcoming < stops[-1]), turn, start
    ).outputs
