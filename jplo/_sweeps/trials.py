"""A sweep's random problems, drawn on the device."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._compile.cached_jit import CachedJit
from jplo._foundations.arrays import is_traced
from jplo._foundations.batching import one_by_one
from jplo._foundations.metrics import Field, is_complex_field
from jplo._foundations.numerics import abs2, divide, norm
from jplo._foundations.pytree import cast_floats
from jplo._operators.base import Dense, Operator
from jplo._solve.inputs.convert import as_key, check_sparsity, whole_number
from jplo._solve.inputs.seed import Seed
from jplo._sweeps.branches import switch_over
from jplo._sweeps.ensembles import Gaussian, by_row, normal
from jplo._sweeps.layout import Group, Layout
from jplo._sweeps.noise import Noise, poisson_quantile, with_outliers
from jplo._sweeps.problems import OwnProblem, Trial, own_problem, padded, unpadded
from jplo._sweeps.recipe import Recipe, make_recipe
from jplo._sweeps.signals import draw_signal
from jplo._sweeps.threefry import fold_in_and_split, is_threefry, usual_randomness

_GAIN_WITHOUT_NOISE = 1e14


class Cell(NamedTuple):
    """What tells one trial from another. With a leading axis, a table of trials."""

    m: Any
    k: Any
    snr_db: Any
    """Infinite for no noise."""
    trial: Any
    point: Any = 0
    """Which of the stacked keys, recipes and options of its `Setup` it has."""


def _draw_operator(
    key: Array, ensemble: Any, m: Array, group: Group, d: int, is_complex: bool
) -> Operator:
    height, real = group.heights[-1], jax.dtypes.canonicalize_dtype(float)
    if isinstance(ensemble, Gaussian):
        return cast_floats(ensemble.draw(key, height, d, is_complex, needed=m), real)
    if len(group.exact_m) < 2:
        return cast_floats(ensemble.draw(key, height, d, is_complex), real)

    def drawn(m: int, _: int) -> Operator:
        matrix = cast_floats(ensemble.draw(key, m, d, is_complex), real).to_dense()
        return Dense(jnp.pad(matrix, ((0, height - m), (0, 0))))

    return switch_over(drawn, group.exact_m, m)


def _draw_own(
    key: Array, problem: OwnProblem, cell: Cell, group: Group, d: int, is_complex: bool
) -> Trial:
    def drawn(m: int, k: int) -> Trial:
        return padded(problem.draw(key, d, m, k, cell.snr_db, is_complex), group.heights[-1])

    return switch_over(drawn, group.exact_m, cell.m, group.exact_k, cell.k)


def draw(
    key: Array, recipe: Recipe, cell: Cell, group: Group, layout: Layout
) -> tuple[Trial, Array]:
    """One trial padded to its group's height, and any counts for each unit of its intensities.

    Its first m rows count. Call it under `usual_randomness`.
    """
    work = functools.partial(_draw, group=group, d=layout.d, is_complex=layout.is_complex)
    # Other generators draw a whole batch from its first key. On explicit axes, `vmap` would raise.
    is_explicit = any(
        jax.typeof(n).sharding.mesh.explicit_axes for n in (key, *jax.tree.leaves(cell))
    )
    return (work if is_threefry(key) and not is_explicit else one_by_one(work))(key, recipe, cell)


def _draw(
    key: Array, recipe: Recipe, cell: Cell, group: Group, d: int, is_complex: bool
) -> tuple[Trial, Array]:
    numbers = jnp.stack([jnp.asarray(n).astype(jnp.uint32) for n in (cell.m, cell.k, cell.trial)])
    matrix_key, support_key, values_key, noise_key, method_key = fold_in_and_split(key, numbers, 5)
    real = jax.dtypes.canonicalize_dtype(float)
    gain = jnp.full((), _GAIN_WITHOUT_NOISE, real)
    if isinstance(recipe.ensemble, OwnProblem):
        return _draw_own(matrix_key, recipe.ensemble, cell, group, d, is_complex), gain
    operator = _draw_operator(matrix_key, recipe.ensemble, cell.m, group, d, is_complex)
    x = draw_signal(support_key, values_key, recipe.signal, cell.k, d, is_complex)

    counts = jnp.arange(operator.shape[0]) < cell.m
    b = clean = counts * abs2(operator.apply(x))
    deviation = jnp.zeros((), real)
    if cell.snr_db is not None:
        level = jnp.sqrt(b.sum()) if recipe.noise == "amplitude" else norm(b)
        deviation = level / jnp.sqrt(jnp.asarray(cell.m, real)) * 10 ** (-cell.snr_db / 20)
        z = by_row(lambda k: normal(k, (), False), noise_key, len(b)).astype(real)
        if recipe.noise == "poisson":
            gain = jnp.where(deviation > 0, divide(clean.sum() / cell.m, deviation**2), gain)
            b = jnp.where(deviation > 0, poisson_quantile(gain * clean, z) / gain, clean)
        elif recipe.noise == "amplitude":
            noisy = jnp.maximum(jnp.sqrt(clean) + counts * deviation * z, 0) ** 2
            b = jnp.where(deviation > 0, noisy, clean)
        else:
            b = clean + counts * deviation * z
    if recipe.outliers is not None:
        outlier_key = jax.random.fold_in(noise_key, np.uint32(2**32 - 1))  # No row has that number.
        b = with_outliers(outlier_key, b, clean.max(), cell.m, recipe.outliers)
    return Trial(operator, b.astype(real), x, deviation.astype(real), method_key), gain


@CachedJit
@usual_randomness()
def _draw_exactly(seed: Seed, recipe: Recipe, cell: Cell, layout: Layout) -> Trial:
    (m,) = layout.groups[0].heights
    trial, _ = draw(seed.key(), recipe, cell._replace(m=m), layout.groups[0], layout)
    return unpadded(trial, m)._replace(key=Seed.of(trial.key))


def draw_trial(
    key: Array,
    d: int,
    m: int,
    k: Any,
    snr_db: Any = None,
    trial: Any = 0,
    field: Field = "real",
    *,
    ensemble: Any = "gaussian",
    signal: Any = "gaussian",
    noise: Noise = "gaussian",
    outliers: float = 0.0,
    problem: Callable[..., Trial] | None = None,
) -> Trial:
    """Draw again one trial of `sweep(key, ...)`, whatever grid it stood in.

    `k`, `snr_db` and `trial` may be traced, so `vmap` over `trial` draws a batch. Bind any
    keywords of a `problem` with `functools.partial`; with one, k must be concrete.
    """
    d, m = whole_number(d, "d"), whole_number(m, "m")
    if problem is not None or not is_traced(k):
        k = check_sparsity(k, d)
    if not is_traced(trial):
        trial = whole_number(trial, "trial", least=0)
    if snr_db is not None and not is_traced(snr_db):
        snr_db = check_snr(snr_db)
    is_complex, each_k = is_complex_field(field), range(1, d + 1) if is_traced(k) else [k]
    own = None if problem is None else own_problem(problem, {})
    choices = {"ensemble": ensemble, "signal": signal, "noise": noise, "outliers": outliers}
    recipe = make_recipe(d, [m], each_k, is_complex, own, snr_db is None, **choices)
    seed, cell = Seed.of(as_key(key)), Cell(m, k, snr_db, trial)
    group = Group((m,)) if own is None else Group((m,), (m,), exact_k=(k,))
    drawn = _draw_exactly(seed, recipe, cell, Layout(d, is_complex, groups=(group,)))
    return drawn._replace(key=drawn.key.key())


def check_snr(snr_db: Any) -> float:
    """An SNR in dB as a float, with infinity for no noise."""
    try:
        value = math.inf if snr_db is None else float(snr_db)
    except (TypeError, ValueError):
        value = math.nan
    if not value > -math.inf:
        raise ValueError(f"snr_db must be a number, or None for no noise, not {snr_db!r}.")
    return value
