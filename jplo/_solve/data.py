"""A caller's problem as one pytree, and its cleaning under a trace."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.operators import Dense, Operator
from jplo._foundations.pytree import cast_floats, field_dtype, pytree, static


@pytree
class Data:
    """Everything that `solve` was told, in the caller's units."""

    operator: Operator
    measurements: Array
    weights: Array
    k: Array
    k_is_given: Array
    noise: Array
    """One standard deviation, or one for each measurement. Zero if it is not given."""
    noise_is_given: Array
    start: Array | None
    max_k: int = static()
    is_complex: bool = static()
    is_amplitude: bool = static(False)
    is_poisson: bool = static(False)
    robust: bool = static(False)
    background: bool = static(False)


def clean(data: Data) -> tuple[Data, Array]:
    """The data in one precision, with one noise level and no bad value; and whether it had none.

    Bad values are replaced before any arithmetic, so that they reach no gradient either.
    """
    real = jnp.finfo(jnp.result_type(data.operator.dtype, data.measurements)).dtype
    data = cast_floats(data, real)
    left_out = data.weights == 0
    operator = data.operator
    if isinstance(operator, Dense):
        operator = Dense(jnp.where(left_out[:, None], 0, operator.matrix))
    data = dataclasses.replace(
        data,
        operator=operator,
        measurements=jnp.where(left_out, 0, data.measurements).astype(real),
        noise=jnp.where(left_out, 0, data.noise) if data.noise.ndim else data.noise,
    )

    is_valid = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(data)]).all()
    is_valid &= (data.weights >= 0).all() & (data.noise >= 0).all() & (data.k >= 1)
    data = jax.tree.map(
        lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, jnp.zeros_like(leaf)), data
    )

    weights, noise = jnp.where(is_valid, data.weights, 0), data.noise
    if noise.ndim:
        largest = noise.max()
        is_valid &= (largest == 0) | ((noise > 0) | left_out).all()
        ratio = jnp.where(noise > 0, largest, 1) / jnp.where(noise > 0, noise, 1)
        weights, noise = weights * ratio**2, largest

    if not isinstance(operator, Dense) and operator.shape[0] * operator.shape[1] <= (
        operator._dense_below
    ):
        is_complex = jnp.issubdtype(operator.dtype, jnp.complexfloating)
        matrix = data.operator.to_dense().astype(field_dtype(real, is_complex))
        data = dataclasses.replace(data, operator=Dense(matrix))
    k = jnp.clip(data.k, 1, data.max_k)
    return dataclasses.replace(data, weights=weights, noise=noise, k=k), is_valid
