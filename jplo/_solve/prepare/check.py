"""One precision, one noise level, one form of A, and no bad value."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.data import Data
from jplo._foundations.hashing import fixed_probes
from jplo._foundations.numerics import finite_part
from jplo._foundations.pytree import cast_floats, field_dtype, with_fields
from jplo._operators.base import Dense
from jplo._operators.blocked import Blocked, is_large
from jplo._operators.structure import is_matrix, scaled


def check(given: Data, may_block: bool = True) -> tuple[Data, Array, Array]:
    """Data that are safe to compute with, still in the caller's units, and whether they were.

    Bad values are replaced before any arithmetic, so that they reach no gradient either. Last
    comes the size of each row's product with a probe, which shows A's unit.
    """
    data, dtype = cast_floats(given, given.precision), given.precision
    operator, counts = data.operator, data.weights != 0
    noise = jnp.where(counts, data.noise, 0) if data.noise.ndim else data.noise
    b = jnp.where(counts, data.measurements, 0)
    # A matrix is not read here: its product with the probe shows any bad value.
    arrays = None if isinstance(operator, Dense) else operator, data.start
    is_bad = (
        ~jnp.isfinite(0 * b + 0 * data.weights + noise)
        | (data.weights < 0)
        | (noise < 0)
        | (data.k < 1)
    )
    is_bad |= (noise == 0) & counts & noise.any() if noise.ndim else False
    for array in jax.tree.leaves(arrays):
        is_bad |= ~jnp.isfinite(array).all()
    operator = operator if isinstance(operator, Dense) else jax.tree.map(finite_part, operator)
    if is_matrix(operator):
        operator = Dense(
            operator.to_dense().astype(field_dtype(dtype, jnp.dtype(operator.dtype).kind == "c"))
        )
    # So short a probe overflows no sooner than A's entries.
    probe = fixed_probes(1, operator.shape[1], dtype)[0] / (8 * operator.shape[1] ** 0.5)
    fields = lax.stop_gradient(operator).apply(probe)
    probed = jnp.where(counts, jnp.abs(fields), 0)
    is_valid = ~(is_bad | ~jnp.isfinite(probed)).any()
    if isinstance(operator, Dense):
        # Not from `probed`: XLA would take each row's modulus again for every entry of A.
        rows = (counts & jnp.isfinite(fields)).astype(dtype)
        operator = Blocked(operator, rows, jnp.ones(operator.shape[1], dtype))
        operator = operator if may_block and is_large(operator) else Dense(operator.to_dense())
    if data.support is not None:  # A zero column is never chosen, so every stage honours it.
        operator = scaled(operator, jnp.ones_like(b), data.support.astype(dtype))
    data = with_fields(
        data, operator=None, measurements=b, noise=noise, k=jnp.clip(data.k, 1, data.max_k)
    )
    data = with_fields(jax.tree.map(finite_part, data), operator=operator)
    return _with_one_noise_level(data), is_valid, finite_part(probed)


def _with_one_noise_level(data: Data) -> Data:
    """A noise level for each row becomes the largest one, and weights."""
    if not data.noise.ndim:
        return data
    largest, is_noisy = data.noise.max(), data.noise > 0
    ratio = jnp.where(is_noisy, largest, 1) / jnp.where(is_noisy, data.noise, 1)
    return with_fields(data, weights=data.weights * ratio**2, noise=largest, is_weighted=True)
