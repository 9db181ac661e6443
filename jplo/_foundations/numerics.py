"""Small array functions whose values and gradients stay finite at zero."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

TINY = 1e-20
"""Added to a square in single precision, so that its root can be divided by."""
_LARGEST_COMPARISON = 1024
"""Up to here, comparing all pairs in one kernel beats the several that a scatter takes."""


def abs2(z: Array) -> Array:
    """|z|², entry by entry."""
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z * z


def divide(top: Any, bottom: Any) -> Array:
    """top / bottom, and 0 where `bottom` is 0."""
    nonzero = bottom != 0
    return jnp.where(nonzero, top / jnp.where(nonzero, bottom, 1), 0)


def sqrt(value: Array) -> Array:
    """√value, and 0 where `value` is not positive. NaN stays NaN."""
    nothing = value <= 0
    return jnp.where(nothing, 0, jnp.sqrt(jnp.where(nothing, 1, value)))


def finite_part(array: Array) -> Array:
    """The array, with zero for NaN and infinity."""
    is_inexact = jnp.issubdtype(array.dtype, jnp.inexact)
    return jnp.where(jnp.isfinite(array), array, 0) if is_inexact else array


def norm(z: Array) -> Array:
    """The Euclidean or Frobenius norm."""
    return sqrt(abs2(z).sum())


def phase(z: Array) -> Array:
    """z / |z|, and 1 at zero."""
    z = jnp.where(z == 0, 1, z)
    return z / jnp.abs(z)


def fix_phase(x: Array) -> Array:
    """x times the global phase or sign that makes its largest entry real and positive."""
    largest = lax.argmax(jnp.abs(x), 0, jnp.uint32)
    x = x * phase(x[largest]).conj()
    return jnp.where(jnp.arange(x.size, dtype=largest.dtype) == largest, x.real, x)


def unit_of(values: Array) -> Array:
    """The largest part, or 1 if all are zero. Dividing by it keeps squares from overflowing."""
    sizes = jnp.abs(values.real)
    sizes = jnp.maximum(sizes, jnp.abs(values.imag)) if jnp.iscomplexobj(values) else sizes
    largest = lax.stop_gradient(sizes).max()
    return jnp.where(largest > 0, largest, 1)


def largest_first(values: Array, count: int) -> Array:
    """The indices of the `count` largest values."""
    mesh = jax.typeof(values).sharding.mesh
    if mesh.auto_axes or mesh.explicit_axes:  # For `top_k`, XLA would gather a sharded batch.
        return jnp.argsort(-values)[:count]
    return lax.top_k(values, count)[1]


def top_indices(scores: Array, count: int) -> Array:
    """Where the `count` largest scores are, best first. XLA's fast path is for float32."""
    # Unsigned, so that indexing spends no kernels on negative positions.
    return largest_first(scores.astype(jnp.float32), count).astype(jnp.uint32)


def spread_out(values: Array, indices: Array, length: int) -> Array:
    """A vector that holds the sum of the `values` at each of the `indices`."""
    if len(indices) * length > _LARGEST_COMPARISON:
        return jnp.zeros(length, values.dtype).at[indices].add(values)
    return jnp.where(
        indices[:, None] == jnp.arange(length, dtype=indices.dtype), values[:, None], 0
    ).sum(0)


def masked_quantile(values: Array, mask: Array, share: float) -> Array:
    """The smallest of the `values` under `mask` that `share` of them do not exceed."""
    ordered = jnp.sort(jnp.where(mask, values, jnp.inf))
    position = jnp.ceil(share * mask.sum()).astype(jnp.int32) - 1
    return jnp.where(mask.any(), ordered[jnp.maximum(position, 0)], 0)


def rounding_level(dtype: Any) -> float:
    """The relative size below which an entry or a residual is only rounding."""
    return float(jnp.finfo(dtype).eps) ** 0.8


def times_real(z: Array, factor: Any) -> Array:
    """z times a real factor. XLA would make the factor complex, and not vectorise the product."""
    return lax.complex(z.real * factor, z.imag * factor) if jnp.iscomplexobj(z) else z * factor


def block_of(matrix: Array, is_kept: Array) -> Array:
    """A square matrix with zeros in the other rows and columns."""
    # On one mask for both axes, the compiler of jaxlib 0.12.2 can abort the process.
    return jnp.where(is_kept[:, None], jnp.where(is_kept, matrix, 0), 0)
