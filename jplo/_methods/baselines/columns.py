"""How the baselines that work on a few columns choose them, and fit x there."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jplo._fitting.support import Support, fetch
from jplo._foundations.linalg import solve_by_cholesky
from jplo._foundations.numerics import abs2, rounding_level, top_indices
from jplo._foundations.problem import ScaledProblem


def largest(problem: ScaledProblem, v: Array) -> Support:
    """The columns where v has its k largest moduli."""
    indices, active = top_indices(abs2(v), problem.max_k), jnp.arange(problem.max_k) < problem.k
    return Support(problem, indices, active, fetch(problem, indices))


def union(problem: ScaledProblem, x: Array, slope: Array) -> Support:
    """The columns of x's k largest nonzeros, and of the slope's 2k largest moduli."""
    kept = top_indices(abs2(x), problem.max_k)
    new = top_indices(abs2(slope), min(2 * problem.max_k, problem.d))
    is_kept = (jnp.arange(len(kept)) < problem.k) & (x[kept] != 0)
    is_new = (jnp.arange(len(new)) < 2 * problem.k) & ~((new[:, None] == kept) & is_kept).any(1)
    indices, active = jnp.concatenate([kept, new]), jnp.concatenate([is_kept, is_new])
    return Support(problem, indices, active, fetch(problem, indices))


def field_on(support: Support, x: Array) -> Array:
    """A x, if x is zero on all other columns."""
    return support.apply(support.part_of(x))


def least_squares(support: Support, y: Array) -> Array:
    """The x on these columns with the least ‖A x − y‖; if there are many, the shortest."""
    matrix = jnp.where(support.active, cast(Array, support.columns), 0)
    gram = support.problem.to_field(matrix.conj().T @ matrix)
    ridge = rounding_level(gram.dtype) * jnp.trace(gram).real + ~support.active
    return support.whole(solve_by_cholesky(gram + jnp.diag(ridge), support.adjoint(y)))
