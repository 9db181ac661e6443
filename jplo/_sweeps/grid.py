"""A whole grid as one call of the compiled program."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jplo._compile.cached_jit import CachedJit
from jplo._foundations.arrays import is_traced
from jplo._methods.protocol import Method, revision_of
from jplo._solve.devices import collect, free_to_move
from jplo._solve.inputs.seed import Seed
from jplo._sweeps.cost import seconds_of_each, with_own_seconds
from jplo._sweeps.layout import Layout
from jplo._sweeps.plan import Plan
from jplo._sweeps.program import Outcome, solve_table
from jplo._sweeps.recipe import Recipe
from jplo._sweeps.result import SweepResult
from jplo._sweeps.trials import Cell


@CachedJit
def _solve_grid(
    seed: Seed, recipe: Recipe, method: Method, axes: Cell, layout: Layout, dry_trials: Any
) -> Outcome:
    shape = tuple(1 if axis is None else len(axis) for axis in axes)

    def column(number: int, axis: Any) -> Any:
        return None if axis is None else jax.lax.broadcast_in_dim(axis, shape, [number]).ravel()

    table = Cell(*(column(*pair) for pair in enumerate(axes)))
    return solve_table(seed, recipe, method, table, layout, dry_trials)


def solve_grid(plan: Plan, method: Method, label: str) -> SweepResult:
    """Every trial of the plan. It touches nothing but arrays, so it works under `jit`."""
    m, k = np.array(plan.m, np.int32), np.array(plan.k, np.int32)
    real = jax.dtypes.canonicalize_dtype(float)
    snr_db = (jnp if is_traced(plan.snr_db) else np).asarray(plan.snr_db, real)
    noise_axis = None if plan.is_noiseless and len(snr_db) == 1 else snr_db
    axes = Cell(m, k, noise_axis, np.arange(plan.trials, dtype=np.int32))
    devices = plan.layout.devices
    inputs = free_to_move((Seed.of(plan.key), plan.recipe, method, axes), devices)
    timed = functools.partial(_solve_grid.timed, *inputs, plan.layout_for(method))
    dealt, seconds = with_own_seconds(timed, math.prod(plan.shape), len(devices))
    numbers = np.arange(np.prod(plan.shape), dtype=np.int32).reshape(plan.shape)
    outcome = collect(dealt, numbers, devices)
    rows, by_cell = m[:, None, None, None], None
    if seconds is not None:
        by_cell = seconds_of_each(seconds, rows, outcome.iterations).mean(-1)
    # Unlike `jnp.asarray`, this compiles nothing.
    given = {"finished": np.ones(plan.shape, bool), "m": m, "k": k, "snr_db": snr_db}
    given["revision"] = np.full(plan.shape, revision_of(method), np.int32)
    return SweepResult(
        **outcome._asdict(),
        **jax.device_put(given),
        d=plan.layout.d,
        field=plan.field,
        method=label,
        seconds=by_cell,
    )
