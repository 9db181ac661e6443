"""A large matrix that is read a few rows at a time, and never copied.

XLA makes an array of A's size for any sum but a plain product, and fresh memory alone costs ten
products. A block of rows stays in the processor's cache, where several sums can share it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._foundations.control import fori_loop, unless
from jplo._foundations.numerics import abs2, divide, top_indices
from jplo._foundations.pytree import pytree
from jplo._operators.base import Operator
from jplo._operators.structure import (
    Scaled,
    column_power,
    columns_of,
    is_matrix,
    product_on_nonzeros,
    row_power,
    scaled_rows,
)

_LEAST_COLUMNS = 256
_LEAST_ENTRIES = 2**20
"""Below both, copies of A cost less than compiling the loops that avoid them."""
_BLOCK_ENTRIES = 2**14
_LEAST_BLOCK_ROWS = 8
"""Larger blocks start fewer kernels, until they no longer fit in the cache."""
_GATHERED_SHARE = 1 / 8
"""Of the columns. Fetching more takes longer than a pass over all."""

OnBlock = Callable[[Array, Any, Any], tuple[Any, Any]]
"""From rows of A, their values and shared values, to a result for each row and sums over them."""


def is_large(operator: Operator) -> bool:
    """Whether the solver holds A as a `Blocked` matrix."""
    m, d = operator.shape
    return is_matrix(operator) and (d >= _LEAST_COLUMNS or m * d >= _LEAST_ENTRIES)


def in_blocks(function: OnBlock, matrix: Array, of_rows: Any, shared: Any) -> tuple[Any, Any]:
    """`function(matrix, of_rows, shared)`, in one pass. Rows with values of 0 must add nothing."""
    m, d = matrix.shape
    size = min(max(_BLOCK_ENTRIES // d // _LEAST_BLOCK_ROWS, 1) * _LEAST_BLOCK_ROWS, m)
    count = -(-m // size)

    def add_block(turn: Array, so_far: tuple[Any, Any]) -> tuple[Any, Any]:
        # The last block reaches back over other rows, with values of 0. It goes first, so that
        # their own block overwrites its results.
        first = (count - 1 - turn).astype(jnp.uint32) * size
        start = jnp.minimum(first, m - size)
        is_own = start + np.arange(size, dtype=np.uint32) >= first
        block, own = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, start, size), (matrix, of_rows)
        )
        results, sums = function(block, jax.tree.map(lambda a: (is_own * a.T).T, own), shared)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, so_far[0], results), jax.tree.map(jnp.add, so_far[1], sums)

    shapes = jax.eval_shape(function, matrix, of_rows, shared)
    return fori_loop(count, add_block, jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes))


def _times(product: Callable[[Array], Array], matrix: Array, vector: Array) -> Array:
    """A real matrix takes a complex vector in parts, or XLA would make a complex copy of it."""
    if jnp.iscomplexobj(vector) and not jnp.iscomplexobj(matrix):
        return lax.complex(product(vector.real), product(vector.imag))
    return product(vector)


def _transpose(block: Array, own: tuple[Array, Array], _: None) -> tuple[None, Array]:
    return None, own[1].T @ scaled_rows(block, own[0])


def _row_power(block: Array, rows: Array, weights: Array) -> tuple[Array, None]:
    return abs2(scaled_rows(block, rows)) @ weights, None


def _column_power(block: Array, own: tuple[Array, Array], _: None) -> tuple[None, Array]:
    return None, own[1].T @ abs2(scaled_rows(block, own[0]))


@pytree
class Blocked(Scaled):
    """A scaled `Dense` operator whose left-out rows may hold NaN. It is never differentiated."""

    @property
    def matrix(self) -> Array:
        """The caller's own."""
        return self.operator.to_dense()

    def apply(self, x: Array) -> Array:
        fields = _times(lambda v: jnp.inner(v, self.matrix), self.matrix, self.columns * x)
        return jnp.where(self.rows != 0, self.rows * fields, 0)

    def adjoint(self, y: Array) -> Array:
        matrix, rows, y = self.matrix, self.rows, y.conj()
        sums = _times(lambda v: v @ matrix, matrix, rows * y)
        is_sound = jnp.isfinite(sums).all()  # Else a row that is left out holds NaN.
        sums = unless(is_sound, sums, lambda: in_blocks(_transpose, matrix, (rows, y.T), None)[1])
        return self.columns * sums.conj()

    def to_dense(self) -> Array:
        return scaled_rows(self.matrix, self.rows) * self.columns


class Survey(NamedTuple):
    """What one pass shows of |A|². The sums over columns take each row at a mean power of 1."""

    energies: Array
    """Of the rows."""
    power: Array | None = None
    """Σ_j |A_jl|²."""
    brightness: Array | None = None
    """Σ_j b_j·|A_jl|², with each b_j scaled as its row is."""


def _survey(block: Array, own: tuple[Array, Array], columns: Array) -> tuple[Array, Any]:
    squares = abs2(scaled_rows(block, own[0]))
    energies = squares @ columns
    weights = divide(len(columns), energies)
    return energies, (weights @ squares, (weights * own[1] * weights) @ squares)


def survey_of(operator: Operator, b: Array) -> Survey:
    """For intensities b. Only the pass over a large matrix also sums its columns."""
    if not isinstance(operator, Blocked):
        return Survey(row_power(operator, jnp.ones(operator.shape[1], b.dtype)))
    columns = operator.columns**2
    energies, sums = in_blocks(_survey, operator.matrix, (operator.rows, b), columns)
    return Survey(energies, *(columns * part for part in sums))


@row_power.register
def _(self: Blocked, weights: Array) -> Array:
    return in_blocks(_row_power, self.matrix, self.rows, self.columns**2 * weights)[0]


@column_power.register
def _(self: Blocked, weights: Array) -> Array:
    return self.columns**2 * in_blocks(_column_power, self.matrix, (self.rows, weights.T), None)[1]


@product_on_nonzeros.register
def _(self: Blocked, x: Array, most: int) -> Callable[[Array], Array]:
    if most > _GATHERED_SHARE * len(x):
        return self.apply
    indices = top_indices(x != 0, most)
    columns = cast(Array, columns_of(self, indices))
    return lambda v: columns @ v[indices]
