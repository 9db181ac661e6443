"""What the solver asks of an operator beyond its products.

Each question has a general answer here. A kind that knows better registers its own, in its file;
a plain matrix does so below.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.hashing import uniform
from jplo._foundations.linalg import squared_products
from jplo._foundations.numerics import abs2, times_real
from jplo._foundations.pytree import field_dtype, pytree, with_fields
from jplo._operators.base import Dense, Operator
from jplo._operators.symmetries import Symmetries

_PROBES = 16
_DENSE_BELOW = 2**21
"""With at most this many entries, the explicit matrix is the better form."""


@functools.singledispatch
def row_power(operator: Operator, weights: Array) -> Array:
    """Σ_l |A_jl|²·weights_l. Without more structure, an estimate from fixed probes."""
    return _probe_power(operator.apply, weights)


@functools.singledispatch
def column_power(operator: Operator, weights: Array) -> Array:
    """Σ_j |A_jl|²·weights_j. Without more structure, an estimate from fixed probes."""
    return _probe_power(operator.adjoint, weights)


@functools.singledispatch
def scaled(operator: Operator, rows: Array, columns: Array) -> Operator:
    """diag(rows) · A · diag(columns)."""
    return Scaled(operator, rows, columns)


@functools.singledispatch
def columns_of(operator: Operator, indices: Array) -> Array | None:
    """Those columns of A, if it holds its entries."""
    return None


@functools.singledispatch
def intensities_of(operator: Operator, signals: Array) -> Array:
    """|A x|² for each of a few signals."""
    return abs2(operator.apply(signals))


@functools.singledispatch
def product_on_nonzeros(operator: Operator, x: Array, most: int) -> Callable[[Array], Array]:
    """A v, for any v that is zero where x is. x has at `most` so many nonzeros."""
    return operator.apply


@functools.singledispatch
def first_rows(operator: Operator, height: int) -> Operator:
    """A without its rows from `height` on. Only the kinds that a sweep pads can do that."""
    raise NotImplementedError(f"{type(operator).__name__} cannot drop rows.")


@functools.singledispatch
def symmetries_of(operator: Operator) -> Symmetries:
    """The changes of x that might leave this A's intensities as they are."""
    return Symmetries()


def is_matrix(operator: Operator) -> bool:
    """Whether the solver works on A as an explicit matrix. A kind may set its `dense_below`."""
    return math.prod(operator.shape) <= getattr(operator, "dense_below", _DENSE_BELOW)


@functools.singledispatch
def picture_shapes(operator: Operator) -> tuple[tuple[int, ...] | None, tuple[int, ...] | None]:
    """The shapes of b, as a stack of detector frames, and of x, if A is a transform of pictures."""
    return None, None


def scaled_rows(block: Array, rows: Array) -> Array:
    """diag(rows) · block. A row whose scale is 0 may hold anything, NaN too."""
    return times_real(jnp.where(rows[:, None] != 0, block, 0), rows[:, None])


def _probe_power(apply: Callable[[Array], Array], weights: Array) -> Array:
    spread = jnp.sqrt(lax.stop_gradient(weights))

    def power(index: Array) -> Array:
        is_positive = uniform(0, index, weights.shape) > 0
        return abs2(apply(jnp.where(is_positive, spread, -spread)))

    estimate = lax.map(power, jnp.arange(_PROBES)).mean(0)
    # Differences that the probes' own noise explains would only spoil the conditioning.
    mean = estimate.mean()
    return jnp.where((estimate > mean / 4) & (estimate < 3 * mean), mean, estimate)


@pytree
class Scaled(Operator):
    """diag(rows) · operator · diag(columns), for real scales."""

    operator: Operator
    rows: Array
    columns: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def dtype(self) -> Any:
        is_complex = jnp.issubdtype(self.operator.dtype, jnp.complexfloating)
        return field_dtype(self.rows.dtype, is_complex)

    @property
    def dense_below(self) -> float:
        return getattr(self.operator, "dense_below", _DENSE_BELOW)

    def apply(self, x: Array) -> Array:
        return self.rows * self.operator.apply(self.columns * x)

    def adjoint(self, y: Array) -> Array:
        return self.columns * self.operator.adjoint(self.rows * y)


@row_power.register
def _(self: Scaled, weights: Array) -> Array:
    return self.rows**2 * row_power(self.operator, self.columns**2 * weights)


@column_power.register
def _(self: Scaled, weights: Array) -> Array:
    return self.columns**2 * column_power(self.operator, self.rows**2 * weights)


@columns_of.register
def _(self: Scaled, indices: Array) -> Array | None:
    inner = columns_of(self.operator, indices)
    return None if inner is None else scaled_rows(inner, self.rows) * self.columns[indices]


@first_rows.register
def _(self: Scaled, height: int) -> Operator:
    return with_fields(self, operator=first_rows(self.operator, height), rows=self.rows[:height])


@scaled.register
def _(self: Scaled, rows: Array, columns: Array) -> Operator:
    return with_fields(self, rows=self.rows * rows, columns=self.columns * columns)


@row_power.register
def _(self: Dense, weights: Array) -> Array:
    return abs2(self.matrix) @ weights


@column_power.register
def _(self: Dense, weights: Array) -> Array:
    return weights @ abs2(self.matrix)


@scaled.register
def _(self: Dense, rows: Array, columns: Array) -> Operator:
    matrix = times_real(times_real(self.matrix, rows[:, None]), columns)
    # Else XLA would work the scales out again in each kernel that reads the matrix.
    return Dense(lax.optimization_barrier(matrix))


@columns_of.register
def _(self: Dense, indices: Array) -> Array:
    return self.matrix.at[:, indices].get(mode="promise_in_bounds")


@intensities_of.register
def _(self: Dense, signals: Array) -> Array:
    return squared_products(signals, self.matrix.T)


@first_rows.register
def _(self: Dense, height: int) -> Operator:
    return Dense(self.matrix[:height])
