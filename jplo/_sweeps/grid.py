"""A whole grid as one call of each compiled program."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jplo._compile.cached_jit import is_concrete, is_tracing
from jplo._foundations.arrays import is_traced
from jplo._foundations.batching import without_derivative
from jplo._methods.protocol import revision_of
from jplo._solve.devices import collect, free_to_move
from jplo._sweeps.cost import seconds_of_each, with_own_seconds
from jplo._sweeps.layout import Layout
from jplo._sweeps.plan import Plan, Program
from jplo._sweeps.program import solve_table
from jplo._sweeps.result import SweepResult, held_axes
from jplo._sweeps.setup import Setup
from jplo._sweeps.solving import Outcome
from jplo._sweeps.trials import Cell


def solve_grid(plan: Plan) -> SweepResult:
    """Every trial of the plan. It touches nothing but arrays, so it works under `jit`."""
    m, k = np.array(plan.m, np.int32), np.array(plan.k, np.int32)
    real = jax.dtypes.canonicalize_dtype(float)
    snr_db = (jnp if is_traced(plan.snr_db) else np).asarray(plan.snr_db, real)
    tables = [(one, _table(one, m, k, snr_db, plan.trials)) for one in plan.programs]
    # All compile side by side, and before any is timed.
    calls = [(one.setup, table, one.layout, np.int32(0)) for one, table in tables]
    for compiling in [solve_table.program(*call) for call in calls if is_concrete(call)]:
        compiling.wait()
    parts = [_solve(program, table) for program, table in tables]
    order = np.argsort(np.concatenate([program.points for program in plan.programs]))

    def merged(*arrays: Any) -> Any:
        """From each program's rows to the grid. It stays on their devices."""
        numpy, shape = jnp if is_traced(arrays) else np, arrays[0].shape[1:]
        by_point = math.prod(plan.shape[:3]), -1, plan.trials, *shape
        whole = numpy.concatenate([numpy.asarray(a).reshape(by_point) for a in arrays], 1)
        whole = whole[:, order].reshape(*plan.shape, *shape)
        is_placed = numpy is np and getattr(arrays[0], "committed", False)
        return jax.device_put(whole, arrays[0].sharding) if is_placed else whole

    outcomes, times = zip(*parts, strict=True)
    # Unlike `jnp.asarray`, `device_put` compiles nothing.
    arrays = jax.tree.map(merged, *outcomes)._asdict() | {"m": m, "k": k, "snr_db": snr_db}
    arrays["finished"] = np.ones(plan.shape, bool)
    arrays["revision"] = np.full(plan.shape, revision_of(plan.method), np.int32)
    layout = plan.programs[0].layout
    return SweepResult(
        **jax.device_put(arrays),
        d=None if "d" in plan.over else layout.d,
        field="complex" if layout.is_complex else "real",
        method=plan.label,
        seconds=None if times[0] is None else merged(*times).mean(-1),
        over=held_axes(plan.over),
    )


def _table(program: Program, m: Any, k: Any, snr_db: Any, trials: int) -> Cell:
    numbers = (np.arange(count, dtype=np.int32) for count in (len(program.points), trials))
    axes = (jnp if is_tracing() else np).meshgrid(m, k, snr_db, *numbers, indexing="ij")
    m, k, snr_db, point, trial = (axis.ravel() for axis in axes)
    table = Cell(m, k, None if program.is_noiseless else snr_db, trial, point)
    return free_to_move(table, program.layout.devices)


def _solve(program: Program, table: Cell) -> tuple[Outcome, Any]:
    """Each row's outcome, and its seconds where they can be told."""
    setup, layout, points, _ = program
    if is_tracing():
        return _solve_traced(setup, table, layout, len(points)), None
    timed = functools.partial(solve_table.timed, setup, table, layout)
    dealt, seconds = with_own_seconds(timed, len(table.m), len(layout.devices))
    outcome = collect(dealt, np.arange(len(table.m)), layout.devices)
    return outcome, seconds and seconds_of_each(seconds, table.m, outcome.iterations)


def _solve_traced(setup: Setup, table: Cell, layout: Layout, points: int) -> Outcome:
    """Under `vmap`, the batch's tables become one, so that no trial waits for another."""

    def solve(setup: Setup, table: Cell) -> Outcome:
        dealt = solve_table.traced(setup, table, layout, np.int32(0))
        return collect(dealt, np.arange(len(table.m), dtype=np.int32), layout.devices)

    def join(size: int, is_batched: Any, setup: Setup, table: Cell) -> tuple[Outcome, Any]:
        setup, table = free_to_move((setup, table), layout.devices)
        rows = table.trial.shape[-1]
        table = table._replace(
            point=table.point + points * jnp.arange(size, dtype=jnp.int32)[:, None]
        )
        table = jax.tree.map(lambda a: jnp.broadcast_to(a, (size, rows)).ravel(), table)
        setup = setup.joined(jax.tree.leaves(is_batched[0]), size, points)
        outcome = _solve_traced(setup, table, layout, size * points)
        outcome = jax.tree.map(lambda a: a.reshape(size, rows, *a.shape[1:]), outcome)
        return outcome, jax.tree.map(lambda _: True, outcome)

    given = lax.stop_gradient((setup, table))
    # What a caller's function closes over cannot become rows, so such a batch is a loop.
    if is_traced(jax.make_jaxpr(solve)(*given).consts):
        return without_derivative(solve, 1, *given)
    batched = custom_vmap(solve)
    batched.def_vmap(join)
    return batched(*given)
