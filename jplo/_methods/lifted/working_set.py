"""ADMM's state on some columns of A, and the prices by which other columns replace them.

X is sparse, so it is zero outside a few rows and columns. With r = 𝒜(X) − b and X = U U*, the
objective falls along a column j outside the set if either of these prices is above 1:

    ‖(A* diag(r) A U)ⱼ‖ / (μ·‖the ℓ₁ norms of U's columns‖),     −Σᵢ rᵢ|Aᵢⱼ|² / (λ + μ).

With entry weights, each μ is that of its entry of X.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jplo._fitting.support import fetch
from jplo._foundations.hashing import fixed_probes
from jplo._foundations.numerics import abs2, block_of, divide, norm, sqrt, top_indices
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import Static, cast_floats
from jplo._methods.greedy import first_guess
from jplo._methods.lifted.model import Model, clipped
from jplo._methods.lifted.steps import AdmmState
from jplo._operators.structure import column_power, is_matrix

_LEAST_WEIGHT = 1e-14
"""Stands in for a μ or λ of zero, so that prices can still be ranked."""
_SUREST_PRIOR = 4.0
_WEIGHTS_SAY = 2.0
"""In standard deviations of the prior, for each factor e by which an entry weighs less."""


class Plan(NamedTuple):
    """The options of one solve in its problem's units, with their defaults worked out."""

    sparsity_weight: Any
    rank_weight: Any
    """Where the schedule of λ ends."""
    unit: Any
    """μ, or the paper's if that is zero."""
    entry_weights: Any
    penalties: Any
    """The least δ, the most for cheap steps, and the most for exact ones."""
    width: Any
    """The most that the set grows to."""
    budget: Any
    admm_iterations: Any
    """In a DCA step."""
    relaxation: Any
    tolerance: Any
    modes: Static


def model_on(problem: ScaledProblem, plan: Plan, columns: Array) -> Model:
    """The model on these columns of A, in the plan's precision. −1 stands for a column of zeros."""
    mu, w = plan.sparsity_weight, plan.entry_weights
    A, b = cast_floats((fetch(problem, jnp.maximum(columns, 0)), problem.intensities), mu.dtype)
    mu = mu if w is None else mu * jnp.outer(w[columns], w[columns])
    return Model(A * (columns >= 0), b, mu, plan.rank_weight, plan.modes)


class WorkingSet(NamedTuple):
    """Slots for columns, and all that ADMM knows of them. An empty slot is a column of zeros."""

    columns: Array
    """−1 for an empty slot."""
    is_new: Array
    """Which are zero in X, and have no duals yet."""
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
        if problem.start is not None:
            sizes = jnp.abs(problem.start)
            prior = jnp.where(sizes > 0, prior.max() + 1 + divide(sizes, sizes.max()), prior)
        likeliest = top_indices(prior, slots).astype(jnp.int32)
        is_live = jnp.arange(slots) < width
        x = jnp.zeros(slots, problem.dtype) if problem.start is None else problem.start[likeliest]
        x, probes = is_live * x, is_live[:, None] * fixed_probes(slots, rank, x.dtype)
        admm = AdmmState.zeros(slots, x.dtype, penalty)._replace(X=jnp.outer(x, x.conj()))
        basis, misfit = (1e-3 * probes).at[:, -1].add(x), jnp.zeros_like(problem.intensities)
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

    @property
    def X(self) -> Array:
        """ADMM's, without what the new columns' slots held before."""
        return jnp.where(self.is_new[:, None] | self.is_new, 0, self.admm.X)

    def with_penalty(self, penalty: Array) -> "WorkingSet":
        """With another δ."""
        return self._replace(admm=self.admm._replace(penalty=penalty))

    def on_set(self, matrix: Array) -> Array:
        """With zeros in the empty slots, so that they stay at rest."""
        return block_of(matrix, self.columns >= 0)

    def with_new_columns(self, model: Model) -> "WorkingSet":
        """New columns start at X = 0, with the duals that it would have, as far as μ allows."""
        admm, X, is_new = self.admm, self.X, self.is_new[:, None] | self.is_new
        gradient = model.fit_gradient(self.misfit, X) + self.on_set(model.linear_term(X))
        pull = clipped(gradient, model.sparsity_weight)
        duals = jnp.where(is_new, -gradient, admm[1]), jnp.where(is_new, pull, admm[2])
        basis, none = jnp.where(self.is_new[:, None], 0, self.basis), jnp.zeros_like(self.is_new)
        return self._replace(is_new=none, admm=AdmmState(X, *duals, *admm[3:]), basis=basis)

    def filled(self, prices: Array, width: Array) -> "WorkingSet":
        """With the columns of the highest prices in whichever of `width` slots are empty."""
        enters = (self.columns < 0) & (jnp.arange(len(self.columns)) < width)
        best = top_indices(prices.at[self.columns].set(-1, **_SKIP_EMPTY), len(enters))
        columns = jnp.where(enters, best[jnp.cumsum(enters) - 1].astype(jnp.int32), self.columns)
        return self._replace(columns=columns, is_new=self.is_new | enters)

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

    def factor(self) -> Array:
        """Roughly the U with X = U U*, by rising eigenvalues."""
        return self.basis * sqrt((self.basis.conj() * (self.X @ self.basis)).real.sum(0))


