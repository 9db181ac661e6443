"""How λ, δ and the working set's width change from round to round.

A low λ and δ search for the support. Once X is close, the schedule closes: λ takes its last value
and δ rises. That chooses the path to a stationary point of the model, and moves none of them.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._fitting.evidence import ampleness
from jplo._foundations.numerics import abs2, norm, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._methods.lifted.model import spared_shares
from jplo._methods.lifted.round import Round
from jplo._methods.lifted.working_set import Plan


class Tuning(NamedTuple):
    """Weights and penalties are in units of μ, and times in ADMM iterations."""

    budget: int = 2000
    round_iterations: int = 4
    closing_iterations: int = 12
    """The search gains from frequent swaps. Later, they only cost factorisations."""
    rank: int = 3

    # A narrow set finds the support more often, and converges faster: its rate goes as m/w².
    width_per_entry: float = 2.0
    spare_columns: float = 3.3
    """Times log(d/k)."""
    rows_per_entry: float = 2.2
    """Times log d. An unknown k is taken to be what m such rows recover with ease."""
    width_per_root_row: float = 10.0
    widest: tuple[int, int] = (128, 256)
    """Within these, a set grows to that many times √m; and in any case to twice its first width."""
    headroom: float = 1.25
    """A round is compiled for this many times the first width, and for the widest."""
    patience: int = 12
    """Closing rounds in which columns are priced in. Then the set grows by a quarter."""

    first_rank_weight: tuple[float, float] = (3.0, 0.4)
    """The least, and for each of k. A higher λ reaches rank one sooner, and often the wrong one."""
    rank_weight_growth: float = 1.03
    """In a round, once X fits or no column is priced in."""
    first_penalty: tuple[float, float] = (15.0, 1.0)
    """Likewise. A low δ moves X fast, and a high one moves the duals fast."""
    last_penalty: tuple[float, float] = (3e4, 2e5)
    """The most, for cheap steps and for exact ones."""
    most_penalty: tuple[float, float] = (2.0, 200.0)
    """The same, times m and not μ. Higher, X's leading part would stall."""
    balance: tuple[float, float] = (0.25, 0.8)
    """Of the scaled duals' change over X's. Below these δ halves, and above them it doubles."""
    thrown_off: tuple[float, float] = (1.0, 8.0)
    """If the scaled duals change by more in an iteration, δ rises by that factor. Else X
    could rest at zero for good, as on a set that the caller has made too small."""

    close_fit: float = 0.25
    rank_one: float = 0.97
    """Of ‖X‖_F / tr X. An X with both is close."""
    near: tuple[float, float] = (0.5, 0.8)
    """The same two, from which Newton's method is tried."""
    ample: float = 2.5
    """With this many times the rows that a greedy search needs, it is tried from any X."""
    calm: float = 2e-4
    late: float = 0.6
    """The schedule also closes if X changes less in an iteration, or at that share of its time."""
    empty_eigenvalue: float = 1e-6
    """Over the largest. A calm X with none so small is cut off by the cheap projection."""


def by_k(problem: ScaledProblem, rule: tuple[float, float]) -> Array:
    """A tuned number that is given as its least, and its value for each of k."""
    return jnp.maximum(rule[0], rule[1] * problem.k * problem.k_is_given).astype(problem.m.dtype)


def widths(by: Tuning, k: Any, k_is_given: Any, m: Any, d: int) -> tuple[Any, Any]:
    """The first width of the set, and the most that it grows to. Both rise with k and m."""
    xp = jnp if isinstance(m, Array) else np
    k = xp.where(k_is_given, k, xp.clip(m / (by.rows_per_entry * math.log(d + 1)), 1, k))
    first = by.width_per_entry * k + by.spare_columns * xp.log(d / k)
    first = xp.maximum(first, 2 * by.rank + 2)
    most = xp.maximum(2 * first, xp.clip(by.width_per_root_row * m**0.5, *by.widest))
    return tuple(xp.minimum(width, d).astype(np.int32) for width in (first, most))


