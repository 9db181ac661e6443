"""The factored method: rounds of descents from fresh starts, each followed by refinement."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._fitting.evidence import ampleness
from jplo._foundations.metrics import largest_sought_sparsity, unique_count
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import option, pytree, with_fields
from jplo._methods.factored.descent import Descent, descend
from jplo._methods.factored.tuning import Tuning
from jplo._methods.policy import Policy
from jplo._methods.rounds import Proposal, Round, Search, random_starts, spread_evenly
from jplo._methods.space import MatrixSpace, Space


def _with_unique_k(problem: ScaledProblem) -> ScaledProblem:
    """Where an unknown k may be dense, this search still aims at what m makes unique."""
    if not problem.may_be_dense:
        return problem
    most = largest_sought_sparsity(problem.m.astype(jnp.int32), problem.d, problem.is_complex)
    return with_fields(problem, k=jnp.minimum(problem.k, most))


def _round_settings(problem: ScaledProblem, index: Array, steps: Array, by: Tuning) -> Descent:
    m, given = problem.m.astype(jnp.float32), problem.k.astype(jnp.float32)
    u, v = spread_evenly(index)
    k = jnp.where(problem.k_is_given, given * by.k_spread ** (u - 0.5), given**u)
    strength = by.strength * k**by.strength_power_of_k
    strength *= jnp.log1p(problem.d / k) ** by.strength_power_of_log
    is_weak = lax.rem(index, jnp.int32(by.weak_every)) == by.weak_every // 2
    cap = jnp.maximum(jnp.where(is_weak, 0, (problem.d / m) ** 2), by.weak_strength)
    strength = jnp.minimum(strength, cap) * by.strength_spread ** (v - 0.5)
    return Descent(
        m=m,
        steps=steps,
        sparsity_weight=strength / jnp.sqrt(m),
        softness=by.softness / jnp.sqrt(k),
        rank_weight=jnp.float32(by.rank_weight),
    )


@pytree
class Factored(Search):
    """Proximal-gradient descent from many starts, on a thin factor V of the matrix X = x x*.

    Each round runs several starts, and refines the best by Gauss–Newton steps on its nonzeros.
    It is this project's method, not that of Xia and Xu's paper. It only applies A and A*, so it
    takes any operator at any size. Options left as None follow from d, m and k.

    Args:
        effort: scales the most rounds that a problem gets. More recovers from fewer
            measurements; only failures take longer.
        rank: the columns of V. Static.
        starts: the descents in a round. Static.
        steps: the steps of a descent.
    """

    rank: int | None = option(None, int, positive=True, is_static=True)
    starts: int | None = option(None, int, positive=True, is_static=True)
    steps: int | Array | None = option(None, int, positive=True)

    name: ClassVar[str] = "factored"
    revision: ClassVar[int] = 3
    policy: ClassVar[Policy] = Search.policy._replace(dense_from=math.inf)
    _tuning: ClassVar[Tuning] = Tuning()

    def propose(self, problem: ScaledProblem, given: Round) -> Proposal:
        by, problem = self._tuning, _with_unique_k(problem)
        steps = self._steps(problem, given)
        settings = _round_settings(problem, given.number, steps, by)
        if problem.nonnegative:
            # A column that stands for A's mean may take either sign.
            is_entry = np.arange(given.space.length) < problem.d
            settings = settings._replace(lowest=jnp.where(is_entry, 0, -np.inf).astype("f4"))
        rank = self.rank or (by.rank if given.space.length <= by.long_from else by.long_rank)
        starts = random_starts(problem, given, rank, self.starts, by.columns // rank)
        amplitudes = problem.amplitudes.astype(jnp.float32)
        found = descend(given.space, amplitudes, starts, settings, problem.robust, by)
        return Proposal(problem.to_field(given.space.signal(found[0])), steps, given.memory)

    def _steps(self, problem: ScaledProblem, given: Round) -> Array:
        by = self._tuning
        usual = round(by.steps * max(problem.d / by.paper_d, 1) ** by.steps_power)
        steps: Any = usual if self.steps is None else self.steps
        if self.steps is None and isinstance(given.space, MatrixSpace):
            # With measurements to spare, a short first round nearly always does.
            share = jnp.clip(
                by.first_share / ampleness(problem, problem.k), by.least_first_share, 1
            )
            steps = jnp.where(given.number == 0, share * usual, usual)
        return jnp.asarray(steps).astype(jnp.int32)

    def budget(self, problem: ScaledProblem, space: Space) -> Array:
        """The most rounds. They get fewer as each gets dearer, and less likely to help."""
        by, problem = self._tuning, _with_unique_k(problem)
        share = jnp.asarray(max(problem.d / by.paper_d, 1) ** by.rounds_power_of_d)
        if isinstance(space, MatrixSpace):
            by_k = (problem.k / by.paper_k) ** by.rounds_power_of_k
            share = jnp.where(problem.k_is_given, jnp.minimum(share, by_k), share)
        enough = problem.m / unique_count(problem.k, problem.d, problem.is_complex)
        share *= jnp.where(enough < 1, by.hopeless_share * enough**by.hopeless_power, 1)
        return jnp.ceil(self.effort * jnp.maximum(by.rounds * share, by.least_rounds))
