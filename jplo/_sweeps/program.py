"""The one compiled program that solves a table of trials."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.control import cond, select, switch
from jplo._foundations.metrics import relative_error
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import cast_floats, with_fields
from jplo._methods.first_try import Tried
from jplo._methods.protocol import Estimate, Method, result_of, run
from jplo._methods.traits import restarts, seeks_dense, traits_of
from jplo._operators.dense import Dense
from jplo._operators.structure import first_rows
from jplo._solve.batching.devices import deal_out
from jplo._solve.batching.scheduler import Job, schedule, take
from jplo._solve.inputs.data import Data, Seed
from jplo._solve.judge.report import residuals_of
from jplo._solve.stages import Prepared, prepare, refined
from jplo._solve.trying import tried_if_worth_it
from jplo._sweeps.ensembles import Gaussian, is_random
from jplo._sweeps.layout import Group, Layout
from jplo._sweeps.recipe import Recipe
from jplo._sweeps.threefry import usual_randomness
from jplo._sweeps.trials import Cell, Drawn, draw


class Outcome(NamedTuple):
    """What a sweep keeps of a trial."""

    error: Any
    residual: Any
    iterations: Any


@usual_randomness()
def solve_table(
    seed: Seed, recipe: Recipe, method: Method, table: Cell, layout: Layout, dry_trials: Any
) -> Outcome:
    """Draw and solve each trial of `table`. Rows with m = 0 are skipped.

    The outcomes come as `deal_out` leaves them. If `dry_trials` is not 0, this is a dry run, which
    is only timed: each device draws, rescales and scores so many of its trials, and solves none.
    """
    real = jax.dtypes.canonicalize_dtype(float)
    shared = seed.key(), recipe, cast_floats(method, real), dry_trials
    work = functools.partial(_solve_share, layout=layout)
    return deal_out(work, lax.stop_gradient(shared), table, layout.devices)


def as_data(
    drawn: Drawn, cell: Cell, recipe: Recipe, layout: Layout, max_k: int, method: Method
) -> Data:
    """What the method is told of a trial."""
    trial, traits = drawn.trial, traits_of(method)
    operator, counts = trial.A, jnp.arange(len(trial.b)) < cell.m
    if isinstance(operator, Dense) and not isinstance(recipe.ensemble, Gaussian):
        # A frame would keep the padding, as it keeps the rows behind a beamstop.
        operator = Dense(counts[:, None] * operator.matrix)
    max_k = layout.bound_on_k(max_k, len(trial.b), method)
    is_poisson = recipe.noise == "poisson" and layout.tell_noise
    is_amplitude = recipe.noise == "amplitude" and layout.tell_noise
    return Data(
        operator=operator,
        measurements=jnp.sqrt(trial.b) if is_amplitude else trial.b,
        weights=counts.astype(trial.b.dtype) * (drawn.gain if is_poisson else 1),
        k=jnp.minimum(cell.k, cell.m) if layout.tell_k else jnp.int32(max_k),
        k_is_given=jnp.array(layout.tell_k),
        noise=trial.noise * (layout.tell_noise and not is_poisson),
        noise_is_given=jnp.array(layout.tell_noise),
        start=None,
        max_k=max_k,
        is_complex=layout.is_complex,
        seeks_k=not layout.tell_k,
        may_be_dense=not layout.tell_k and seeks_dense(method, layout.d),
        is_random=is_random(recipe.ensemble),
        is_amplitude=is_amplitude,
        is_poisson=is_poisson,
        robust=recipe.outliers is not None and layout.tell_noise and traits.refines,
        nonnegative=recipe.signal == "nonnegative" and traits.refines,
    )


def _solve_share(
    shared: tuple[Array, Recipe, Method, Array], dealt: tuple[Cell, Array], layout: Layout
) -> Outcome:
    table, remains = dealt[0], dealt[1] & (dealt[0].m > 0)
    is_dry = shared[3] > 0
    remains = jnp.where(is_dry, _spread_among(remains, shared[3]), remains)
    zeros, lanes = jnp.zeros(len(remains)), min(layout.lanes_each, len(remains))
    outcome = Outcome(zeros, zeros, zeros.astype(jnp.int32))
    for group in layout.groups:
        trials = _Trials(*shared[:3], layout, group, is_dry)
        # Lanes step together, so only trials of one size class can share them.
        for height in group.heights[-1:] if lanes == 1 else group.heights:
            belongs = remains & (table.k <= group.max_k) & (table.m <= height)
            if lanes == 1:
                outcome = lax.map(trials.solve_if, (belongs, table, outcome))
            else:
                outcome = select(belongs, trials.on_lanes(table, belongs, height, lanes), outcome)
            remains &= ~belongs
    return outcome


def _spread_among(rows: Array, count: Array) -> Array:
    """`count` of the rows that are true, at even distances."""
    ranks, spacing = jnp.cumsum(rows, dtype=jnp.int32), rows.sum() / jnp.maximum(count, 1)
    return rows & (jnp.round(ranks / spacing) > jnp.round((ranks - 1) / spacing))


class _Trials(NamedTuple):
    """How those of one group are drawn, solved and scored."""

    key: Array
    recipe: Recipe
    method: Method
    layout: Layout
    group: Group
    is_dry: Array

    def load(self, cell: Cell) -> Job:
        key, recipe, method, layout, group, is_dry = self
        drawn = draw(key, recipe, cell, group, layout.d, layout.is_complex)
        data = as_data(drawn, cell, recipe, layout, group.max_k, method)
        prepared = prepare(data, method)
        tried = tried_if_worth_it(prepared, data, method, is_dry)
        # The true x travels beside the problem, to score the answer. No method is handed it.
        return Job(prepared, tried, drawn.trial.key, (drawn.trial.x, cell.snr_db), is_dry=is_dry)

    def trimmed(self, problem: ScaledProblem, height: int) -> ScaledProblem:
        """Without the padding that no trial of this size class needs."""
        if height >= len(problem.used):
            return problem
        rows = {n: getattr(problem, n)[:height] for n in ("intensities", "used", "row_sizes")}
        max_k = self.layout.bound_on_k(self.group.max_k, height, self.method)
        operator = first_rows(problem.operator, height)
        return with_fields(problem, **rows, operator=operator, max_k=max_k)

    def finish(self, prepared: Prepared, estimate: Estimate, extra: Any) -> Outcome:
        (checked, balanced, _), (truth, snr_db) = prepared, extra
        x = estimate.x * prepared.problem.signal_unit
        may_be_exact = self.layout.tell_noise and self.recipe.outliers is None
        if traits_of(self.method).refines and not (may_be_exact and snr_db is None):
            stays = self.is_dry | (may_be_exact and snr_db == jnp.inf)
            x = refined(prepared, estimate, stays).x * balanced.problem.signal_unit
        residual, _ = residuals_of(checked.data, x, jnp.zeros((), x.real.dtype), len(x))
        if not is_random(self.recipe.ensemble):
            x = checked.symmetries.nearest(checked.data.operator, x, truth)
        error = relative_error(x, truth)
        return Outcome(error, residual, jnp.asarray(estimate.iterations, jnp.int32))

    def solve_if(self, row: tuple[Array, Cell, Outcome]) -> Outcome:
        """One trial's outcome if it belongs to the group, and else the one that it has."""
        (belongs, cell, earlier), method, heights = row, self.method, self.group.heights

        def solve() -> Outcome:
            job = self.load(cell)

            def search(size_class: int) -> Estimate:
                problem = job.prepared.problem
                if size_class == len(heights):  # That of a dry run.
                    estimate = Tried.never(problem).estimate
                else:
                    problem = self.trimmed(problem, heights[size_class])
                    estimate = result_of(method, problem, run(method, problem, job.key))
                # Other details than a contest could differ in shape by class.
                details = estimate.details if restarts(method) else None
                iterations = jnp.asarray(estimate.iterations, jnp.int32)
                return Estimate(problem.to_field(estimate.x), iterations, details)

            size_class = jnp.where(self.is_dry, len(heights), jnp.int32(cell.m > heights[0]))
            return job.finished_by(
                self.finish, method, lambda: switch(size_class, search, len(heights) + 1)
            )

        return cond(belongs, solve, lambda: earlier)

    def on_lanes(self, table: Cell, belongs: Array, height: int, lanes: int) -> Outcome:
        """The outcomes of the trials that belong to the size class of this height."""
        order, count = jnp.argsort(~belongs, stable=True), belongs.sum(dtype=jnp.int32)

        def load(number: Array) -> Job:
            job = self.load(take(table, order[number]))
            own = self.trimmed(job.prepared.problem, height)
            return job._replace(prepared=job.prepared._replace(own=own))

        found = schedule(self.method, load, self.finish, count, len(order), lanes)
        return jax.tree.map(lambda column: column[jnp.cumsum(belongs) - 1], found)
