"""Operators that are much faster than their matrices."""

import functools
import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jplo._foundations.control import standard_numerics
from jplo._foundations.numerics import abs2, divide
from jplo._foundations.operators import Operator, inexact_array, swap_moduli
from jplo._foundations.pytree import field_dtype, pytree


@pytree
class CodedDiffraction(Operator):
    """A x = fftn(mask · x) for each mask, unnormalised, with x and A x flattened in C order.

    Args:
        masks: shape (L, *signal_shape).
    """

    masks: Array
    _dense_below: ClassVar[int] = 2**14

    def __init__(self, masks: ArrayLike) -> None:
        masks = inexact_array(masks)
        if masks.ndim < 2 or masks.size == 0:
            raise ValueError(
                f"masks must have shape (L, *signal_shape), not {masks.shape}. "
                "For one mask, pass mask[None]."
            )
        object.__setattr__(self, "masks", masks)

    @property
    def shape(self) -> tuple[int, int]:
        return self.masks.size, math.prod(self.masks.shape[1:])

    @property
    def dtype(self) -> Any:
        return field_dtype(self.masks.dtype, True)

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(1 - self.masks.ndim, 0))

    @standard_numerics
    def apply(self, x: Array) -> Array:
        masked = self.masks * x.reshape(*x.shape[:-1], 1, *self.masks.shape[1:])
        return jnp.fft.fftn(masked, axes=self._axes).reshape(*x.shape[:-1], -1)

    @standard_numerics
    def adjoint(self, y: Array) -> Array:
        patterns = y.reshape(*y.shape[:-1], *self.masks.shape)
        fields = jnp.fft.ifftn(patterns, axes=self._axes, norm="forward")
        return (self.masks.conj() * fields).sum(-self.masks.ndim).reshape(*y.shape[:-1], -1)

    def _mask_power(self) -> Array:
        return abs2(self.masks).reshape(len(self.masks), -1)

    def _row_power(self, weights: Array) -> Array:
        return jnp.repeat(self._mask_power() @ weights, self.shape[1])

    def _column_power(self, weights: Array) -> Array:
        return weights.reshape(len(self.masks), -1).sum(1) @ self._mask_power()

    def _lookalikes(self, x: Array) -> list[Array]:
        mask = self.masks[0]
        field = mask * x.reshape(mask.shape)
        twins = [jnp.flip(field).conj(), *(jnp.roll(field, 1, axis) for axis in self._axes)]
        return [x.conj(), swap_moduli(x), *(divide(twin, mask).ravel() for twin in twins)]


@pytree
class Kronecker(Operator):
    """Blocks of rows stacked by setting, each block a Kronecker product of small matrices.

    Args:
        factors: shape (settings, n, p, q), the first factor most significant.
            A has settings · pⁿ rows and qⁿ columns.
    """

    left: Array
    right: Array
    _dense_below: ClassVar[int] = 2**14

    def __init__(self, factors: ArrayLike) -> None:
        factors = inexact_array(factors)
        if factors.ndim != 4 or factors.size == 0:
            raise ValueError(f"factors must have shape (settings, n, p, q), not {factors.shape}.")
        # Two halves turn A x into two batched matrix products, far faster than n tiny ones.
        half = factors.shape[1] // 2
        object.__setattr__(self, "left", _kronecker_product(factors[:, :half]))
        object.__setattr__(self, "right", _kronecker_product(factors[:, half:]))

    @property
    def shape(self) -> tuple[int, int]:
        settings, rows, columns = self.left.shape
        return settings * rows * self.right.shape[1], columns * self.right.shape[2]

    @property
    def dtype(self) -> Any:
        return self.left.dtype

    @standard_numerics
    def apply(self, x: Array) -> Array:
        return _apply_halves(self.left, self.right, x)

    @standard_numerics
    def adjoint(self, y: Array) -> Array:
        return _transpose_halves(self.left.conj(), self.right.conj(), y)

    def _row_power(self, weights: Array) -> Array:
        return _apply_halves(abs2(self.left), abs2(self.right), weights)

    def _column_power(self, weights: Array) -> Array:
        return _transpose_halves(abs2(self.left), abs2(self.right), weights)


def _kronecker_product(factors: Array) -> Array:
    def times(a: Array, b: Array) -> Array:
        product = a[:, :, None, :, None] * b[:, None, :, None, :]
        return product.reshape(len(a), a.shape[1] * b.shape[1], -1)

    one = jnp.ones((len(factors), 1, 1), factors.dtype)
    return functools.reduce(times, [factors[:, i] for i in range(factors.shape[1])], one)


def _apply_halves(left: Array, right: Array, x: Array) -> Array:
    square = x.reshape(-1, left.shape[2], right.shape[2])
    half = jnp.einsum("spi,nij->snpj", left, square)
    return jnp.einsum("snpj,sqj->nspq", half, right).reshape(*x.shape[:-1], -1)


def _transpose_halves(left: Array, right: Array, y: Array) -> Array:
    blocks = y.reshape(-1, len(left), left.shape[1], right.shape[1])
    half = jnp.einsum("nspq,sqj->snpj", blocks, right)
    return jnp.einsum("spi,snpj->nij", left, half).reshape(*y.shape[:-1], -1)