class Progress(NamedTuple):
    """What one round tells the next."""

    rank_weight: Array
    width: Array
    crowded_rounds: Array
    closes: Array
    is_exact: Array
    """Whether the next projections are."""
    price: Array
    """The highest outside the set."""
    has_settled: Array
    """Whether X is stationary on its columns. Refined, that the steps leave it as it is."""
    has_converged: Array
    next_try: Array
    """The iteration from which Newton's method may be tried."""

    @classmethod
    def first(cls, rank_weight: Array, width: Array) -> "Progress":
        """Before any round."""
        no, zero = jnp.array(False), jnp.int32(0)
        return cls(rank_weight, width, zero, no, no, jnp.zeros_like(rank_weight), no, no, zero)

    def keeps_columns(self, by: Tuning) -> Array:
        """Whether none is priced in, or the set is too small and cannot grow."""
        return (self.price <= 1) | (self.crowded_rounds >= by.patience)


class Course(NamedTuple):
    """Where a solve stands after a round."""

    done: Round
    prices: Array
    progress: Progress
    plan: Plan


def _next_penalty(by: Tuning, plan: Plan, now: Progress, done: Round, may_rise: Array) -> Array:
    """Far below λ, δ would let each DCA step throw X off."""
    moved, duals_moved = sqrt(done.numbers[0]), sqrt(done.numbers[1:].sum())
    (low, high), delta = by.balance, done.working.admm.penalty
    factor = jnp.where(duals_moved < low * moved, 0.5, 1 + may_rise * (duals_moved > high * moved))
    factor = jnp.where(
        duals_moved > by.thrown_off[0] * plan.admm_iterations, by.thrown_off[1], factor
    )
    most = jnp.where(now.is_exact, plan.penalties[2], plan.penalties[1])
    delta = jnp.clip(jnp.maximum(factor * delta, now.rank_weight), plan.penalties[0], most)
    return delta.astype(moved.dtype)


def after_round(
    by: Tuning, plan: Plan, problem: ScaledProblem, now: Progress, done: Round
) -> tuple[Progress, Array, Array]:
    """The next round's progress and δ, and whether X is near. `now` holds this round's price."""
    admm, b, values = done.working.admm, problem.intensities, abs2(done.factor).sum(0)
    size, is_last, is_crowded = norm(admm.X), now.rank_weight >= plan.rank_weight, now.price > 1
    misfit = (norm(abs2(done.fields).sum(0) - b) - problem.noise_norm) / norm(b)
    share = values @ spared_shares(values, plan.modes.value) / jnp.trace(admm.X).real
    fits, has_run = misfit < by.close_fit, admm.iterations > 0
    is_calm = has_run & (sqrt(done.numbers[0]) < by.calm * plan.admm_iterations * size)
    closes = fits & (share > by.rank_one) | is_calm | now.is_exact
    closes = has_run & (closes | (admm.iterations > by.late * plan.budget))
    lam = jnp.where(fits | ~is_crowded, by.rank_weight_growth * now.rank_weight, now.rank_weight)
    lam = jnp.where(closes, plan.rank_weight, jnp.minimum(lam, plan.rank_weight))

    crowded_rounds = now.crowded_rounds + (closes & is_crowded)
    grows = (crowded_rounds >= by.patience) & (now.width < plan.width) & (fits | is_calm)
    width = jnp.minimum(now.width + grows * (now.width // 4), plan.width)
    new = Progress(lam, width, crowded_rounds * ~grows, closes, *now[4:])

    is_still = done.is_still & is_last
    fills_rank = is_calm & is_last & (values[0] > by.empty_eigenvalue * values[-1])
    is_exact = (is_still | fills_rank | now.is_exact) & new.keeps_columns(by)
    new = new._replace(is_exact=is_exact, has_settled=is_still & new.keeps_columns(by))
    is_near = closes | ~has_run | (misfit < by.near[0]) & (share > by.near[1])
    is_near |= ampleness(problem, problem.k) > by.ample
    return new, _next_penalty(by, plan, new, done, closes & is_last), is_near
