"""From the caller's units to a well-conditioned `Problem`."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.control import unless
from jplo._foundations.data import Data
from jplo._foundations.metrics import largest_sought_sparsity
from jplo._foundations.numerics import (
    divide,
    finite_part,
    fix_phase,
    masked_quantile,
    sqrt,
    unit_of,
)
from jplo._foundations.problem import Measured, ScaledProblem
from jplo._foundations.pytree import cast_floats, with_fields
from jplo._operators.base import Dense, Operator
from jplo._operators.blocked import Blocked, Survey, survey_of
from jplo._operators.structure import Scaled, column_power, row_power, scaled, symmetries_of
from jplo._solve.prepare.balance import evened_out, trust_in
from jplo._solve.prepare.check import check
from jplo._solve.prepare.units import without_unit

_OUTLIER_QUANTILE = 0.7
_OUTLIER_CAP = 12.0
"""The robust search sees no intensity above this multiple of that quantile."""
_NOISE_DISCOUNT = 4.0
"""Higher lets a noisy row count less in the search, which then has less to go on."""
_AS_SURVEYED_WITHIN = 0.1
"""The mean change of the rows' weights up to which a survey's sums are not made again."""
_AS_GIVEN = (
    *("noise_is_given", "max_k", "is_complex", "robust", "is_random", "resolution"),
    *("nonnegative", "support", "seeks_k", "may_be_dense", "is_decibel", "is_poisson"),
)


def rescale(given: Data, scaling: str, may_block: bool = True) -> ScaledProblem:
    """The problem that a method sees. `scaling` is "balanced", "units" or "none".

    Unless it `may_block`, a large matrix is copied, so that the problem can be differentiated.
    """
    (data, is_valid, probed), dtype = check(given, may_block), given.precision
    (height, d), A_unit, b_unit = data.operator.shape, jnp.ones((), dtype), jnp.ones((), dtype)
    if scaling != "none":
        A_unit, b_unit = unit_of(probed), unit_of(data.measurements)
    A = scaled(data.operator, jnp.ones(height, dtype) / A_unit, jnp.ones(d, dtype))
    light = jnp.maximum(data.measurements / b_unit, 0) ** (1 + data.is_amplitude)
    survey = survey_of(A, light)
    used = is_valid & (data.weights > 0) & (survey.energies > 0)
    symmetries = jax.tree.map(finite_part, cast_floats(symmetries_of(given.operator), dtype))
    measured = without_unit(data, b_unit, used, is_valid=is_valid, symmetries=symmetries)

    # `rows` and `columns` are squared scales, and `shares` tells how much each row counts.
    rows, shares, columns, brightness = measured.gains, measured.gains, jnp.ones(d, dtype), None
    if scaling == "balanced":
        rows, shares = evened_out(A, shares, survey, probed / A_unit)
    elif scaling == "units":
        rows *= divide(shares.sum() * d, survey.energies @ shares)
    m, b = jnp.round(shares.sum()), _for_search(measured.intensities, rows, used, data.robust)
    if scaling == "balanced" and (data.is_weighted or data.is_decibel):
        shares *= trust_in(measured.weights, rows)
    positive = jnp.maximum(b, 0)
    expected = divide(divide(shares @ positive, divide(shares, rows).sum()), rows)
    deviations = sqrt(_noise_variances(data, measured, expected))
    if scaling == "balanced":
        # Evening out a weak row would blow up its noise, so it stays as weak as that requires.
        shares /= 1 + _NOISE_DISCOUNT * divide(deviations, expected) ** 2
        shares *= divide(m, shares.sum())
        power, brightness = _column_sums(A, survey, shares * rows, rows * positive)
        columns = divide(m, power)

    mean = divide((shares * rows) @ positive, m)
    level = jnp.ones_like(mean) if scaling == "none" else jnp.where(mean > 0, mean, 1)
    gains = shares * rows / level
    mean_gain = divide(gains.sum(), used.sum(dtype=dtype))
    signal_unit = sqrt(columns * level) * (jnp.sqrt(measured.unit) / A_unit)
    start = None if data.start is None else fix_phase(divide(data.start, signal_unit))
    most = largest_sought_sparsity(m.astype(jnp.int32), d, data.is_complex, data.may_be_dense)
    return ScaledProblem(
        operator=scaled(A, sqrt(shares * rows), sqrt(columns)),
        intensities=gains * b,
        used=used,
        m=m,
        k=jnp.minimum(data.k, most) if data.seeks_k else data.k,
        k_is_given=jnp.array(not data.seeks_k),
        noise_norm=sqrt(((gains * deviations) ** 2).sum()),
        start=None if start is None else start + 0j if data.is_complex else start.real,
        row_sizes=sqrt(shares),
        signal_unit=signal_unit,
        intensity_unit=divide(measured.unit, mean_gain),
        background_shape=divide(gains, mean_gain) if data.background else None,
        measured=with_fields(measured, gains=gains, brightness=brightness),
        pinned=None if data.pinned is None else divide(data.pinned, signal_unit[-1]),
        **{name: getattr(data, name) for name in _AS_GIVEN},
    )


def following(problem: ScaledProblem, given: Data) -> ScaledProblem:
    """A balanced problem again, as a function of the caller's data that is cheap to differentiate.

    Only the scales of the rows follow the data, since the noise models refer to them.
    """
    (data, _, probed), known = check(given), problem.measured
    ones, A_unit = jnp.ones_like(known.gains), unit_of(probed)
    measured = without_unit(
        data,
        unit_of(data.measurements),
        problem.used,
        is_valid=known.is_valid,
        symmetries=known.symmetries,
    )
    if isinstance(A := data.operator, Blocked):
        # In reverse, each block would add up a whole matrix, and a row's NaN would reach x.
        A = Scaled(Dense(finite_part(A.matrix)), A.rows, A.columns)
    A = scaled(A, ones / A_unit, jnp.ones_like(problem.signal_unit))
    columns = problem.signal_unit * (A_unit / jnp.sqrt(known.unit))
    gains = known.gains * _ratio(row_power(A, columns**2))
    gains *= _ratio(gains @ jnp.maximum(measured.intensities, 0))
    measured, mean_gain = (
        with_fields(measured, gains=gains),
        divide(known.unit, problem.intensity_unit),
    )
    return with_fields(
        problem,
        # With its scales kept apart, an A that a batch shares is not copied for each problem.
        operator=Scaled(A, sqrt(gains), columns),
        intensities=measured.intensities,
        background_shape=divide(gains, mean_gain) if data.background else None,
        measured=measured,
    )


def _ratio(size: Array) -> Array:
    """1, with the derivative that undoes a change of this size."""
    return 1 - divide(size - lax.stop_gradient(size), size)


def _for_search(b: Array, rows: Array, used: Array, robust: bool) -> Array:
    """The intensities, with a cap if some may be outliers."""
    if not robust:
        return b
    typical = masked_quantile(rows * b, used, _OUTLIER_QUANTILE)
    return jnp.minimum(b, divide(_OUTLIER_CAP * typical, rows))


def _noise_variances(data: Data, measured: Measured, expected: Array) -> Array:
    """Of each intensity, where x would give it `expected` if it favoured no row.

    If the noise is not given, negative intensities hint at its size.
    """
    b, weights, noise = measured.intensities, measured.weights, measured.noise
    if data.is_poisson or data.is_amplitude:
        return divide((1 if data.is_poisson else 4) * noise**2 * expected, weights)
    is_negative = (b < 0) & (not data.robust)
    guess = divide((is_negative * weights * b**2).sum(), is_negative.sum(dtype=b.dtype))
    return divide(jnp.where(data.noise_is_given, noise**2, guess), weights)


def _column_sums(
    A: Operator, survey: Survey, weights: Array, light: Array
) -> tuple[Array, Array | None]:
    """The columns' powers under rows so weighted; and for a large matrix, their brightness."""
    if survey.power is None:
        return column_power(A, weights), None
    say = (weights > 0) + light * divide((weights > 0).sum(), light.sum())
    change = divide(say @ jnp.abs(weights * survey.energies / A.shape[1] - 1), say.sum())
    power, brightness = unless(
        change < _AS_SURVEYED_WITHIN,
        jnp.asarray(survey[1:]),
        lambda: column_power(A, jnp.stack([weights, weights * light])),
    )
    return power, divide(brightness, power)
