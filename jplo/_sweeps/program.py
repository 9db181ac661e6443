"""The one compiled program that solves a table of trials."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import cond
from jplo._foundations.metrics import largest_sought_sparsity, relative_error
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import cast_floats
from jplo._methods.protocol import Estimate, Method, Traits, traits_of
from jplo._operators.structure import first_rows
from jplo._solve.data import Data, Seed
from jplo._solve.last_fit import last_fit
from jplo._solve.report import residuals_of
from jplo._solve.stages import Prepared, end_of_search, prepare
from jplo._sweeps.devices import deal_out
from jplo._sweeps.ensembles import Ensemble, Gaussian
from jplo._sweeps.lanes import default_lanes
from jplo._sweeps.layout import Group, Layout
from jplo._sweeps.scheduler import Job, SizeClass, schedule
from jplo._sweeps.trials import Cell, Trial, draw


class Outcome(NamedTuple):
    """What a sweep keeps of a trial."""

    error: Any
    residual: Any
    iterations: Any


def solve_table(
    seed: Seed, ensemble: Ensemble, method: Method, table: Cell, layout: Layout
) -> Outcome:
    """Draw and solve each trial of `table`, whose rows rise in m. Rows with m = 0 are skipped."""
    real = jax.dtypes.canonicalize_dtype(float)
    shared = seed.key(), ensemble, cast_floats(method, real)
    work = functools.partial(_solve_share, layout=layout)
    return deal_out(work, jax.lax.stop_gradient(shared), table, layout.devices)


def _max_k(layout: Layout, height: int, may_be_dense: bool) -> int:
    if layout.tell_k:
        return min(layout.max_k, height)
    return largest_sought_sparsity(height, layout.d, layout.is_complex, may_be_dense)


def _as_data(trial: Trial, cell: Cell, ensemble: Ensemble, layout: Layout, traits: Traits) -> Data:
    """What the method is told of a trial."""
    may_be_dense = not layout.tell_k and traits.may_be_dense(layout.d)
    max_k = _max_k(layout, len(trial.b), may_be_dense)
    return Data(
        operator=trial.A,
        measurements=trial.b,
        weights=(jnp.arange(len(trial.b)) < cell.m).astype(trial.b.dtype),
        k=jnp.minimum(cell.k, cell.m) if layout.tell_k else jnp.int32(max_k),
        k_is_given=jnp.array(layout.tell_k),
        noise=trial.noise * layout.tell_noise,
        noise_is_given=jnp.array(layout.tell_noise),
        start=None,
        max_k=max_k,
        is_complex=layout.is_complex,
        seeks_k=not layout.tell_k,
        may_be_dense=may_be_dense,
        is_zero_mean=isinstance(ensemble, Gaussian),
    )


def _trim(problem: ScaledProblem, height: int, layout: Layout) -> ScaledProblem:
    if height >= len(problem.used):
        return problem
    rows = {name: getattr(problem, name)[:height] for name in ("intensities", "used", "row_sizes")}
    operator = first_rows(problem.operator, height)
    return dataclasses.replace(
        problem, **rows, operator=operator, max_k=_max_k(layout, height, problem.may_be_dense)
    )


def _last_fit(prepared: Prepared, estimate: Estimate) -> Array:
    """x in the caller's units, as `solve` would finish it."""
    (checked, balanced, x, *_), is_final, as_finished, _ = end_of_search(prepared, estimate)
    fitted = cond(
        is_final, lambda: as_finished.fitted, lambda: last_fit(checked.data, balanced, x).fitted
    )
    return fitted.fit.x * balanced.problem.signal_unit


def _solve_share(
    shared: tuple[Array, Ensemble, Method], dealt: tuple[Cell, Array], layout: Layout
) -> Outcome:
    (key, ensemble, method), (table, is_real) = shared, dealt
    traits, is_known_exact = traits_of(method), table.snr_db is None and layout.tell_noise

    def load(number: Array, group: Group) -> Job:
        cell = jax.tree.map(lambda column: column[number], table)
        trial = draw(key, ensemble, cell, group, layout.d, layout.is_complex)
        # The true x travels beside the problem, to score the answer. No method is handed it.
        return Job(
            prepare(_as_data(trial, cell, ensemble, layout, traits), traits), trial.key, trial.x
        )

    def finish(job: Job, estimate: Estimate) -> Outcome:
        x = estimate.x * job.prepared.problem.signal_unit
        if traits.refines and not is_known_exact:
            x = _last_fit(job.prepared, estimate)
        residual, _ = residuals_of(job.prepared.checked.data, x, jnp.zeros((), x.real.dtype))
        nearest = job.prepared.checked.symmetries.nearest(x, job.extra)
        iterations = jnp.asarray(estimate.iterations, jnp.int32)
        return Outcome(relative_error(nearest, job.extra), residual, iterations)

    def lanes_for(problem: ScaledProblem) -> int:
        return min(layout.lanes or default_lanes(traits, problem, layout.devices[0]), len(is_real))

    def count_up_to(height: int) -> Array:
        return (is_real & (table.m <= height)).sum(dtype=jnp.int32)

    outputs: Any = len(is_real)
    first = count_up_to(0)
    for group in layout.groups:
        classes = [
            SizeClass(count_up_to(height), functools.partial(_trim, height=height, layout=layout))
            for height in group.heights
        ]
        load_one = functools.partial(load, group=group)
        outputs = schedule(method, load_one, finish, first, classes, lanes_for, outputs)
        first = classes[-1].stop
    return outputs
