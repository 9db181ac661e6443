"""The paper's model and steps, on a working set of columns."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._fitting.evidence import Best
from jplo._foundations.arrays import is_traced
from jplo._foundations.numerics import finite_part
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.proximal import leading_factor
from jplo._foundations.pytree import Options, cast_floats, option, pytree, static
from jplo._methods.lifted.derivative import following
from jplo._methods.lifted.details import LiftedDetails, details_of, matrix_of
from jplo._methods.lifted.finish import Finish
from jplo._methods.lifted.paper import weight_unit
from jplo._methods.lifted.plan import plan_of, rule_of, slots_of, tuning_of, widths_of
from jplo._methods.lifted.round import Round, on_fewest_slots, run_round
from jplo._methods.lifted.schedule import Course, Progress, after_round, by_k
from jplo._methods.lifted.working_set import (
    Plan,
    WorkingSet,
    appeal_of,
    model_on,
    prices_of,
    prior_of,
    spread,
)
from jplo._methods.policy import Policy
from jplo._methods.protocol import Estimate


class LiftedState(NamedTuple):
    working: WorkingSet
    progress: Progress
    prior: Array
    best: Best | None
    plan: Plan


@pytree
class Lifted(Options):
    """Sparse PhaseLiftOff on a working set of columns, so that no step is of size d × d.

    The working set is the few columns of A on which X = x x* may be nonzero. There it takes the
    steps of `Paper`, which states the model, from warm starts. Every few steps, outside columns
    that would lower the objective replace the weakest inside. With `refine`, X's top eigenvector
    is then refined, and the method stops once that fits the data; that answer does not depend on
    μ or λ. Without, Newton's method takes X to the model's own stationary point, whose derivative
    reaches the data, μ, λ and the entry weights.

    Args:
        sparsity_weight: μ. By default the paper's max(½‖w‖₂, 10⁻³). Noise w of unknown size
            is estimated from the data.
        rank_weight: λ. By default max(4, 0.6k)·μ; unrefined, it rises to the paper's μk/(√2 − 1).
        penalty: ADMM's δ. By default max(15, k)·μ; unrefined, it rises at the end.
        relaxation: ADMM's over-relaxation, below 2.
        admm_iterations: the ADMM iterations in a DCA step.
        max_iterations: the most ADMM iterations in all. By default 600, or 2,000 unrefined.
        tolerance: X has settled once a DCA step changes it by this share. Unrefined, the KKT
            conditions must hold too, where ‖x‖ ≈ 1: the dual matrix has no eigenvalue below −10
            times this, and both duality gaps are within 3 times this, or within rounding.
        rank: the rank that each cheap projection keeps, by default `modes` + 2. Static.
        refine: if false, x is the top eigenvector of the model's own X, which the solution's
            `details` hold. Static.
        columns: the size of the working set. By default 2k + 3.3·log(d/k). Unrefined, it
            grows if that proves too small. Static.
        rescale: if true, μ, λ and δ are in units where A's entries have variance 1 and ‖x‖ ≈ 1.
            If false, they are in the caller's, as those in `details` always are. Static.
        continuation: if false, λ has its last value from the first step. Static.
        entry_weights: w, one for each entry of x. The ℓ₁ penalty becomes μ Σ wᵢwⱼ|Xᵢⱼ|, so a low
            weight marks a likely nonzero.
        modes: the rank of X, for b that sums the intensities of several signals. It needs
            `refine=False` and `estimate`, whose `details.X` is the answer. Static.
    """

    sparsity_weight: float | Array | None = option(None)
    rank_weight: float | Array | None = option(None)
    penalty: float | Array | None = option(None, positive=True)
    relaxation: float | Array = option(1.6, positive=True)
    admm_iterations: int | Array = option(4, int, positive=True)
    max_iterations: int | Array | None = option(None, int, positive=True)
    tolerance: float | Array = option(1e-5)
    rank: int | None = option(None, int, positive=True, is_static=True)
    refine: bool = static(True)
    columns: int | None = option(None, int, positive=True, is_static=True)
    rescale: bool = static(True)
    continuation: bool = static(True)
    entry_weights: Any = None
    modes: int = option(1, int, positive=True, is_static=True)

    revision: ClassVar[int] = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.relaxation, float) and self.relaxation >= 2:
            raise ValueError(f"Lifted: relaxation must be below 2, not {self.relaxation}.")
        if self.modes > 1 and self.refine:
            raise ValueError("Lifted: refinement fits one mode. With modes, pass refine=False.")
        if (w := self.entry_weights) is not None:
            w = w if is_traced(w) else np.asarray(w)
            is_real = w.dtype.kind in "biuf"
            if not is_real or not (is_traced(w) or (np.isfinite(w) & (w >= 0)).all()):
                raise ValueError("Lifted: entry_weights must be real, finite and at least 0.")
            object.__setattr__(self, "entry_weights", 1.0 * w)

    @property
    def name(self) -> str:
        return "lifted" if self.refine else "lifted-unrefined"

    @property
    def scaling(self) -> str:
        return "balanced" if self.refine and self.rescale else "units"

    @property
    def has_light_steps(self) -> bool:
        return self.refine

    def init(self, problem: ScaledProblem, key: Array) -> LiftedState:
        plan = plan_of(self, problem, rule_of(self, problem, problem.noise_norm))
        by, slots, width = tuning_of(self), slots_of(self, problem), widths_of(self, problem)[0]
        rank = min(max(self.rank or by.rank, self.modes), slots[0])
        prior, lam = prior_of(problem, plan.entry_weights), plan.rank_weight
        if self.continuation and not self.refine:
            lam = jnp.minimum(plan.unit * by_k(problem, by.first_rank_weight), lam)
        # Far below λ, δ would let each DCA step throw X off.
        penalty = plan.penalties[0] if self.refine else jnp.clip(lam, *plan.penalties[:2])
        first = (
            WorkingSet.first(problem, prior, slots[-1], width, rank, penalty),
            Progress.first(lam, width),
        )
        if not self.refine:
            return LiftedState(*first, prior, None, plan)
        best = Best.none(problem)
        best = best if problem.start is None else best.challenged(problem, problem.start)
        return LiftedState(*cast_floats(first, jnp.float32), prior, best, plan)

    def _round(self, problem: ScaledProblem, state: LiftedState) -> tuple[Round, Array]:
        """ADMM's, and the prices after it. A start goes to Newton's method first."""
        (working, now, *_), by = state, tuning_of(self)
        count = jnp.where(now.closes, by.closing_iterations, by.round_iterations)
        last = jnp.minimum(working.admm.iterations + count, state.plan.budget)
        plan = state.plan._replace(rank_weight=now.rank_weight, budget=last)
        run = partial(run_round, problem, plan=plan, is_exact=None if self.refine else now.is_exact)
        is_skipped = problem.start is not None and not self.refine and now.next_try == 0
        done = on_fewest_slots(
            problem, working, slots_of(self, problem), now.width, run, is_skipped
        )
        return done, prices_of(problem, plan, *done[:3])

    def step(self, problem: ScaledProblem, state: LiftedState) -> LiftedState:
        (_, old, prior, best, plan), by = state, tuning_of(self)
        done, prices = self._round(problem, state)
        now = old._replace(price=prices.max().astype(old.price.dtype), has_settled=done.is_still)
        if best is None:
            now, delta, is_near = after_round(by, plan, problem, now, done)
            done = done._replace(working=done.working.with_penalty(delta))

            def plan_for_noise(noise_norm: Array) -> Plan:
                return plan_of(self, problem, rule_of(self, problem, noise_norm))

            follows_noise = plan_for_noise if self.sparsity_weight is None else None
            finish = Finish(by, problem, slots_of(self, problem), follows_noise)
            done, prices, now, plan = finish(Course(done, prices, now, plan), is_near)
        else:
            x = spread(problem.to_field(done.factor[:, -1]), done.working.columns, problem.d)
            best = best.challenged(problem, x)
        is_kept = now.keeps_columns(by) | (done.working.admm.iterations >= plan.budget)
        count = jnp.where(is_kept, 0, jnp.maximum(old.width // 4, 1))
        working = done.working.swapped(appeal_of(prices, prior, ~now.closes), now.width, count)
        return LiftedState(working, now, prior, best, plan)

    def done(self, problem: ScaledProblem, state: LiftedState) -> Array:
        by, budget, progress = tuning_of(self), state.plan.budget, state.progress
        ended = progress.has_settled & progress.keeps_columns(by)
        ended |= state.working.admm.iterations >= budget
        if state.best is None:
            return ended
        return ended | state.best.suffices(problem, budget / self.admm_iterations)

    def result(self, problem: ScaledProblem, state: LiftedState) -> Estimate:
        working, now, _, best, plan = state
        iterations, X, columns = working.admm.iterations, working.X, working.columns
        if best is not None:
            return Estimate(best.x, iterations)
        value, steps = model_on(problem, plan, columns).value(X), iterations // self.admm_iterations
        extras = columns, now.price, now.has_converged
        details = details_of(problem, LiftedDetails.of((X, value[None], steps, *plan[:2], *extras)))
        return Estimate(spread(working.factor()[:, -1], columns, problem.d), iterations, details)

    def _following(self, problem: ScaledProblem, details: LiftedDetails) -> tuple[Array, Any]:
        held, rule = lax.stop_gradient(problem), rule_of(self, problem, problem.noise_norm)
        if self.sparsity_weight is None:
            found = details.sparsity_weight / (weight_unit(held) if self.rescale else 1)
            rule = jnp.where(problem.noise_is_given, rule, finite_part(found))
        plan = plan_of(self, problem, rule)
        model = model_on(problem, plan, details.columns)
        is_cut = ~details.converged & (details.dca_steps >= plan.budget // plan.admm_iterations)
        X = following(model, matrix_of(held, details), is_cut)
        weights = {"sparsity_weight": plan.sparsity_weight, "rank_weight": plan.rank_weight}
        details = details._replace(X=X, objective=model.value(X)[None], **weights)
        return spread(leading_factor(X), details.columns, problem.d), details_of(problem, details)

    def _objective(self, problem: ScaledProblem, state: LiftedState) -> Array:
        model = model_on(problem, state.plan, state.working.columns)
        return model.value(problem.to_field(state.working.X)) * problem.intensity_unit**2

    policy: ClassVar[Policy] = Policy(objective=_objective, following=_following)
