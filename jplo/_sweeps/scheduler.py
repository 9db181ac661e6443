"""The lane scheduler: vmap one step over a few lanes, and refill each lane as it finishes.

A vmapped `while_loop` waits for its slowest trial. Here a lane never waits while jobs remain,
and only the lanes' problems exist at any time.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jplo._foundations.control import cond, while_loop
from jplo._methods.protocol import Estimate, Method, is_finished
from jplo._solve.inputs import whole_number
from jplo._solve.pipeline import Prepared


class Job(NamedTuple):
    """A problem ready for its method, and whatever the end of the job needs besides."""

    prepared: Prepared
    key: Array
    extra: Any = None


class _Lanes(NamedTuple):
    jobs: Job
    states: Any
    steps: Array
    numbers: Array
    """Which job each lane holds: −1 before its first, and `stop` or more after its last."""
    finished: Array
    upcoming: Array
    outputs: Any


def zeros_of(shapes: Any, count: int) -> Any:
    """`count` zeros for each leaf of a pytree of shapes."""
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)


def schedule(
    method: Method,
    load: Callable[[Array], Job],
    finish: Callable[[Job, Estimate], Any],
    span: tuple[Array, Array],
    lanes: int,
    outputs: Any,
) -> Any:
    """Run the jobs numbered in `range(*span)`, and write each one's outcome into `outputs`.

    `outputs` is a pytree of arrays indexed by job, or their length to start from zeros.
    """
    first, stop = span

    @jax.jit  # Traced once, though its shapes are needed before the loop.
    def begin(number: Array) -> tuple[Job, Any]:
        job = load(number)
        return job, method.init(job.prepared.problem, job.key)

    @jax.jit
    def end(job: Job, state: Any) -> Any:
        return finish(job, method.result(job.prepared.problem, state))

    shapes = jax.eval_shape(begin, first)
    outcome_shapes = jax.eval_shape(end, *shapes)
    if isinstance(outputs, int):
        outputs = zeros_of(outcome_shapes, outputs)

    def put(arrays: Any, index: Array, values: Any) -> Any:
        return jax.tree.map(
            lambda array, value: lax.dynamic_update_index_in_dim(array, value, index, 0),
            arrays,
            values,
        )

    def take(arrays: Any, index: Array) -> Any:
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), arrays)

    def over_lanes(function: Callable[..., Any], *arrays: Any) -> Any:
        if lanes > 1:
            return jax.vmap(function)(*arrays)
        # A batch of one would still pay for masking in every inner loop.
        return jax.tree.map(lambda a: jnp.asarray(a)[None], function(*take(arrays, jnp.int32(0))))

    def needs_job(now: _Lanes) -> Array:
        return now.finished & (now.numbers < stop)

    def refill(now: _Lanes) -> _Lanes:
        # One lane at a time, and not vmapped, so that busy lanes pay nothing for it.
        lane = jnp.argmax(needs_job(now))
        held, slot = take((now.jobs, now.states), lane), jnp.maximum(now.numbers[lane], 0)
        unchanged = take(now.outputs, slot)
        outcome = cond(now.numbers[lane] >= 0, lambda: end(*held), lambda: unchanged)
        job, state = begin(jnp.minimum(now.upcoming, stop - 1))
        zero = jnp.int32(0)
        return _Lanes(
            jobs=put(now.jobs, lane, job),
            states=put(now.states, lane, state),
            steps=put(now.steps, lane, zero),
            numbers=put(now.numbers, lane, now.upcoming),
            finished=put(
                now.finished, lane, is_finished(method, job.prepared.problem, state, zero)
            ),
            upcoming=now.upcoming + 1,
            outputs=put(now.outputs, slot, outcome),
        )

    def advance(now: _Lanes) -> _Lanes:
        now = while_loop(lambda s: needs_job(s).any(), refill, now)
        problems, is_busy = now.jobs.prepared.problem, now.numbers < stop

        def step_all(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            states, steps = over_lanes(method.step, problems, carry[0]), carry[1] + 1
            finished = over_lanes(functools.partial(is_finished, method), problems, states, steps)
            return states, steps, finished

        states, steps, finished = while_loop(
            lambda carry: is_busy.any() & ~(carry[2] & is_busy).any(),
            step_all,
            (now.states, now.steps, now.finished),
        )
        return now._replace(states=states, steps=steps, finished=finished)

    start = _Lanes(
        jobs=zeros_of(shapes[0], lanes),
        states=zeros_of(shapes[1], lanes),
        steps=jnp.zeros(lanes, jnp.int32),
        numbers=jnp.full(lanes, jnp.where(first < stop, -1, stop), jnp.int32),
        finished=jnp.ones(lanes, bool),
        upcoming=jnp.asarray(first, jnp.int32),
        outputs=outputs,
    )
    return while_loop(lambda now: (now.numbers < stop).any(), advance, start).outputs


def choose_lanes(lanes: int | None, devices: Sequence[Any]) -> int:
    """The lanes on each device. A CPU core is filled by one trial's products; others are not."""
    if lanes is None:
        return 1 if devices[0].platform == "cpu" else 64
    return whole_number(lanes, "lanes")


def choose_devices(devices: int | Sequence[Any] | None) -> tuple[Any, ...]:
    """All local devices, the first few, or the given ones. Inside a `shard_map`, only one."""
    local = jax.local_devices()
    if devices is None:
        return tuple(local[:1] if jax.sharding.get_abstract_mesh().manual_axes else local)
    if isinstance(devices, Sequence) and devices:
        return tuple(devices)
    count = whole_number(devices, "devices")
    if count > len(local):
        raise ValueError(
            f"devices = {count}, but JAX has {len(local)}. For more CPU devices, call "
            'jax.config.update("jax_num_cpu_devices", n) before any other use of JAX.'
        )
    return tuple(local[:count])


def deal_out(
    work: Callable[[Any, Any], Any], shared: Any, rows: Any, devices: tuple[Any, ...]
) -> Any:
    """`work(shared, rows)` over `devices`, each taking every n-th row, which evens their load.

    `work` gets `(its rows, which of them are real)`, and returns arrays with one entry a row.
    """
    count, n = len(jax.tree.leaves(rows)[0]), len(devices)
    if n == 1:
        return work(shared, (rows, jnp.ones(count, bool)))
    each = math.ceil(count / n)
    order = jnp.arange(each * n).reshape(each, n).T.ravel()
    dealt = jax.tree.map(lambda a: a[jnp.minimum(order, count - 1)], rows), order < count
    spread = PartitionSpec("lanes")
    results = jax.shard_map(
        work,
        mesh=Mesh(np.array(devices), ("lanes",)),
        in_specs=(PartitionSpec(), spread),
        out_specs=spread,
        check_vma=False,
    )(shared, dealt)
    back = jnp.arange(count) % n * each + jnp.arange(count) // n
    return jax.tree.map(lambda a: a[back], results)
