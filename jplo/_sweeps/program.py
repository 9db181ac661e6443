"""The one compiled program that solves a table of trials."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._compile.cached_jit import CachedJit
from jplo._foundations.batching import for_each, take
from jplo._foundations.control import unless
from jplo._foundations.data import Data
from jplo._foundations.metrics import relative_error
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import cast_floats, with_fields
from jplo._imaging.auto import for_operator
from jplo._methods.greedy import Greedy
from jplo._methods.policy import policy_of, refines
from jplo._methods.protocol import Estimate, Method, result_of, run
from jplo._operators.base import Dense
from jplo._operators.structure import first_rows
from jplo._solve.answer import residuals_of
from jplo._solve.devices import deal_out
from jplo._solve.driver import find
from jplo._solve.fit.final_fit import Fitted
from jplo._solve.inputs.seed import Seed
from jplo._solve.stages import as_found, as_posed
from jplo._sweeps.ensembles import Gaussian, is_random
from jplo._sweeps.layout import Group, Layout
from jplo._sweeps.recipe import Recipe
from jplo._sweeps.threefry import usual_randomness
from jplo._sweeps.trials import Cell, Trial, draw


class Outcome(NamedTuple):
    """What a sweep keeps of a trial."""

    error: Any
    residual: Any
    iterations: Any


@CachedJit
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
    trial: Trial,
    gain: Array,
    cell: Cell,
    recipe: Recipe,
    layout: Layout,
    max_k: int,
    method: Method,
) -> Data:
    """What the method is told of a trial."""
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
        weights=counts.astype(trial.b.dtype) * (gain if is_poisson else 1),
        k=jnp.int32(jnp.minimum(cell.k, cell.m) if layout.tell_k else max_k),
        noise=trial.noise * (layout.tell_noise and not is_poisson),
        noise_is_given=jnp.array(layout.tell_noise),
        start=None,
        max_k=max_k,
        is_complex=layout.is_complex,
        is_weighted=is_poisson,
        seeks_k=not layout.tell_k,
        may_be_dense=not layout.tell_k and layout.d >= policy_of(method).dense_from,
        is_random=is_random(recipe.ensemble),
        is_amplitude=is_amplitude,
        is_poisson=is_poisson,
        robust=recipe.outliers is not None and layout.tell_noise and refines(method),
        nonnegative=recipe.signal == "nonnegative" and refines(method),
    )


def _solve_share(
    shared: tuple[Array, Recipe, Method, Array], dealt: tuple[Cell, Array], layout: Layout
) -> Outcome:
    table, remains = dealt[0], dealt[1] & (dealt[0].m > 0)
    is_dry = shared[3] > 0
    remains = jnp.where(is_dry, _spread_among(remains, shared[3]), remains)
    zeros = jnp.zeros(len(remains))
    outcome = Outcome(zeros, zeros, zeros.astype(jnp.int32))
    for group in layout.groups:
        belongs = remains & (table.k <= group.max_k) & (table.m <= group.heights[-1])
        trials = _Trials(*shared[:3], layout, group, is_dry)
        solve = functools.partial(trials.solve_if, (belongs, table, outcome))
        outcome, remains = for_each(solve, len(remains), layout.lanes_each), remains & ~belongs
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

    def solve_if(self, rows: tuple[Array, Cell, Outcome], number: Array) -> Outcome:
        """One trial's outcome if it belongs to the group, and else the one that it has."""
        belongs, cell, earlier = take(rows, number)
        # Beside a lane that does belong it runs all the same, so it gets nothing to find.
        return unless(~belongs, earlier, lambda: self.solve(cell._replace(m=belongs * cell.m)))

    def solve(self, cell: Cell) -> Outcome:
        key, recipe, method, layout, group, _ = self
        trial, gain = draw(key, recipe, cell, group, layout)
        data = as_data(trial, gain, cell, recipe, layout, group.max_k, method)

        def score(problem: ScaledProblem, fitted: Fitted) -> Outcome:
            # The true x is only used here, to score the answer. No method is handed it.
            x, truth = fitted.fit.x * problem.signal_unit, trial.x
            if not is_random(recipe.ensemble):
                x = problem.measured.symmetries.nearest(data.operator, x, truth)
            return Outcome(
                relative_error(x, truth), residuals_of(problem, fitted.fit)[0], fitted.iterations
            )

        search = functools.partial(self.search, cell)
        return find(data, for_operator(method, data), Seed.of(trial.key), score, search)

    def search(
        self, cell: Cell, problem: ScaledProblem, data: Data | None, method: Method, seed: Seed
    ) -> Fitted:
        """The stage of that name, on the first size class that holds the trial."""
        method, own = as_posed(problem, data, method)
        heights = self.group.heights[-1:] if isinstance(method, Greedy) else self.group.heights

        @functools.partial(jax.jit, static_argnums=0)
        def solved(height: int, is_own: Array) -> Estimate:
            trimmed = self.trimmed(with_fields(own, intensities=is_own * own.intensities), height)
            x, iterations, details = result_of(method, trimmed, run(method, trimmed, seed.key()))
            # Other details than a contest could differ in shape by class.
            details = details if policy_of(method).restarts else None
            return Estimate(problem.to_field(x), jnp.asarray(iterations, jnp.int32), details)

        estimate = jax.tree.map(jnp.zeros_like, solved.eval_shape(heights[0], self.is_dry))
        for lower, height in itertools.pairwise((0, *heights)):
            is_own = ~self.is_dry & (lower < cell.m) & (cell.m <= height)
            estimate = unless(~is_own, estimate, functools.partial(solved, height, is_own))
        found = as_found(problem, method, estimate)
        # Data that are known to be clean need no final fit, and a dry run makes none.
        is_told = self.layout.tell_noise and self.recipe.outliers is None
        if is_told and cell.snr_db is None:
            return found._replace(is_final=np.True_)
        return found._replace(
            is_final=found.is_final | self.is_dry | (is_told and cell.snr_db == jnp.inf)
        )

    def trimmed(self, problem: ScaledProblem, height: int) -> ScaledProblem:
        """Without the padding that no trial of this size class needs."""
        if height >= len(problem.used):
            return problem
        rows = {n: getattr(problem, n)[:height] for n in ("intensities", "used", "row_sizes")}
        max_k = self.layout.bound_on_k(self.group.max_k, height, self.method)
        operator = first_rows(problem.operator, height)
        return with_fields(problem, **rows, operator=operator, max_k=max_k)
