"""From the caller's units to a well-conditioned `Problem`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._foundations.control import fori_loop
from jplo._foundations.metrics import largest_unique_sparsity
from jplo._foundations.numerics import abs2, divide, fix_phase, masked_quantile, sqrt, unit_of
from jplo._foundations.operators import Dense, Operator
from jplo._foundations.problem import Problem
from jplo._solve.data import Data


class Rescaled(NamedTuple):
    """A problem, and what the last fit needs to weigh its rows as the caller's noise does."""

    problem: Problem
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


def _probes(d: int, dtype: np.dtype) -> Array:
    return jnp.asarray(np.random.default_rng(0).standard_normal((2, d)), dtype)


def _multiplicity(operator: Operator, columns: Array, used: Array) -> Array:
    """How often each row occurs, up to a factor. Equal rows treat two probes in equal ratio."""
    if not isinstance(operator, Dense):
        return jnp.ones(len(used), columns.dtype)
    first, second = abs2(operator.apply(_probes(len(columns), columns.dtype) * sqrt(columns)))
    signature = lax.stop_gradient(jnp.where(used, divide(first, first + second), 2))
    tolerance = 30 * jnp.finfo(columns.dtype).eps
    if len(used) <= 512:  # Sorting is slower than comparing all pairs, up to about here.
        return (jnp.abs(signature[:, None] - signature) <= tolerance).sum(1, dtype=columns.dtype)
    low, high = jnp.searchsorted(
        jnp.sort(signature), signature + jnp.array([[-1], [1]]) * tolerance
    )
    return jnp.maximum(high - low, 1).astype(columns.dtype)


def _equilibrate(operator: Operator, used: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """Squared row and column scales that give the entries of A unit variance (Sinkhorn)."""
    d = operator.shape[1]

    def iterate(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        columns = divide(used.sum(dtype=dtype), operator._column_power(scales[0]))
        return divide(d * used.astype(dtype), operator._row_power(columns)), columns

    ones = jnp.ones(d, dtype)
    return fori_loop(4, iterate, (divide(d * used.astype(dtype), operator._row_power(ones)), ones))


def _trust(weights: Array, rows: Array, used: Array) -> Array:
    """Near 0 for rows that the caller all but left out, and 1 for the others.

    A small weight that only offsets a large row does not count as that.
    """

    def relative(logarithm: Array) -> Array:
        return logarithm - divide((logarithm * used).sum(), used.sum(dtype=weights.dtype))

    log_weights, log_rows = (jnp.log(jnp.where(used, v, 1)) for v in (weights, rows))
    standing = jnp.maximum(relative(log_weights), relative(log_weights - 2 * log_rows))
    return used * jnp.exp(jnp.minimum(standing + 4.0, 0))


def _noise_variances(data: Data, b: Array, weights: Array, noise: Array, expected: Array) -> Array:
    """Of each intensity. If the noise is not given, negative intensities hint at its size."""
    if data.is_poisson or data.is_amplitude:
        return divide((1 if data.is_poisson else 4) * noise**2 * expected, weights)
    is_negative = (b < 0) & (not data.robust)
    guess = divide((is_negative * weights * b**2).sum(), is_negative.sum(dtype=b.dtype))
    return divide(jnp.where(data.noise_is_given, noise**2, guess), weights)


def rescale(data: Data, scaling: str) -> Rescaled:
    """The problem that a method sees. `scaling` is "balanced", "units" or "none"."""
    if scaling not in ("balanced", "units", "none"):
        raise ValueError(f'scaling must be "balanced", "units" or "none", not {scaling!r}.')
    (height, d), dtype = data.operator.shape, data.measurements.dtype
    row_ones, column_ones = jnp.ones(height, dtype), jnp.ones(d, dtype)

    a_unit = measured_unit = jnp.ones((), dtype)
    if scaling != "none":
        dense = isinstance(data.operator, Dense)
        sample = data.operator.to_dense() if dense else data.operator.apply(_probes(d, dtype)[0])
        a_unit, measured_unit = unit_of(sample), unit_of(data.measurements)
    operator = data.operator._scaled(row_ones / a_unit, column_ones)
    energies = operator._row_power(column_ones)
    used = (data.weights > 0) & (energies > 0)
    weights = used * data.weights / unit_of(data.weights)

    b, unit = used * data.measurements / measured_unit, measured_unit
    noise = lax.rsqrt(unit) if data.is_poisson else data.noise / measured_unit
    noise /= jnp.sqrt(unit_of(data.weights))
    if data.is_amplitude:
        b, unit = jnp.maximum(b, 0) ** 2, measured_unit**2
    shift = jnp.zeros((), dtype)
    if data.background:
        shift = masked_quantile(lax.stop_gradient(b), used, 0.1 if data.robust else 0)
        b = used * (b - shift)

    shares, m, columns = used.astype(dtype), used.sum(dtype=dtype), column_ones
    rows = shares * (divide(m * d, energies @ shares) if scaling == "units" else 1)
    if scaling == "balanced":
        rows, columns = _equilibrate(operator, used, dtype)
        shares /= _multiplicity(operator, columns, used)
        m = jnp.round(shares.sum())
        shares *= _trust(weights, rows, used)

    positive = jnp.maximum(b, 0)
    if data.robust:
        positive = jnp.minimum(positive, divide(12 * masked_quantile(rows * b, used, 0.7), rows))
    expected = divide(divide(shares @ positive, divide(shares, rows).sum()), rows)
    variances = _noise_variances(data, b, weights, noise, expected)
    if scaling == "balanced":
        # Evening out a weak row would blow up its noise, so it stays as weak as that requires.
        shares /= 1 + 4 * divide(sqrt(variances), expected) ** 2
        shares *= divide(m, shares.sum())
        columns = divide(m, operator._column_power(shares * rows))
    level = jnp.ones((), dtype) if scaling == "none" else divide((shares * rows) @ positive, m)
    level = jnp.where(level > 0, level, 1)
    gains = shares * rows / level

    signal_unit = sqrt(columns * level) * (jnp.sqrt(unit) / a_unit)
    start = None if data.start is None else fix_phase(divide(data.start, signal_unit))
    if start is not None:
        start = start + 0j if data.is_complex else start.real
    most_unique = largest_unique_sparsity(m.astype(jnp.int32), d, data.is_complex)
    mean_gain = divide(gains.sum(), used.sum(dtype=dtype))
    problem = Problem(
        operator=operator._scaled(sqrt(shares * rows), sqrt(columns)),
        intensities=gains * (jnp.minimum(positive, b) if data.robust else b),
        used=used,
        m=m,
        k=jnp.where(data.k_is_given, data.k, jnp.minimum(data.k, most_unique)),
        k_is_given=data.k_is_given,
        noise_norm=sqrt(((gains * sqrt(variances)) ** 2).sum()),
        noise_is_given=data.noise_is_given,
        start=start,
        _row_sizes=sqrt(shares),
        _signal_unit=signal_unit,
        _intensity_unit=divide(unit, mean_gain),
        _background_shape=divide(gains, mean_gain) if data.background else None,
        max_k=data.max_k,
        is_complex=data.is_complex,
        _robust=data.robust,
    )
    return Rescaled(problem, gains * b, gains, unit, weights, noise, shift)
