"""The lifted map 𝒜(X) = diag(A X A*), and ADMM's least-squares step with it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jplo._fitting.support import conjugate_gradient
from jplo._foundations.arrays import inexact_array
from jplo._foundations.control import standard_numerics, while_loop
from jplo._foundations.linalg import (
    cholesky,
    eigh,
    solve_by_factor,
    solve_hermitian,
    squared_products,
)
from jplo._foundations.metrics import Field, is_complex_field
from jplo._foundations.pytree import pytree, static
from jplo._operators.base import Operator

_MEMORY_LIMIT = 2**31
_CG_TOLERANCE = 1e-6
_CG_ITERATIONS = 40
_CG_PRODUCTS = 160
"""What the conjugate gradients of a round take, roughly."""


def _real_factors(A: Array) -> tuple[Array, Array]:
    """A Hermitian X = S + iK folds into the real S + K, so one real product does half the work.

    For a row u + iv, 𝒜 is then the inner product with u(u + v)ᵀ + v(v − u)ᵀ.
    """
    u, v = A.real, A.imag
    return jnp.concatenate([u, v]), jnp.concatenate([u + v, v - u])


@standard_numerics
def lift(A: Array | Operator, X: Array) -> Array:
    """𝒜(X) = diag(A X A*), for a Hermitian X. An operator is made a matrix."""
    A = A.to_dense() if isinstance(A, Operator) else A
    if not jnp.iscomplexobj(A):
        return ((A @ X.real) * A).sum(-1)
    left, right = _real_factors(A)
    folded = (X.real + X.real.T + X.imag - X.imag.T) / 2
    return ((left @ folded) * right).sum(-1).reshape(2, -1).sum(0)


def _weighted_product(left: Array, weights: Array, right: Array) -> Array:
    """leftᵀ·diag(weights)·right. Folded into the product, the transpose would slow it fivefold."""
    return lax.optimization_barrier(left.T) @ (weights[:, None] * right)


@standard_numerics
def lift_adjoint(A: Array | Operator, y: Array) -> Array:
    """𝒜*(y) = A* diag(y) A. An operator is made a matrix."""
    A = A.to_dense() if isinstance(A, Operator) else A
    if not jnp.iscomplexobj(A) or jnp.iscomplexobj(y):
        return _weighted_product(A.conj(), y, A)
    left, right = _real_factors(A)
    folded = _weighted_product(left, jnp.tile(y, 2), right)
    return lax.complex(folded + folded.T, folded - folded.T) / 2


def _bytes(m: int, d: int, dtype: Any, has_gram: bool) -> int:
    """Roughly the memory that ADMM holds: its iterates, A, and any factored Gram matrix."""
    side = has_gram * min(m, d * d)
    entries = 20 * d * d + 3 * m * d + 3 * side**2 + (m * side if m > side else 0)
    return entries * jnp.dtype(dtype).itemsize


def is_worth_factoring(m: int, d: int, dtype: Any) -> bool:
    """Whether the Gram matrix fits in memory, and its factor costs less than iterating would."""
    side = min(m, d * d)
    operations = side**3 / 3 + 2 * m * side * (d if m == side else side)
    is_quicker = operations < 4 * m * d * d * _CG_PRODUCTS or m * side**2 < 2**30
    return is_quicker and _bytes(m, d, dtype, True) <= _MEMORY_LIMIT


def check_memory(shape: tuple[int, ...], dtype: Any, advice: str, has_gram: bool = True) -> None:
    """Refuse ADMM on an m × d matrix if it would need too much."""
    m, d = shape
    if (needed := _bytes(m, d, dtype, has_gram)) > _MEMORY_LIMIT:
        raise ValueError(
            f"A lifted method would need about {needed / 2**30:,.0f} GiB of memory for {m} rows "
            f"and {d} columns; the limit is 2 GiB. {advice}"
        )


def _gram(matrix: Array, is_complex: bool) -> Array:
    """The m × m matrix 𝒜𝒜*, or the d² × d² matrix 𝒜*𝒜 if that is smaller."""
    m, d = matrix.shape
    if m > d * d:
        rows = (matrix[:, :, None] * matrix.conj()[:, None, :]).reshape(m, d * d)
        rows = rows if is_complex else rows.real
        return rows.conj().T @ rows
    gram = squared_products(matrix, matrix.conj().T)
    if jnp.iscomplexobj(matrix) and not is_complex:
        return (gram + squared_products(matrix, matrix.T)) / 2
    return gram


class _Products:
    matrix: Array
    is_complex: bool

    def apply(self, X: Array) -> Array:
        """𝒜(X)."""
        return lift(self.matrix, X)

    def adjoint(self, y: Array) -> Array:
        """𝒜*(y), in the field of X."""
        X = lift_adjoint(self.matrix, y)
        return X + 0j if self.is_complex else X.real


@pytree
class LiftedMap(_Products):
    """A with one eigendecomposition, which solves (𝒜*𝒜 + δI)X = R for every δ.

    It factors the m × m matrix 𝒜𝒜*, or the d² × d² matrix 𝒜*𝒜 if that is smaller.

    Args:
        A: an m × d matrix or an operator.
        field: whether X is "real" or "complex"; by default, as A is.
    """

    matrix: Array
    eigenvalues: Array
    eigenvectors: Array
    is_complex: bool = static()

    @standard_numerics
    def __init__(self, A: ArrayLike | Operator, field: Field | None = None) -> None:
        given = A if isinstance(A, Operator) else inexact_array(A)
        check_memory(given.shape, given.dtype, 'Use method="factored", or "lifted-unrefined".')
        matrix = given.to_dense() if isinstance(given, Operator) else given
        is_complex = jnp.iscomplexobj(matrix) if field is None else is_complex_field(field)
        values, vectors = eigh(_gram(matrix, is_complex))
        vars(self).update(
            matrix=matrix,
            eigenvalues=jnp.maximum(values, 0),
            eigenvectors=vectors,
            is_complex=is_complex,
        )


@pytree
class FactoredForPenalty(_Products):
    """𝒜 with a Cholesky factor, which serves one δ and costs a tenth of an eigendecomposition.

    With too many rows there is none, and conjugate gradients take its place.
    """

    matrix: Array
    factor: Array | None
    penalty: Array
    is_complex: bool = static()

    @classmethod
    def of(cls, matrix: Array, is_complex: bool, penalty: Array) -> "FactoredForPenalty":
        """For this δ, or for a higher one if rounding would hide it."""
        if not is_worth_factoring(len(matrix), matrix.shape[1], matrix.dtype):
            return cls(matrix, None, penalty, is_complex)
        gram = _gram(matrix, is_complex)
        identity = jnp.eye(len(gram), dtype=penalty.dtype)
        factor, penalty = while_loop(
            lambda now: jnp.isnan(now[0][-1, -1]) & jnp.isfinite(now[1]) & (now[1] > 0),
            lambda now: (cholesky(gram + 4 * now[1] * identity), 4 * now[1]),
            (jnp.full_like(gram, jnp.nan), penalty / 4),
        )
        return cls(matrix, factor, penalty, is_complex)


AnyLiftedMap = LiftedMap | FactoredForPenalty


def _resolvent(
    lifted: AnyLiftedMap, times: Callable[[Array], Array], right: Array, penalty: ArrayLike
) -> Array:
    """The solution of `times(v) = right`, where `times` applies the Gram matrix plus δ."""
    if isinstance(lifted, LiftedMap):
        flat = right.ravel()
        values, vectors, shift = lax.stop_gradient(
            (lifted.eigenvalues, lifted.eigenvectors, penalty)
        )
        return vectors @ ((flat.conj() @ vectors).conj() / (values + shift))
    if lifted.factor is None:
        return conjugate_gradient(
            times, right, jnp.ones_like(lifted.penalty), _CG_TOLERANCE, _CG_ITERATIONS
        )
    return solve_by_factor(lifted.factor, right.ravel())


@standard_numerics
def solve_data_fit(lifted: AnyLiftedMap, b: Array, target: Array, penalty: ArrayLike) -> Array:
    """The X₁ step: the X that minimises ½‖𝒜(X) − b‖² + ½δ‖X − target‖², where δ is `penalty`."""

    def solved(gram: Callable[[Array], Array], right: Array) -> Array:
        def times(v: Array) -> Array:
            return gram(v) + penalty * v

        return solve_hermitian(
            times,
            right.astype(jnp.result_type(right, lifted.matrix.real, penalty)),
            lambda v: _resolvent(lifted, times, v, penalty).reshape(v.shape),
        )

    residual = b - lifted.apply(target)
    # Where rows outnumber X's unknowns, conjugate gradients would crawl on the rows' side.
    if len(b) <= target.size and getattr(lifted, "factor", ()) is not None:
        return target + lifted.adjoint(solved(lambda y: lifted.apply(lifted.adjoint(y)), residual))
    return target + solved(lambda X: lifted.adjoint(lifted.apply(X)), lifted.adjoint(residual))
