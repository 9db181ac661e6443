"""The lifted map 𝒜(X) = diag(A X A*), and ADMM's least-squares step with it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jplo._foundations.arrays import inexact_array
from jplo._foundations.control import standard_numerics
from jplo._foundations.linalg import eigh, solve_hermitian
from jplo._foundations.metrics import is_complex_field
from jplo._foundations.numerics import abs2
from jplo._foundations.pytree import pytree, static
from jplo._operators.base import Operator

_MEMORY_LIMIT = 2**31


def _real_factors(A: Array) -> tuple[Array, Array]:
    """A Hermitian X = S + iK folds into the real S + K, so one real product does half the work.

    For a row u + iv, 𝒜 is then the inner product with u(u + v)ᵀ + v(v − u)ᵀ.
    """
    u, v = A.real, A.imag
    return jnp.concatenate([u, v]), jnp.concatenate([u + v, v - u])


@standard_numerics
def lift(A: Array, X: Array) -> Array:
    """𝒜(X) = diag(A X A*), for a Hermitian X."""
    if not jnp.iscomplexobj(A):
        return ((A @ X.real) * A).sum(-1)
    left, right = _real_factors(A)
    folded = (X.real + X.real.T + X.imag - X.imag.T) / 2
    return ((left @ folded) * right).sum(-1).reshape(2, -1).sum(0)


@standard_numerics
def lift_adjoint(A: Array, y: Array) -> Array:
    """𝒜*(y) = A* diag(y) A."""
    if not jnp.iscomplexobj(A) or jnp.iscomplexobj(y):
        return A.conj().T @ (y[:, None] * A)
    left, right = _real_factors(A)
    folded = left.T @ (jnp.tile(y, 2)[:, None] * right)
    return lax.complex(folded + folded.T, folded - folded.T) / 2


def lifted_bytes(m: int, d: int, itemsize: int) -> int:
    """Roughly the memory that ADMM holds: its iterates, A, and the factored Gram matrix."""
    side = min(m, d * d)
    return itemsize * (20 * d * d + 3 * m * d + 3 * side**2 + (m * side if m > side else 0))


@pytree
class LiftedMap:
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
    def __init__(self, A: ArrayLike | Operator, field: str | None = None) -> None:
        given = A if isinstance(A, Operator) else inexact_array(A)
        m, d = given.shape
        needed = lifted_bytes(m, d, jnp.dtype(given.dtype).itemsize)
        if needed > _MEMORY_LIMIT:
            raise ValueError(
                f"A lifted method would need about {needed / 2**30:,.0f} GiB of memory for "
                f'm = {m}, d = {d}; the limit is 2 GiB. Use method="factored".'
            )
        matrix = given.to_dense() if isinstance(given, Operator) else given
        is_complex = jnp.iscomplexobj(matrix) if field is None else is_complex_field(field)
        if m > d * d:
            rows = (matrix[:, :, None] * matrix.conj()[:, None, :]).reshape(m, d * d)
            rows = rows if is_complex else rows.real
            gram = rows.conj().T @ rows
        else:
            gram = abs2(matrix @ matrix.conj().T)
            if jnp.iscomplexobj(matrix) and not is_complex:
                gram = (gram + abs2(matrix @ matrix.T)) / 2
        values, vectors = eigh(gram)
        vars(self).update(
            matrix=matrix,
            eigenvalues=jnp.maximum(values, 0),
            eigenvectors=vectors,
            is_complex=is_complex,
        )

    def apply(self, X: Array) -> Array:
        """𝒜(X)."""
        return lift(self.matrix, X)

    def adjoint(self, y: Array) -> Array:
        """𝒜*(y), in the field of X."""
        X = lift_adjoint(self.matrix, y)
        return X + 0j if self.is_complex else X.real


@standard_numerics
def solve_data_fit(lifted: LiftedMap, b: Array, target: Array, penalty: ArrayLike) -> Array:
    """The X₁ step: the X that minimises ½‖𝒜(X) − b‖² + ½δ‖X − target‖², where δ is `penalty`."""

    values, vectors, shift = lax.stop_gradient((lifted.eigenvalues, lifted.eigenvectors, penalty))

    def resolvent(right: Array) -> Array:
        coordinates = (right.ravel().conj() @ vectors).conj()
        return (vectors @ (coordinates / (values + shift))).reshape(right.shape)

    def solved(gram: Callable[[Array], Array], right: Array) -> Array:
        right = right.astype(jnp.result_type(right, vectors, shift))
        return solve_hermitian(lambda v: gram(v) + penalty * v, right, resolvent)

    residual = b - lifted.apply(target)
    if len(values) == len(b):
        return target + lifted.adjoint(solved(lambda y: lifted.apply(lifted.adjoint(y)), residual))
    return target + solved(lambda X: lifted.adjoint(lifted.apply(X)), lifted.adjoint(residual))
