"""Proximal maps and projections."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jplo._foundations.arrays import inexact_array
from jplo._foundations.control import standard_numerics
from jplo._foundations.linalg import eigh, matrix_sign, orthonormal_basis
from jplo._foundations.numerics import divide, largest_first, sqrt


@standard_numerics
def soft_threshold(values: Array, threshold: ArrayLike) -> Array:
    """Shrink each modulus by `threshold` and keep the phase: the paper's 𝒮."""
    modulus = jnp.abs(values)
    return values * divide(jnp.maximum(modulus - threshold, 0), modulus)


@standard_numerics
def hard_threshold(x: Array, k: ArrayLike, capacity: int | None = None) -> Array:
    """Keep the k largest moduli of a vector. A static `capacity` ≥ k makes it faster."""
    x = jnp.asarray(x)
    return keep_first(x, largest_first(jnp.abs(x), min(capacity or x.size, x.size)), k)


def keep_first(x: Array, largest: Array, k: ArrayLike) -> Array:
    """x at the first k of the indices `largest`, and zero elsewhere."""
    kept = jnp.where(jnp.arange(largest.size) < k, x[largest], 0)
    return jnp.zeros_like(x).at[largest].set(kept, unique_indices=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _leading_part(dropped: int, matrix: Array, basis: Array | None) -> tuple[Array, Array]:
    """The PSD part of a matrix in a basis, without its lowest eigenvalues; and the kept vectors."""
    values, vectors = eigh(matrix)
    leading = vectors[:, dropped:] if basis is None else basis @ vectors[:, dropped:]
    return (leading * jnp.maximum(values[dropped:], 0)) @ leading.conj().T, leading


@_leading_part.defjvp
@standard_numerics
def _(dropped: int, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    values = eigh(lax.stop_gradient(primals[0]))[0]
    cut = jnp.maximum((values[dropped - 1] + values[dropped]) / 2, 0) if dropped else 0

    def without_eigenvectors(matrix: Array, basis: Array | None) -> Array:
        X = (matrix + matrix.conj().T) / 2
        part = (X + X @ matrix_sign(X - cut * jnp.eye(len(X), dtype=X.dtype))) / 2
        return part if basis is None else basis @ part @ basis.conj().T

    part, leading = _leading_part(dropped, *primals)
    change = jax.jvp(without_eigenvectors, primals, tangents)[1]
    return (part, leading), (change, jnp.zeros_like(leading))  # The vectors only serve as a guess.


@standard_numerics
def project_psd(matrix: Array) -> Array:
    """The nearest positive semidefinite matrix to a Hermitian one: the paper's 𝒫.

    Its derivative holds at repeated eigenvalues. At a zero one, it is the mean of the two sides.
    """
    return _leading_part(0, inexact_array(matrix), None)[0]


def project_with_basis(matrix: Array, rank: int) -> tuple[Array, Array]:
    """`project_psd`, and the eigenvectors of the `rank` largest eigenvalues."""
    part, vectors = _leading_part(0, matrix, None)
    return part, vectors[:, -rank:]


def project_low_rank_psd(matrix: Array, near: Array, rank: int) -> Array:
    """Roughly the nearest PSD matrix of at most this rank, given a previous answer `near`."""
    sketch = jnp.asarray(np.random.default_rng(0).standard_normal((len(near), rank)), near.dtype)
    # A little of the sketch itself keeps the columns independent when `near` has a lower rank.
    guess = near @ sketch + 1e-5 * sketch
    return project_near_span(matrix, guess)[0]


def project_near_span(matrix: Array, guess: Array) -> tuple[Array, Array]:
    """Roughly the nearest PSD matrix of the rank of `guess`, and a better guess at its range.

    It is Rayleigh–Ritz on `guess` and its image. Where those would span everything, it is exact.
    """
    rank = guess.shape[1]
    if 2 * rank >= len(matrix):
        return project_psd(matrix), guess
    basis = orthonormal_basis(jnp.concatenate([guess, matrix @ guess], axis=1))
    return _leading_part(rank, basis.conj().T @ matrix @ basis, basis)


@standard_numerics
def leading_factor(matrix: Array) -> Array:
    """√λ₁·u₁: the x whose x x* is nearest to a Hermitian matrix."""
    values, vectors = eigh(matrix)
    return sqrt(values[-1]) * vectors[:, -1]
