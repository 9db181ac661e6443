"""Taking the caller's units out, so that no square overflows, and b holds intensities."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.hashing import fixed_probes
from jplo._foundations.numerics import divide, masked_quantile, unit_of
from jplo._operators.base import Operator
from jplo._operators.blocked import Blocked, Survey, survey_of
from jplo._operators.dense import Dense
from jplo._operators.structure import row_power, scaled
from jplo._solve.prepare.check import Checked

_ROBUST_BACKGROUND_QUANTILE = 0.1
"""Outliers may lie below the background, so the least intensity is no guess of it."""
_DIMMEST_DECIBEL_SHARE = 0.01
"""Of the mean intensity. Dimmer rows count no more than that, lest a few decide the fit."""


class Unitless(NamedTuple):
    """A problem whose largest entries, in A, b and the weights, are about 1."""

    operator: Operator
    operator_unit: Array
    energies: Array
    """Of the operator's rows."""
    used: Array
    weights: Array
    intensities: Array
    """Less `shift`."""
    unit: Array
    """Of the intensities."""
    noise: Array
    """The stated noise of a row of weight 1."""
    shift: Array
    """The first guess of the background."""
    survey: Survey | None
    probed: Array | None
    """Both are of a large matrix."""


def _operator_unit(operator: Operator, probed: Array | None, dtype: jnp.dtype) -> Array:
    if probed is not None:
        return unit_of(probed)
    if isinstance(operator, Dense):
        return unit_of(operator.matrix)
    return unit_of(operator.apply(fixed_probes(1, operator.shape[1], dtype)[0]))


def _noise_of_decibels(b: Array, weights: Array, decibels: Array) -> tuple[Array, Array]:
    """Noise that is stated in dB grows with the intensity. Unstated, it could be of any kind."""
    floor = _DIMMEST_DECIBEL_SHARE * divide(weights @ b, weights.sum())
    weights *= jnp.where(decibels > 0, divide(floor, b + floor) ** 2, 1)
    return weights, decibels * jnp.log(10.0) / 10 * floor


def without_units(checked: Checked, keeps_units: bool) -> Unitless:
    """The data in units of their largest values, or with `keeps_units` as they are."""
    data, probed = checked.data, checked.probed
    (height, d), dtype = data.operator.shape, data.precision
    operator_unit = unit = jnp.ones((), dtype)
    if not keeps_units:
        operator_unit = _operator_unit(data.operator, probed, dtype)
        unit = unit_of(data.measurements)
    operator = scaled(data.operator, jnp.ones(height, dtype) / operator_unit, jnp.ones(d, dtype))
    survey = None
    if isinstance(operator, Blocked) and probed is not None:
        light = jnp.maximum(data.measurements / unit, 0) ** (1 + data.is_amplitude)
        survey, probed = survey_of(operator, lax.stop_gradient(light)), probed / operator_unit
    energies = row_power(operator, jnp.ones(d, dtype)) if survey is None else survey.energies
    used, weight_unit = (data.weights > 0) & (energies > 0), unit_of(data.weights)

    b = used * data.measurements / unit
    noise = (lax.rsqrt(unit) if data.is_poisson else data.noise / unit) / jnp.sqrt(weight_unit)
    weights = used * data.weights / weight_unit
    if data.is_decibel:
        weights, noise = _noise_of_decibels(b, weights, data.noise / jnp.sqrt(weight_unit))
    if data.is_amplitude:
        b, unit = jnp.maximum(b, 0) ** 2, unit**2
    shift = jnp.zeros((), dtype)
    if data.background:
        share = _ROBUST_BACKGROUND_QUANTILE if data.robust else 0
        shift = masked_quantile(lax.stop_gradient(b), used, share)
        b = used * (b - shift)
    return Unitless(
        operator, operator_unit, energies, used, weights, b, unit, noise, shift, survey, probed
    )
