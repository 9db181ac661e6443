"""A matrix that is too large to hold, and mostly zero."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jplo._foundations.numerics import abs2
from jplo._foundations.pytree import pytree, static
from jplo._operators.base import Operator
from jplo._operators.structure import column_power, row_power


@pytree
class Sparse(Operator):
    """A matrix given by its nonzero entries, each position once."""

    values: Array
    rows: Array
    columns: Array
    size: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def apply(self, x: Array) -> Array:
        return _accumulate(self.values * x[..., self.columns], self.rows, self.size[0])

    def adjoint(self, y: Array) -> Array:
        return _accumulate(self.values.conj() * y[..., self.rows], self.columns, self.size[1])


@row_power.register
def _(self: Sparse, weights: Array) -> Array:
    return _accumulate(abs2(self.values) * weights[self.columns], self.rows, self.size[0])


@column_power.register
def _(self: Sparse, weights: Array) -> Array:
    return _accumulate(abs2(self.values) * weights[self.rows], self.columns, self.size[1])


def _accumulate(terms: Array, positions: Array, length: int) -> Array:
    return jnp.zeros((*terms.shape[:-1], length), terms.dtype).at[..., positions].add(terms)
