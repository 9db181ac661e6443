"""Matrix factorisations that are safe to `vmap` on a CPU.

jaxlib hands a batch of factorisations to the thread pool that it is itself running on, and
waits. When every thread of the pool does so at once, as with one device on each core, the program
hangs. So on a CPU a batch is factored one matrix at a time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve


def _one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    # A custom batching rule cannot be transposed, so derivatives take the plain function.
    sequential = jax.custom_jvp(sequential_vmap(function))
    sequential.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))

    @functools.wraps(function)
    def on_this_backend(*arrays: Array) -> Any:
        return (sequential if jax.default_backend() == "cpu" else function)(*arrays)

    return on_this_backend


@_one_at_a_time
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues and the eigenvectors of a Hermitian matrix."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@_one_at_a_time
def orthonormal_basis(columns: Array) -> Array:
    """The Q of a thin QR factorisation."""
    return jnp.linalg.qr(columns)[0]


@_one_at_a_time
def solve_by_lu(matrix: Array, right: Array) -> Array:
    """matrix⁻¹·right."""
    return jnp.linalg.solve(matrix, right)


@_one_at_a_time
def solve_by_cholesky(matrix: Array, right: Array) -> Array:
    """matrix⁻¹·right, for a positive definite matrix."""
    return cho_solve((jnp.linalg.cholesky(matrix, symmetrize_input=False), True), right)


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
