"""A whole grid as one call of the compiled program."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jplo._methods.protocol import Method
from jplo._sweeps.ensembles import Ensemble
from jplo._sweeps.plan import Plan
from jplo._sweeps.program import Layout, Outcome, solve_table
from jplo._sweeps.result import SweepResult
from jplo._sweeps.trials import Cell


@functools.partial(jax.jit, static_argnames=("trials", "layout"))
def _solve_grid(
    key: Array, ensemble: Ensemble, method: Method, axes: Cell, trials: int, layout: Layout
) -> Outcome:
    rising = jnp.argsort(axes.m)
    shape = len(axes.m), len(axes.k), 1 if axes.snr_db is None else len(axes.snr_db), trials
    at_m, at_k, at_snr, trial = jnp.indices(shape, jnp.int32).reshape(4, -1)
    snr_db = None if axes.snr_db is None else axes.snr_db[at_snr]
    table = Cell(axes.m[rising][at_m], axes.k[at_k], snr_db, trial)
    outcome = solve_table(key, ensemble, method, table, layout)
    return jax.tree.map(lambda column: column.reshape(shape)[jnp.argsort(rising)], outcome)


def solve_grid(plan: Plan, method: Method, label: str) -> SweepResult:
    """Every trial of the plan. It touches nothing but arrays, so it works under `jit`."""
    m, k = jnp.asarray(plan.m, jnp.int32), jnp.asarray(plan.k, jnp.int32)
    snr_db = jnp.asarray(plan.snr_db, float)
    axes = Cell(m, k, None if plan.is_noiseless and len(snr_db) == 1 else snr_db, None)
    outcome = _solve_grid(plan.key, plan.ensemble, method, axes, plan.trials, plan.layout)
    finished = jnp.ones(plan.shape, bool)
    return SweepResult(
        **outcome._asdict(),
        finished=finished,
        m=m,
        k=k,
        snr_db=snr_db,
        d=plan.layout.d,
        field=plan.field,
        method=label,
    )
