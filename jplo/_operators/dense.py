"""An explicit matrix."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.arrays import inexact_array
from jplo._foundations.control import standard_numerics
from jplo._foundations.linalg import squared_products
from jplo._foundations.numerics import abs2
from jplo._foundations.pytree import pytree
from jplo._operators.base import Operator
from jplo._operators.structure import (
    column_power,
    columns_of,
    dense_below,
    first_rows,
    intensities_of,
    row_power,
    scaled,
)


@pytree
class Dense(Operator):
    """An explicit m × d matrix."""

    matrix: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", inexact_array(self.matrix))
        if self.matrix.ndim != 2:
            raise ValueError(f"A matrix needs two axes, but this has shape {self.matrix.shape}.")

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    @property
    def dtype(self) -> Any:
        return jax.dtypes.canonicalize_dtype(self.matrix.dtype)

    @standard_numerics
    def apply(self, x: Array) -> Array:
        return jnp.inner(x, self.matrix)

    @standard_numerics
    def adjoint(self, y: Array) -> Array:
        return (y.conj() @ self.matrix).conj()

    def to_dense(self) -> Array:
        return self.matrix


@row_power.register
def _(self: Dense, weights: Array) -> Array:
    return abs2(self.matrix) @ weights


@column_power.register
def _(self: Dense, weights: Array) -> Array:
    return weights @ abs2(self.matrix)


@scaled.register
def _(self: Dense, rows: Array, columns: Array) -> Operator:
    return Dense(rows[:, None] * self.matrix * columns)


@columns_of.register
def _(self: Dense, indices: Array) -> Array:
    return self.matrix.at[:, indices].get(mode="promise_in_bounds")


@intensities_of.register
def _(self: Dense, signals: Array) -> Array:
    return squared_products(signals, self.matrix.T)


@dense_below.register
def _(self: Dense) -> float:
    return math.inf


@first_rows.register
def _(self: Dense, height: int) -> Operator:
    return Dense(self.matrix[:height])
