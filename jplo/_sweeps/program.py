"""The one compiled program that solves a table of trials."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._compile.cached_jit import CachedJit
from jplo._foundations.batching import for_each, take
from jplo._foundations.control import unless
from jplo._foundations.pytree import cast_floats, with_fields
from jplo._solve.devices import deal_out
from jplo._sweeps.layout import Group, Layout
from jplo._sweeps.metrics import measure
from jplo._sweeps.setup import Setup
from jplo._sweeps.solving import Outcome, solve_trial
from jplo._sweeps.threefry import usual_randomness
from jplo._sweeps.trials import Cell


@CachedJit
@usual_randomness()
def solve_table(setup: Setup, table: Cell, layout: Layout, dry_trials: Any) -> Outcome:
    """Draw and solve each trial of `table`. Rows with m = 0 are skipped.

    The outcomes come as `deal_out` leaves them. If `dry_trials` is not 0, this is a dry run, which
    is only timed: each device draws, rescales and scores so many of its trials, and solves none.
    """
    real = jax.dtypes.canonicalize_dtype(float)
    shared = with_fields(setup, method=cast_floats(setup.method, real)), dry_trials
    work = functools.partial(_solve_share, layout=layout)
    return deal_out(work, lax.stop_gradient(shared), table, layout.devices)


def _solve_share(shared: tuple[Setup, Array], dealt: tuple[Cell, Array], layout: Layout) -> Outcome:
    (setup, dry_trials), table, remains = shared, dealt[0], dealt[1] & (dealt[0].m > 0)
    remains = jnp.where(dry_trials > 0, _spread_among(remains, dry_trials), remains)
    zeros = jnp.zeros(len(remains))
    metrics = {n: jnp.zeros((len(remains), *shape), t) for n, shape, t in layout.metric_types}
    outcome = Outcome(zeros, zeros, zeros.astype(jnp.int32), metrics)

    def solve_if(group: Group, rows: tuple[Array, Cell, Outcome], number: Array) -> Outcome:
        """One trial's outcome if it belongs to the group, and else the one that it has."""
        belongs, cell, earlier = take(rows, number)
        # Beside a lane that does belong it runs all the same, so it gets nothing to find.
        cell, own = cell._replace(m=belongs * cell.m), layout.metrics
        scores = None if own is None else functools.partial(measure, own.function, group, cell.m)
        arguments = setup.at(cell.point), cell, layout, group, dry_trials > 0, scores
        return unless(~belongs, earlier, lambda: solve_trial(*arguments))

    for group in layout.groups:
        belongs = remains & (table.k <= group.max_k) & (table.m <= group.heights[-1])
        solve = functools.partial(solve_if, group, (belongs, table, outcome))
        outcome, remains = for_each(solve, len(remains), layout.lanes_each), remains & ~belongs
    return outcome


def _spread_among(rows: Array, count: Array) -> Array:
    """`count` of the rows that are true, at even distances."""
    ranks, spacing = jnp.cumsum(rows, dtype=jnp.int32), rows.sum() / jnp.maximum(count, 1)
    return rows & (jnp.round(ranks / spacing) > jnp.round((ranks - 1) / spacing))
