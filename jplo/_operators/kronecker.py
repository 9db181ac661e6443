"""Stacked Kronecker products, as in tomography."""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jplo._foundations.arrays import inexact_array
from jplo._foundations.control import standard_numerics
from jplo._foundations.numerics import abs2
from jplo._foundations.pytree import pytree
from jplo._operators.base import Operator
from jplo._operators.structure import column_power, row_power


@pytree
class Kronecker(Operator):
    """Blocks of rows stacked by setting, each block a Kronecker product of small matrices.

    Args:
        factors: shape (settings, n, p, q), the first factor most significant.
            A has settings · pⁿ rows and qⁿ columns.
    """

    left: Array
    right: Array

    dense_below: ClassVar[float] = 2**14

    def __init__(self, factors: ArrayLike) -> None:
        factors = inexact_array(factors)
        if factors.ndim != 4 or factors.size == 0:
            raise ValueError(f"factors must have shape (settings, n, p, q), not {factors.shape}.")
        # Two halves turn A x into two batched matrix products, far faster than n tiny ones.
        half = factors.shape[1] // 2
        vars(self).update(
            left=_kronecker_product(factors[:, :half]), right=_kronecker_product(factors[:, half:])
        )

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


@row_power.register
def _(self: Kronecker, weights: Array) -> Array:
    return _apply_halves(abs2(self.left), abs2(self.right), weights)


@column_power.register
def _(self: Kronecker, weights: Array) -> Array:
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
