"""Proximal maps and projections."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jplo._foundations.control import standard_numerics
from jplo._foundations.linalg import eigh, orthonormal_basis
from jplo._foundations.numerics import divide, sqrt


@standard_numerics
def soft_threshold(values: Array, threshold: ArrayLike) -> Array:
    """Shrink each modulus by `threshold` and keep the phase: the paper's 𝒮."""
    modulus = jnp.abs(values)
    return values * divide(jnp.maximum(modulus - threshold, 0), modulus)


@standard_numerics
def hard_threshold(x: Array, k: ArrayLike, capacity: int | None = None) -> Array:
    """Keep the k largest moduli of a vector. A static `capacity` ≥ k makes it faster."""
    x = jnp.asarray(x)
    return keep_first(x, lax.top_k(jnp.abs(x), min(capacity or x.size, x.size))[1], k)


def keep_first(x: Array, largest: Array, k: ArrayLike) -> Array:
    """x at the first k of the indices `largest`, and zero elsewhere."""
    kept = jnp.where(jnp.arange(largest.size) < k, x[largest], 0)
    return jnp.zeros_like(x).at[largest].set(kept, unique_indices=True)


@standard_numerics
def project_psd(matrix: Array) -> Array:
    """The nearest positive semidefinite matrix to a Hermitian one: the paper's 𝒫."""
    values, vectors = eigh(matrix)
    return (vectors * jnp.maximum(values, 0)) @ vectors.conj().T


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
    values, vectors = eigh(basis.conj().T @ matrix @ basis)
    leading = basis @ vectors[:, rank:]
    return (leading * jnp.maximum(values[rank:], 0)) @ leading.conj().T, leading


@standard_numerics
def leading_factor(matrix: Array) -> Array:
    """√λ₁·u₁: the x whose x x* is nearest to a Hermitian matrix."""
    values, vectors = eigh(matrix)
    return sqrt(values[-1]) * vectors[:, -1]
