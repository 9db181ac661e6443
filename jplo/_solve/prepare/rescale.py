"""The second stage: from the caller's units to a well-conditioned `Problem`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.control import unless
from jplo._foundations.metrics import largest_sought_sparsity
from jplo._foundations.numerics import divide, fix_phase, masked_quantile, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._operators.base import Operator
from jplo._operators.structure import column_power, scaled
from jplo._solve.inputs.data import Data
from jplo._solve.prepare.balance import Balance, evened_out, one_factor
from jplo._solve.prepare.check import Checked
from jplo._solve.prepare.units import Unitless, without_units


class _Tuning(NamedTuple):
    outlier_quantile: float = 0.7
    outlier_cap: float = 12.0
    """The robust search sees no intensity above this multiple of that quantile."""
    noise_discount: float = 4.0
    """Higher lets a noisy row count less in the search, which then has less to go on."""
    as_surveyed_within: float = 0.1
    """The mean change of the rows' weights up to which a survey's sums are not made again."""


_TUNING = _Tuning()


class Rescaled(NamedTuple):
    """A problem, and what the final fit needs to weigh its rows as the caller's noise does."""

    problem: ScaledProblem
    intensities: Array
    """As the problem's, but with outliers left as they are."""
    gains: Array
    """What each intensity was multiplied by, after division by `unit`."""
    unit: Array
    weights: Array
    """The caller's, over the largest."""
    noise: Array
    """The stated noise of a row of that largest weight, where the largest measurement is 1."""
    shift: Array
    """The first guess of the background, over `unit`, which was subtracted."""
    brightness: Array | None = None
    """Of a large matrix, Σ_j b_j·|A_jl|² in any unit, which came with its columns' powers."""


def rescale(checked: Checked, scaling: str, scale: Callable[..., Operator] = scaled) -> Rescaled:
    """The problem that a method sees. `scaling` is "balanced", "units" or "none".

    `scale` puts the scales of the rows and columns on A.
    """
    keeps_units, evens_out = scaling == "none", scaling == "balanced"
    data, unitless, brightness = checked.data, without_units(checked, keeps_units), None
    balance = evened_out(unitless) if evens_out else one_factor(unitless, keeps_units)
    positive = _capped(unitless, balance) if data.robust else jnp.maximum(unitless.intensities, 0)
    expected = _expected(balance, positive)
    deviations = sqrt(_noise_variances(data, unitless, expected))
    if evens_out:
        balance = _discount_noisy_rows(balance, divide(deviations, expected))
        power, brightness = _column_sums(unitless, balance, positive)
        balance = balance._replace(columns=divide(balance.m, power))
        brightness = None if brightness is None else divide(brightness, power)
    mean = divide((balance.shares * balance.rows) @ positive, balance.m)
    level = jnp.ones_like(mean) if keeps_units else jnp.where(mean > 0, mean, 1)
    operator = scale(unitless.operator, sqrt(balance.shares * balance.rows), sqrt(balance.columns))
    balanced = unitless._replace(operator=operator)
    rescaled = _assemble(data, balanced, balance, level, positive, deviations)
    return rescaled._replace(brightness=brightness)


def _capped(unitless: Unitless, balance: Balance) -> Array:
    b = unitless.intensities
    typical = masked_quantile(balance.rows * b, unitless.used, _TUNING.outlier_quantile)
    return jnp.minimum(jnp.maximum(b, 0), divide(_TUNING.outlier_cap * typical, balance.rows))


def _expected(balance: Balance, positive: Array) -> Array:
    """Each row's intensity, if x favoured none."""
    per_energy = divide(balance.shares @ positive, divide(balance.shares, balance.rows).sum())
    return divide(per_energy, balance.rows)


def _noise_variances(data: Data, unitless: Unitless, expected: Array) -> Array:
    """Of each intensity. If the noise is not given, negative intensities hint at its size."""
    b, weights, noise = unitless.intensities, unitless.weights, unitless.noise
    if data.is_poisson or data.is_amplitude:
        return divide((1 if data.is_poisson else 4) * noise**2 * expected, weights)
    is_negative = (b < 0) & (not data.robust)
    guess = divide((is_negative * weights * b**2).sum(), is_negative.sum(dtype=b.dtype))
    return divide(jnp.where(data.noise_is_given, noise**2, guess), weights)


def _discount_noisy_rows(balance: Balance, relative_noise: Array) -> Balance:
    """Evening out a weak row would blow up its noise, so it stays as weak as that requires."""
    shares = balance.shares / (1 + _TUNING.noise_discount * relative_noise**2)
    return balance._replace(shares=shares * divide(balance.m, shares.sum()))


def _column_sums(unitless: Unitless, balance: Balance, b: Array) -> tuple[Array, Array | None]:
    """The columns' powers under these rows; and for a large matrix, their brightness."""
    operator, survey, weights = unitless.operator, unitless.survey, balance.shares * balance.rows
    if survey is None:
        return column_power(operator, weights), None
    light = balance.rows * b
    say = unitless.used + light * divide(balance.m, light.sum())
    change = divide(say @ jnp.abs(weights * unitless.energies / operator.shape[1] - 1), say.sum())
    # The answer does not depend on the columns' scales, so they need no derivative.
    operator, weights, sums = lax.stop_gradient(
        (operator, jnp.stack([weights, weights * light]), jnp.stack(survey[1:]))
    )
    is_alike = change < _TUNING.as_surveyed_within
    power, brightness = unless(is_alike, sums, lambda: column_power(operator, weights))
    return power, brightness


def _assemble(
    data: Data, unitless: Unitless, balance: Balance, level: Array, positive: Array, noise: Array
) -> Rescaled:
    b, gains = unitless.intensities, balance.shares * balance.rows / level
    mean_gain = divide(gains.sum(), unitless.used.sum(dtype=gains.dtype))
    signal_unit = sqrt(balance.columns * level) * (jnp.sqrt(unitless.unit) / unitless.operator_unit)
    start = None if data.start is None else fix_phase(divide(data.start, signal_unit))
    if start is not None:
        start = start + 0j if data.is_complex else start.real
    d = data.operator.shape[1]
    most = largest_sought_sparsity(
        balance.m.astype(jnp.int32), d, data.is_complex, data.may_be_dense
    )
    problem = ScaledProblem(
        operator=unitless.operator,
        intensities=gains * (jnp.minimum(positive, b) if data.robust else b),
        used=unitless.used,
        m=balance.m,
        k=jnp.where(data.k_is_given, data.k, jnp.minimum(data.k, most)),
        k_is_given=data.k_is_given,
        noise_norm=sqrt(((gains * noise) ** 2).sum()),
        noise_is_given=data.noise_is_given,
        start=start,
        max_k=data.max_k,
        is_complex=data.is_complex,
        row_sizes=sqrt(balance.shares),
        signal_unit=signal_unit,
        intensity_unit=divide(unitless.unit, mean_gain),
        background_shape=divide(gains, mean_gain) if data.background else None,
        robust=data.robust,
        is_random=data.is_random,
        resolution=data.resolution,
        nonnegative=data.nonnegative,
        support=data.support,
        seeks_k=data.seeks_k,
        may_be_dense=data.may_be_dense,
    )
    return Rescaled(
        problem, gains * b, gains, unitless.unit, unitless.weights, unitless.noise, unitless.shift
    )
