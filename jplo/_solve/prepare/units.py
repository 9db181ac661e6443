"""Taking the caller's units out, so that no square overflows."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.data import Data
from jplo._foundations.numerics import divide, masked_quantile, unit_of
from jplo._foundations.problem import Measured

_ROBUST_BACKGROUND_QUANTILE = 0.1
"""Outliers may lie below the background, so the least intensity is no guess of it."""
_DIMMEST_DECIBEL_SHARE = 0.01
"""Of the mean intensity. Dimmer rows count no more than that, lest a few decide the fit."""


def without_unit(data: Data, unit: Array, used: Array, **known: Any) -> Measured:
    """The measurements in this unit, with a gain of 1 for the rows that are `used`."""
    values, weight_unit = (
        data.measurements / unit,
        unit_of(data.weights) if data.is_weighted else 1.0,
    )
    noise = (lax.rsqrt(unit) if data.is_poisson else data.noise / unit) / weight_unit**0.5
    weights, shift = used * data.weights / weight_unit, jnp.zeros_like(unit)
    if data.is_decibel:
        # Noise that is stated in dB grows with the intensity. Unstated, it could be of any kind.
        floor = _DIMMEST_DECIBEL_SHARE * divide(weights @ values, weights.sum())
        weights *= jnp.where(data.noise > 0, divide(floor, values + floor) ** 2, 1)
        noise = data.noise / weight_unit**0.5 * jnp.log(10.0) / 10 * floor
    if data.background:
        share = _ROBUST_BACKGROUND_QUANTILE if data.robust else 0
        shift = masked_quantile(lax.stop_gradient(values), used, share)
    return Measured(
        *(values, data.weights, weights, noise, unit**2 if data.is_amplitude else unit, shift),
        gains=used.astype(values.dtype),
        start=data.start,
        brightness=None,
        is_amplitude=data.is_amplitude,
        **known,
    )
