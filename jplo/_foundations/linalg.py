"""Matrix factorisations that are safe to `vmap` on a CPU.

jaxlib hands a batch of factorisations to the thread pool that it is itself running on, and
waits. When every thread of the pool does so at once, as with one device on each core, the program
hangs. So on a CPU a batch is factored one matrix at a time, under a derivative too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jplo._foundations.batching import one_by_one
from jplo._foundations.control import standard_numerics, varying, while_loop
from jplo._foundations.numerics import divide, norm


def _one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """The result cannot be differentiated in reverse, so each user states its own derivative."""
    return one_by_one(function) if jax.default_backend() == "cpu" else function


@jax.custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues and the eigenvectors of a Hermitian matrix.

    Only the vector of a simple eigenvalue has a derivative. A function of the whole matrix takes
    its own from `solve_hermitian` or `matrix_sign`, which hold at repeated eigenvalues too.
    """
    values, vectors = _one_at_a_time(jnp.linalg.eigh)(matrix)
    return values, vectors


@eigh.defjvp
@standard_numerics
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (values, vectors), (change,) = eigh(*primals), tangents
    turned = vectors.conj().T @ ((change + change.conj().T) / 2) @ vectors
    rates = divide(1, values - values[:, None])
    return (values, vectors), (jnp.diagonal(turned).real, vectors @ (rates * turned))


def solve_hermitian(
    times: Callable[[Array], Array], right: Array, inverse: Callable[[Array], Array]
) -> Array:
    """`inverse(right)`, differentiated as the solution of `times(x) = right` and not through it."""
    return lax.custom_linear_solve(
        times, varying(right), lambda _, r: inverse(r), lambda _, r: inverse(r.conj()).conj()
    )


def _signs(values: Array) -> Array:
    """With 0 for those that are only rounding."""
    rounding = len(values) * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    return jnp.where(jnp.abs(values) > rounding, jnp.sign(values), 0)


@jax.custom_jvp
def matrix_sign(matrix: Array) -> Array:
    """Q sign(Λ) Q*, for a Hermitian matrix Q Λ Q*."""
    values, vectors = eigh(matrix)
    return (vectors * _signs(values)) @ vectors.conj().T


@matrix_sign.defjvp
@standard_numerics
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Along E the sign G changes by the D with |X| D + D |X| = E − G E G. No gap is divided by.
    sign, (change,) = matrix_sign(*primals), tangents
    modulus, (values, Q) = sign @ primals[0], eigh(lax.stop_gradient(primals[0]))
    sizes = values * _signs(values)
    rates = divide(1, sizes + sizes[:, None])
    return sign, solve_hermitian(
        lambda D: modulus @ D + D @ modulus,
        change - sign @ change @ sign,
        lambda R: Q @ (rates * (Q.conj().T @ R @ Q)) @ Q.conj().T,
    )


@jax.custom_jvp
def orthonormal_basis(columns: Array) -> Array:
    """The Q of a thin QR factorisation."""
    return _one_at_a_time(lambda tall: jnp.linalg.qr(tall)[0])(columns)


@orthonormal_basis.defjvp
@standard_numerics
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    basis = orthonormal_basis(*primals)
    triangle = basis.conj().T @ primals[0]
    moved = tangents[0] @ solve_by_lu(triangle, jnp.eye(len(triangle), dtype=basis.dtype))
    inside = basis.conj().T @ moved
    lower = jnp.tril(inside) - jnp.eye(len(inside), dtype=basis.dtype) * inside / 2
    return basis, moved + basis @ (lower - lower.conj().T - inside)


def solve_by_lu(matrix: Array, right: Array) -> Array:
    """matrix⁻¹·right."""
    solve, frozen = _one_at_a_time(jnp.linalg.solve), lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        standard_numerics(lambda v: matrix @ v),
        varying(right),
        lambda _, r: solve(frozen, r),
        lambda _, r: solve(frozen.T, r),
    )


def solve_by_cholesky(matrix: Array, right: Array) -> Array:
    """matrix⁻¹·right, for a positive definite matrix."""
    inverse = partial(solve_by_factor, cholesky(lax.stop_gradient(matrix)))
    return solve_hermitian(standard_numerics(lambda v: matrix @ v), right, inverse)


def cholesky(matrix: Array) -> Array:
    """A positive definite matrix's factor, in the lower triangle; or NaN. It has no derivative."""
    # The bare primitive leaves the unread triangle as it is, which saves three kernels.
    return _one_at_a_time(lambda a: lax.linalg.cholesky_p.bind(a))(matrix)


def solve_by_factor(factor: Array, right: Array) -> Array:
    """matrix⁻¹·right, from the matrix's `cholesky` factor."""
    return _one_at_a_time(lambda a, b: cho_solve((a, True), b))(factor, right)


def inverse_factor(matrix: Array) -> Array:
    """L⁻¹, for a positive definite L Lᵀ. It makes rows of that Gram matrix orthonormal, in turn."""
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    return _one_at_a_time(
        lambda a: solve_triangular(lax.linalg.cholesky_p.bind(a), varying(identity), lower=True)
    )(matrix)


def power_iteration(
    times: Callable[[Array, Array], Array], v: Array, most_steps: int, settled: float = 1.0
) -> tuple[Array, Array]:
    """Roughly a map's leading eigenvector, and the size of its eigenvalue.

    `times` gets the latest unit vector, and the one before it for any momentum. The iteration
    ends early once those two overlap by more than `settled`.
    """

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        size = norm(image := times(*state[:2]))
        return image * divide(1, size), state[0], size, state[3] + 1

    def goes_on(state: tuple[Array, ...]) -> Array:
        return (state[3] < most_steps) & (settled >= 1 or jnp.abs(jnp.vdot(*state[:2])) <= settled)

    first: tuple[Array, ...] = v, jnp.zeros_like(v), jnp.zeros((), v.real.dtype), jnp.int32(0)
    v, _, size, _ = while_loop(goes_on, iterate, first)
    return v, size


def squared_products(rows: Array, matrix: Array) -> Array:
    """|rows·matrix|², from real products: on a CPU they are several times as fast as complex."""
    if not jnp.iscomplexobj(matrix):
        parts = (rows.real, rows.imag) if jnp.iscomplexobj(rows) else (rows,)
        return sum(((part @ matrix) ** 2 for part in parts[1:]), (parts[0] @ matrix) ** 2)
    both, count = jnp.concatenate([rows.real, rows.imag]), len(rows)
    by_real, by_imaginary = both @ matrix.real, both @ matrix.imag
    return (by_real[:count] - by_imaginary[count:]) ** 2 + (
        by_real[count:] + by_imaginary[:count]
    ) ** 2
