"""ADMM's state on some columns of A, and the prices by which other columns replace them.

X is sparse, so it is zero outside a few rows and columns. With r = 𝒜(X) − b and X = U U*, the
objective falls along a column j outside the set if either of these prices is above 1:

    ‖(A* diag(r) A U)ⱼ‖ / (μ·‖the ℓ₁ norms of U's columns‖),     −Σᵢ rᵢ|Aᵢⱼ|² / (λ + μ).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jplo._fitting.support import fetch
from jplo._foundations.hashing import fixed_probes
from jplo._foundations.numerics import abs2, divide, norm, sqrt, top_indices
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import cast_floats
from jplo._methods.greedy import first_guess
from jplo._methods.lifted.lifted_map import AnyLiftedMap
from jplo._methods.lifted.steps import AdmmState, linearise
from jplo._operators.structure import column_power, is_matrix

_LEAST_WEIGHT = 1e-14
"""Stands in for a μ or λ of zero, so that prices can still be ranked."""
_SUREST_PRIOR = 4.0


class WorkingSet(NamedTuple):
    """Slots for columns, and all that ADMM knows of them. An empty slot is a column of zeros."""

    columns: Array
    """−1 for an empty slot."""
    is_new: Array
    """Which have entered since the last step."""
    admm: AdmmState
    basis: Array
    """A guess at the leading eigenvectors of what is projected."""
    misfit: Array
    """r, from the last X₁ step."""

    @classmethod
    def first(
        cls,
        problem: ScaledProblem,
        prior: Array,
        slots: int,
        width: Array,
        rank: int,
        penalty: Array,
    ) -> "WorkingSet":
        """On the `width` likeliest columns. X is zero, or the lift of the caller's start."""
        likeliest = top_indices(prior, slots).astype(jnp.int32)
        is_live = jnp.arange(slots) < width
        x = jnp.zeros(slots, problem.dtype) if problem.start is None else problem.start[likeliest]
        x, probes = is_live * x, is_live[:, None] * fixed_probes(slots, rank, x.dtype)
        admm = AdmmState.zeros(slots, x.dtype, penalty)._replace(X=jnp.outer(x, x.conj()))
        basis, misfit = admm.X @ probes + 1e-3 * probes, jnp.zeros_like(problem.intensities)
        return cls(jnp.where(is_live, likeliest, -1), jnp.zeros(slots, bool), admm, basis, misfit)

    def resized(self, slots: int) -> "WorkingSet":
        """With empty slots added at the end, or taken from there."""

        def fitted(array: Array, axes: int, fill: Any = 0) -> Array:
            change = (0, slots - len(array), 0)
            changes = [change] * axes + [(0, 0, 0)] * (array.ndim - axes)
            return lax.pad(array, jnp.asarray(fill, array.dtype), changes)

        X, Y1, Y2 = (fitted(part, 2) for part in self.admm[:3])
        admm = self.admm._replace(X=X, fit_dual=Y1, sparse_dual=Y2)
        columns, is_new = fitted(self.columns, 1, -1), fitted(self.is_new, 1)
        return WorkingSet(columns, is_new, admm, fitted(self.basis, 1), self.misfit)

    def matrix(self, problem: ScaledProblem) -> Array:
        """Its columns of A."""
        matrix = fetch(problem, jnp.maximum(self.columns, 0))
        return cast_floats(matrix, self.misfit.dtype) * (self.columns >= 0)

    @property
    def X(self) -> Array:
        """ADMM's, without what the new columns' slots held before."""
        return jnp.where(self.is_new[:, None] | self.is_new, 0, self.admm.X)

    def linear_term(self, X: Array, rank_weight: Array) -> Array:
        """DCA's W, which must leave the empty slots at rest."""
        return linearise(X, rank_weight) * (self.columns >= 0)

    def with_new_columns(self, lifted: AnyLiftedMap, mu: Array, lam: Array) -> "WorkingSet":
        """New columns start at X = 0, with the duals that it would have, as far as μ allows."""
        admm, is_new = self.admm, self.is_new[:, None] | self.is_new
        gradient = lifted.adjoint(self.misfit) + self.linear_term(self.X, lam)
        clipped = gradient * jnp.minimum(divide(mu, jnp.abs(gradient)), 1)
        duals = jnp.where(is_new, -gradient, admm[1]), jnp.where(is_new, clipped, admm[2])
        basis = jnp.where(self.is_new[:, None], 0, self.basis)
        return self._replace(admm=AdmmState(self.X, *duals, *admm[3:]), basis=basis)

    def swapped(self, appeal: Array, width: Array, count: Array) -> "WorkingSet":
        """With the `count` columns of the highest finite `appeal`, in the first `width` slots.

        They take empty slots, and then those that hold the least of X.
        """
        slots = jnp.arange(len(self.columns))
        held = jnp.where(self.columns < 0, -1, jnp.diagonal(self.admm.X).real)
        most = -(-len(slots) // 4)
        places = top_indices(jnp.where(slots < width, -held, -jnp.inf), most)
        entering = top_indices(appeal, most).astype(jnp.int32)
        enters = jnp.isfinite(appeal[entering]) & (slots[:most] < count)
        columns = self.columns.at[places].set(jnp.where(enters, entering, self.columns[places]))
        return self._replace(columns=columns, is_new=columns != self.columns)

    def spread(self, values: Array, d: int) -> Array:
        """A vector of length d with one of `values` at each of its columns."""
        return jnp.zeros(d, values.dtype).at[self.columns].set(values, **_SKIP_EMPTY)


_SKIP_EMPTY: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}


def prior_of(problem: ScaledProblem) -> Array:
    """How far each column stands out as one of the support, in standard deviations."""
    operator, brightness = problem.operator, None
    if is_matrix(operator):
        weights = jnp.stack([jnp.maximum(problem.intensities, 0), problem.used])
        brightness = divide(*column_power(operator, weights))
    scores = first_guess(problem, brightness)[0]
    return divide(scores - scores.mean(), scores.std())


def appeal_of(prices: Array, prior: Array, is_searching: Array) -> Array:
    """How columns rank for entry. While X is far off, its prices alone would lose the support."""
    likely = divide(prices, prices.std()) + jnp.minimum(prior, _SUREST_PRIOR)
    appeal = jnp.where(is_searching, likely, prices)
    return jnp.where(prices > jnp.where(is_searching, 0, 1), appeal, -jnp.inf)


def prices_of(
    problem: ScaledProblem, working: WorkingSet, U: Array, fields: Array, mu: Array, lam: Array
) -> Array:
    """Of the columns outside the set, and 0 for its own. `fields` holds A U as rows."""
    operator, r = problem.operator, working.misfit.astype(problem.m.dtype)
    slopes = problem.to_field(operator.adjoint(r * fields))
    pull = sqrt(abs2(slopes).sum(0)) / jnp.maximum(mu * norm(jnp.abs(U).sum(0)), _LEAST_WEIGHT)
    if is_matrix(operator):
        gain = column_power(operator, -r)
    else:  # Probes need weights that are not negative.
        above, below = jnp.maximum(r, 0), jnp.maximum(-r, 0)
        gain = column_power(operator, below) - column_power(operator, above)
    prices = jnp.maximum(pull, gain / jnp.maximum(lam + mu, _LEAST_WEIGHT))
    return prices.at[working.columns].set(0, **_SKIP_EMPTY)
