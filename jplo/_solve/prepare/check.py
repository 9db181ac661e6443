"""The first stage: one precision, one noise level, one form of A, and no bad value."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.hashing import fixed_probes
from jplo._foundations.pytree import cast_floats, field_dtype, with_fields
from jplo._operators.blocked import Blocked, is_large
from jplo._operators.dense import Dense
from jplo._operators.structure import is_matrix, scaled, symmetries_of
from jplo._operators.symmetries import Symmetries
from jplo._solve.inputs.data import Data


class Checked(NamedTuple):
    """Data that are safe to compute with, still in the caller's units."""

    data: Data
    is_valid: Array
    """Whether they held no bad value. If they did, all weights are zero."""
    symmetries: Symmetries
    """Of A as it was given, which its explicit matrix no longer knows."""
    probed: Array | None
    """Of a large matrix, the size of each row's product with a fixed probe."""


def check(given: Data) -> Checked:
    """Bad values are replaced before any arithmetic, so that they reach no gradient either."""
    data = _blank_unused_rows(cast_floats(given, given.precision))
    # A large matrix is not read here: its product with a probe shows any bad value.
    aside = data.operator if isinstance(data.operator, Dense) and is_large(data.operator) else None
    data = data if aside is None else with_fields(data, operator=None)
    is_valid, data = _is_valid(data), jax.tree.map(finite_part, data)
    data = dataclasses.replace(data, operator=aside or data.operator)
    symmetries = jax.lax.stop_gradient(symmetries_of(data.operator))
    data, probed = _on_support(_in_fastest_form(data)), None
    if isinstance(data.operator, Blocked):
        probed = _probed(data.operator)
        is_finite, probed = jnp.isfinite(probed), finite_part(probed)
        sound = dataclasses.replace(data.operator, rows=data.operator.rows * is_finite)
        data, is_valid = dataclasses.replace(data, operator=sound), is_valid & is_finite.all()
    data = dataclasses.replace(
        data, weights=jnp.where(is_valid, data.weights, 0), k=jnp.clip(data.k, 1, data.max_k)
    )
    return Checked(_with_one_noise_level(data), is_valid, symmetries, probed)


def finite_part(array: Array) -> Array:
    """The array, with zero for NaN and infinity."""
    is_inexact = jnp.issubdtype(array.dtype, jnp.inexact)
    return jnp.where(jnp.isfinite(array), array, 0) if is_inexact else array


def _probed(operator: Blocked) -> Array:
    d = operator.shape[1]
    # So short a probe overflows no sooner than A's entries.
    probe = fixed_probes(1, d, operator.rows.dtype)[0] / (8 * d**0.5)
    return jnp.abs(jax.lax.stop_gradient(operator).apply(probe))


def _blank_unused_rows(data: Data) -> Data:
    left_out, operator = data.weights == 0, data.operator
    if isinstance(operator, Dense) and not is_large(operator):
        operator = Dense(jnp.where(left_out[:, None], 0, operator.matrix))
    return dataclasses.replace(
        data,
        operator=operator,
        measurements=jnp.where(left_out, 0, data.measurements),
        noise=jnp.where(left_out, 0, data.noise) if data.noise.ndim else data.noise,
    )


def _is_valid(data: Data) -> Array:
    weights, noise = data.weights, data.noise
    is_fine = jnp.isfinite(data.measurements) & jnp.isfinite(weights) & jnp.isfinite(noise)
    is_fine &= (weights >= 0) & (noise >= 0) & (data.k >= 1)
    if noise.ndim:
        is_fine &= (noise > 0) | (weights == 0) | ~noise.any()
    is_valid = is_fine.all()
    for array in jax.tree.leaves((data.operator, data.start)):
        is_valid &= jnp.isfinite(array).all()
    return is_valid


def _with_one_noise_level(data: Data) -> Data:
    """A noise level for each row becomes the largest one, and weights."""
    if not data.noise.ndim:
        return data
    largest, is_noisy = data.noise.max(), data.noise > 0
    ratio = jnp.where(is_noisy, largest, 1) / jnp.where(is_noisy, data.noise, 1)
    return dataclasses.replace(data, weights=data.weights * ratio**2, noise=largest)


def _on_support(data: Data) -> Data:
    """A zero column is never chosen, so every later stage honours the support as it is."""
    if data.support is None:
        return data
    rows, columns = jnp.ones_like(data.weights), data.support.astype(data.precision)
    return dataclasses.replace(data, operator=scaled(data.operator, rows, columns))


def _in_fastest_form(data: Data) -> Data:
    operator = data.operator
    if not is_matrix(operator):
        return data
    dtype = field_dtype(data.precision, jnp.issubdtype(operator.dtype, jnp.complexfloating))
    matrix = operator.to_dense().astype(dtype)
    if not is_large(operator):
        return dataclasses.replace(data, operator=Dense(matrix))
    rows, columns = (
        (data.weights > 0).astype(data.precision),
        jnp.ones(matrix.shape[1], data.precision),
    )
    return dataclasses.replace(data, operator=Blocked(matrix, rows, columns))