def spread(values: Array, columns: Array, d: int) -> Array:
    """A vector of length d with one of `values` at each of these columns, apart from −1."""
    return jnp.zeros(d, values.dtype).at[columns].set(values, **_SKIP_EMPTY)


_SKIP_EMPTY: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}


def prior_of(problem: ScaledProblem, entry_weights: Array | None) -> Array:
    """How far each column stands out as one of the support, in standard deviations."""
    operator, brightness = problem.operator, None
    if is_matrix(operator):
        weights = jnp.stack([jnp.maximum(problem.intensities, 0), problem.used])
        brightness = divide(*column_power(operator, weights))
    scores = first_guess(problem, brightness)[0]
    scores = divide(scores - scores.mean(), scores.std())
    if entry_weights is None:
        return scores
    odds = jnp.log(jnp.maximum(divide(entry_weights, entry_weights.mean()), _LEAST_WEIGHT))
    return scores - _WEIGHTS_SAY * odds


def appeal_of(prices: Array, prior: Array, is_searching: Array) -> Array:
    """How columns rank for entry. While X is far off, its prices alone would lose the support."""
    likely = divide(prices, prices.std()) + jnp.minimum(prior, _SUREST_PRIOR)
    appeal = jnp.where(is_searching, likely, prices)
    return jnp.where(prices > jnp.where(is_searching, 0, 1), appeal, -jnp.inf)


def prices_of(
    problem: ScaledProblem, plan: Plan, working: WorkingSet, U: Array, fields: Array
) -> Array:
    """Of the columns outside the set, and 0 for its own. `fields` holds A U as rows."""
    operator, r = problem.operator, working.misfit.astype(problem.m.dtype)
    mu, w = plan.sparsity_weight, plan.entry_weights
    U, w = (U, 1) if w is None else (U * w[working.columns, None], w)
    slopes = problem.to_field(operator.adjoint(r * fields))
    pull = sqrt(abs2(slopes).sum(0)) / jnp.maximum(mu * w * norm(jnp.abs(U).sum(0)), _LEAST_WEIGHT)
    if is_matrix(operator):
        gain = column_power(operator, -r)
    else:  # Probes need weights that are not negative.
        above, below = jnp.maximum(r, 0), jnp.maximum(-r, 0)
        gain = column_power(operator, below) - column_power(operator, above)
    prices = jnp.maximum(pull, gain / jnp.maximum(plan.rank_weight + mu * w**2, _LEAST_WEIGHT))
    return prices.at[working.columns].set(0, **_SKIP_EMPTY)
