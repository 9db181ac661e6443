"""A whole grid as one call of the compiled program."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jplo._compile.cached_jit import is_tracing
from jplo._foundations.arrays import is_traced
from jplo._methods.protocol import Method, revision_of
from jplo._solve.devices import collect, free_to_move
from jplo._solve.inputs.seed import Seed
from jplo._sweeps.cost import seconds_of_each, with_own_seconds
from jplo._sweeps.plan import Plan
from jplo._sweeps.program import solve_table
from jplo._sweeps.result import SweepResult
from jplo._sweeps.trials import Cell


def solve_grid(plan: Plan, method: Method, label: str) -> SweepResult:
    """Every trial of the plan. It touches nothing but arrays, so it works under `jit`."""
    m, k = np.array(plan.m, np.int32), np.array(plan.k, np.int32)
    real = jax.dtypes.canonicalize_dtype(float)
    snr_db = (jnp if is_traced(plan.snr_db) else np).asarray(plan.snr_db, real)
    axes = (jnp if is_tracing() else np).meshgrid(
        m, k, snr_db, np.arange(plan.trials, dtype=np.int32), indexing="ij"
    )
    table = Cell(*(axis.ravel() for axis in axes))
    table, devices = (
        table._replace(snr_db=None) if plan.is_noiseless else table,
        plan.layout.devices,
    )
    inputs = free_to_move((Seed.of(plan.key), plan.recipe, method, table), devices)
    timed = functools.partial(solve_table.timed, *inputs, plan.layout_for(method))
    dealt, seconds = with_own_seconds(timed, math.prod(plan.shape), len(devices))
    numbers = np.arange(np.prod(plan.shape), dtype=np.int32).reshape(plan.shape)
    outcome = collect(dealt, numbers, devices)
    # Unlike `jnp.asarray`, this compiles nothing.
    given = {"finished": np.ones(plan.shape, bool), "m": m, "k": k, "snr_db": snr_db}
    given["revision"] = np.full(plan.shape, revision_of(method), np.int32)
    return SweepResult(
        **outcome._asdict(),
        **jax.device_put(given),
        d=plan.layout.d,
        field=plan.field,
        method=label,
        seconds=seconds
        and seconds_of_each(seconds, m[:, None, None, None], outcome.iterations).mean(-1),
    )
