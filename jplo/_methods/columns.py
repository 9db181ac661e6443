"""A few columns of A as an operator of their own, on which pursuits fit x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.linalg import solve_by_cholesky
from jplo._foundations.numerics import abs2, rounding_level, spread_out, top_indices
from jplo._foundations.problem import ScaledProblem
from jplo._operators.base import Operator
from jplo._operators.dense import Dense
from jplo._operators.structure import Scaled, columns_of


def fetch(problem: ScaledProblem, indices: Array) -> Array:
    """Those columns as a matrix. Without stored entries, each costs a product with A."""

    def column(index: Array) -> Array:
        return problem.operator.apply(problem.to_field(jnp.arange(problem.d) == index))

    matrix = columns_of(problem.operator, indices)
    return lax.map(column, indices).T if matrix is None else matrix


class Columns(NamedTuple):
    """Slots for columns. One that is not `active` is a column of zeros."""

    operator: Operator
    indices: Array
    active: Array

    @classmethod
    def of(cls, problem: ScaledProblem, indices: Array, active: Array) -> "Columns":
        """A matrix if A stores its entries; else A under a mask, on vectors of length d."""
        if (columns := columns_of(problem.operator, indices)) is not None:
            return cls(Dense(columns * active), indices, active)
        mask = spread_out(active.astype(problem.m.dtype), indices, problem.d)
        return cls(Scaled(problem.operator, jnp.ones_like(problem.m), mask), indices, active)

    @classmethod
    def of_largest(cls, problem: ScaledProblem, v: Array) -> "Columns":
        """The matrix of those where v has its k largest moduli."""
        indices, active = top_indices(abs2(v), problem.max_k), jnp.arange(problem.max_k) < problem.k
        return cls(Dense(fetch(problem, indices) * active), indices, active)

    @classmethod
    def of_union(cls, problem: ScaledProblem, x: Array, slope: Array) -> "Columns":
        """The matrix of those of x's k largest nonzeros, and of the slope's 2k largest moduli."""
        kept = top_indices(abs2(x), problem.max_k)
        new = top_indices(abs2(slope), min(2 * problem.max_k, problem.d))
        is_kept = (jnp.arange(len(kept)) < problem.k) & (x[kept] != 0)
        is_new = (jnp.arange(len(new)) < 2 * problem.k) & ~((new[:, None] == kept) & is_kept).any(1)
        indices, active = jnp.concatenate([kept, new]), jnp.concatenate([is_kept, is_new])
        return cls(Dense(fetch(problem, indices) * active), indices, active)

    def part_of(self, x: Array) -> Array:
        """x on these columns, as the operator takes it."""
        if isinstance(self.operator, Scaled):
            return self.operator.columns * x
        return self.active * x[self.indices]

    def whole(self, v: Array, d: int) -> Array:
        """The signal of which v is the part."""
        return v if isinstance(self.operator, Scaled) else spread_out(v, self.indices, d)

    def field_of(self, x: Array) -> Array:
        """A x, if x is zero on all other columns."""
        return self.operator.apply(self.part_of(x))

    def least_squares(self, problem: ScaledProblem, y: Array) -> Array:
        """The x on these columns with the least ‖A x − y‖; if there are many, the shortest."""
        matrix = self.operator.to_dense()
        gram = problem.to_field(matrix.conj().T @ matrix)
        ridge = rounding_level(gram.dtype) * jnp.trace(gram).real + ~self.active
        v = solve_by_cholesky(gram + jnp.diag(ridge), problem.to_field(self.operator.adjoint(y)))
        return self.whole(v, problem.d)
