"""How one trial of a sweep is drawn, solved and scored, inside the program."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._foundations.control import unless
from jplo._foundations.data import Data
from jplo._foundations.metrics import relative_error
from jplo._foundations.numerics import norm
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import with_fields
from jplo._foundations.solution import Solution
from jplo._imaging.auto import for_operator
from jplo._methods.greedy import Greedy
from jplo._methods.policy import policy_of, refines
from jplo._methods.protocol import Estimate, Method, result_of, run
from jplo._operators.base import Dense
from jplo._operators.structure import first_rows
from jplo._solve import stages
from jplo._solve.answer import residuals_of
from jplo._solve.driver import find, judged
from jplo._solve.fit.final_fit import Fitted
from jplo._solve.inputs.seed import Seed
from jplo._sweeps.ensembles import Gaussian, is_random
from jplo._sweeps.layout import Group, Layout
from jplo._sweeps.problems import OwnProblem, Trial
from jplo._sweeps.recipe import Recipe
from jplo._sweeps.setup import Setup
from jplo._sweeps.trials import Cell, draw


class Outcome(NamedTuple):
    """What a sweep keeps of a trial."""

    error: Any
    residual: Any
    iterations: Any
    metrics: Any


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
    tells_noise = layout.tell_noise and trial.noise is not None
    return Data(
        operator=operator,
        measurements=jnp.sqrt(trial.b) if is_amplitude else trial.b,
        weights=counts.astype(trial.b.dtype) * (gain if is_poisson else 1),
        k=jnp.int32(jnp.minimum(cell.k, cell.m) if layout.tell_k else max_k),
        noise=trial.noise if tells_noise and not is_poisson else jnp.zeros((), trial.b.dtype),
        noise_is_given=jnp.array(tells_noise),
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


def solve_trial(
    setup: Setup,
    cell: Cell,
    layout: Layout,
    group: Group,
    is_dry: Any,
    measure: Callable[[Trial, Solution], Any] | None,
) -> Outcome:
    """One trial. If it `is_dry`, it is drawn, rescaled and scored, but not solved."""
    recipe, method = setup.recipe, setup.method
    trial, gain = draw(setup.seed.key(), recipe, cell, group, layout)
    data = as_data(trial, gain, cell, recipe, layout, group.max_k, method)
    method = for_operator(method, data)

    def final_fit(problem: ScaledProblem, found: Fitted) -> Fitted:
        """Data that are known to be clean need none."""
        fit = functools.partial(stages.final_fit, problem, found)
        if data.robust or not layout.tell_noise or isinstance(recipe.ensemble, OwnProblem):
            return fit()
        return found if cell.snr_db is None else unless(cell.snr_db == jnp.inf, found, fit)

    def score(problem: ScaledProblem, fitted: Fitted) -> Outcome:
        # The true x is only used here, to score the answer. No method is handed it.
        x, truth = fitted.fit.x * problem.signal_unit, trial.x
        if truth.ndim == 2:
            whole = truth @ truth.conj().T
            error = norm(getattr(fitted.details, "X", jnp.outer(x, x.conj())) - whole) / norm(whole)
        elif is_random(recipe.ensemble):
            error = relative_error(x, truth)
        else:
            nearest = problem.measured.symmetries.nearest(data.operator, x, truth)
            error = relative_error(nearest, truth)
        metrics = measure(trial, judged(problem, data, method, fitted)[0]) if measure else {}
        return Outcome(error, residuals_of(problem, fitted.fit)[0], fitted.iterations, metrics)

    has_details = measure is not None or trial.x.ndim == 2
    search = functools.partial(_search, cell.m, layout, group, is_dry, has_details)
    return find(data, method, Seed.of(trial.key), score, search, final_fit)


def _search(
    m: Array,
    layout: Layout,
    group: Group,
    is_dry: Array,
    has_details: bool,
    problem: ScaledProblem,
    data: Data | None,
    method: Method,
    seed: Seed,
) -> Fitted:
    """The stage of that name, on the first size class that holds the trial."""
    method, own = stages.as_posed(problem, data, method)
    heights = group.heights[-1:] if isinstance(method, Greedy) else group.heights
    has_details |= policy_of(method).restarts

    def solved(height: int, is_own: Array) -> Estimate:
        max_k = layout.bound_on_k(group.max_k, height, method)
        return _solved(own, method, seed, is_own, height, max_k, has_details)

    shapes = [jax.eval_shape(functools.partial(solved, height), is_dry) for height in heights]
    estimate = blank = jax.tree.map(_zeros_to_hold, *shapes)
    for lower, height in itertools.pairwise((0, *heights)):
        is_own = ~is_dry & (lower < m) & (m <= height)

        def more(height: int = height, is_own: Array = is_own) -> Estimate:
            return jax.tree.map(_padded_like, solved(height, is_own), blank)

        estimate = unless(~is_own, estimate, more)
    found = stages.as_found(problem, method, estimate)
    return found._replace(is_final=found.is_final | is_dry)


def _zeros_to_hold(*arrays: Any) -> Array:
    return jnp.zeros_like(max(arrays, key=lambda array: array.size))


def _padded_like(array: Array, like: Array) -> Array:
    """A detail of a smaller size class. Indices are padded with −1, which marks an empty slot."""
    if array.shape == like.shape:
        return array
    widths = [(0, more) for more in np.subtract(like.shape, array.shape)]
    return jnp.pad(array, widths, constant_values=-(array.dtype.kind == "i"))


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _solved(
    problem: ScaledProblem,
    method: Method,
    seed: Seed,
    is_own: Array,
    height: int,
    max_k: int,
    has_details: bool,
) -> Estimate:
    """Without the padding that no trial of this size class needs."""
    problem = with_fields(problem, intensities=is_own * problem.intensities)
    if height < len(problem.used):
        rows = {n: getattr(problem, n)[:height] for n in ("intensities", "used", "row_sizes")}
        operator = first_rows(problem.operator, height)
        problem = with_fields(problem, **rows, operator=operator, max_k=max_k)
    x, iterations, details = result_of(method, problem, run(method, problem, seed.key()))
    details = details if has_details else None
    return Estimate(problem.to_field(x), jnp.asarray(iterations, jnp.int32), details)
