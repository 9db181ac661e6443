"""The one compiled program that solves a table of trials."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import cond, select
from jplo._foundations.metrics import relative_error
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import cast_floats
from jplo._methods.protocol import Estimate, Method
from jplo._methods.traits import seeks_dense, traits_of
from jplo._operators.dense import Dense
from jplo._operators.structure import first_rows
from jplo._solve.batching.devices import deal_out
from jplo._solve.batching.scheduler import Job, SizeClass, schedule
from jplo._solve.fit.last_fit import last_fit
from jplo._solve.inputs.data import Data, Seed
from jplo._solve.judge.report import residuals_of
from jplo._solve.stages import Prepared, end_of_search, prepare
from jplo._sweeps.ensembles import Gaussian, is_random
from jplo._sweeps.layout import Band, Group, Layout
from jplo._sweeps.recipe import Recipe
from jplo._sweeps.threefry import usual_randomness
from jplo._sweeps.trials import Cell, Drawn, draw


class Outcome(NamedTuple):
    """What a sweep keeps of a trial."""

    error: Any
    residual: Any
    iterations: Any


@usual_randomness()
def solve_table(seed: Seed, recipe: Recipe, method: Method, table: Cell, layout: Layout) -> Outcome:
    """Draw and solve each trial of `table`, whose rows rise in m. Rows with m = 0 are skipped.

    The outcomes come as `deal_out` leaves them.
    """
    real = jax.dtypes.canonicalize_dtype(float)
    shared = seed.key(), recipe, cast_floats(method, real)
    work = functools.partial(_solve_share, layout=layout)
    return deal_out(work, jax.lax.stop_gradient(shared), table, layout.devices)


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
    return Data(
        operator=operator,
        measurements=trial.b,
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
        is_poisson=is_poisson,
        robust=recipe.outliers is not None and layout.tell_noise and traits.refines,
        nonnegative=recipe.signal == "nonnegative" and traits.refines,
    )


def _trim(problem: ScaledProblem, height: int, max_k: int) -> ScaledProblem:
    if height >= len(problem.used):
        return problem
    rows = {name: getattr(problem, name)[:height] for name in ("intensities", "used", "row_sizes")}
    operator = first_rows(problem.operator, height)
    return dataclasses.replace(problem, **rows, operator=operator, max_k=max_k)


def _last_fit(prepared: Prepared, estimate: Estimate, is_known_exact: Any) -> Array:
    """x in the caller's units, as `solve` would finish it."""
    (checked, balanced, x, *_), is_final, as_finished, _ = end_of_search(prepared, estimate)
    fitted = cond(
        is_final | is_known_exact,
        lambda: as_finished.fitted,
        lambda: last_fit(checked.data, balanced, x).fitted,
    )
    return fitted.fit.x * balanced.problem.signal_unit


def _solve_share(
    shared: tuple[Array, Recipe, Method], dealt: tuple[Cell, Array], layout: Layout
) -> Outcome:
    table, is_real = dealt
    if len(layout.bands) == 1:
        return _solve_band(shared, table, is_real, layout, layout.bands[0])
    outcome, least_k = None, 0
    for band in layout.bands:
        belongs = is_real & (table.k > least_k) & (table.k <= band.max_k)
        order = jnp.argsort(~belongs, stable=True)
        found = _solve_band(shared, _rows(table, order), belongs[order], layout, band)
        found, least_k = _rows(found, jnp.argsort(order)), band.max_k
        outcome = found if outcome is None else select(belongs, found, outcome)
    assert outcome is not None
    return outcome


def _rows(columns: Any, which: Array) -> Any:
    return jax.tree.map(lambda column: column[which], columns)


def _solve_band(
    shared: tuple[Array, Recipe, Method], table: Cell, is_real: Array, layout: Layout, band: Band
) -> Outcome:
    key, recipe, method = shared
    traits, may_be_exact = traits_of(method), layout.tell_noise and recipe.outliers is None

    def load(number: Array, group: Group) -> Job:
        cell = _rows(table, number)
        drawn = draw(key, recipe, cell, group, layout.d, layout.is_complex)
        prepared = prepare(as_data(drawn, cell, recipe, layout, band.max_k, method), method)
        is_known_exact = None if cell.snr_db is None else may_be_exact & (cell.snr_db == jnp.inf)
        # The true x travels beside the problem, to score the answer. No method is handed it.
        return Job(prepared, drawn.trial.key, (drawn.trial.x, is_known_exact))

    def finish(job: Job, estimate: Estimate) -> Outcome:
        x, (truth, is_known_exact) = estimate.x * job.prepared.problem.signal_unit, job.extra
        if traits.refines and not (table.snr_db is None and may_be_exact):
            x = _last_fit(job.prepared, estimate, is_known_exact is not None and is_known_exact)
        residual, _ = residuals_of(job.prepared.checked.data, x, jnp.zeros((), x.real.dtype))
        nearest = job.prepared.checked.symmetries.nearest(x, truth)
        iterations = jnp.asarray(estimate.iterations, jnp.int32)
        return Outcome(relative_error(nearest, truth), residual, iterations)

    def count_up_to(height: int) -> Array:
        return (is_real & (table.m <= height)).sum(dtype=jnp.int32)

    def size_class(height: int) -> SizeClass:
        max_k = layout.bound_on_k(band.max_k, height, method)
        return SizeClass(count_up_to(height), functools.partial(_trim, height=height, max_k=max_k))

    lanes = min(layout.lanes_each, len(is_real))
    outputs: Any = len(is_real)
    first = count_up_to(0)
    for group in band.groups:
        classes = [size_class(height) for height in group.heights]
        load_one = functools.partial(load, group=group)
        outputs = schedule(method, load_one, finish, first, classes, lanes, outputs)
        first = classes[-1].stop
    return outputs
