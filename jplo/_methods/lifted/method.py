"""The paper's model and steps, on a working set of columns."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._fitting.evidence import Best
from jplo._foundations.control import unless
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import Options, cast_floats, option, pytree, static
from jplo._methods.lifted.details import details_of
from jplo._methods.lifted.lifted_map import MEMORY_LIMIT, check_memory, lifted_bytes
from jplo._methods.lifted.round import Plan, Round, run_round
from jplo._methods.lifted.schedule import Progress, Tuning, after_round, widths
from jplo._methods.lifted.steps import objective, paper_rank_weight, paper_sparsity_weight
from jplo._methods.lifted.working_set import WorkingSet, appeal_of, prices_of, prior_of
from jplo._methods.policy import Policy
from jplo._methods.protocol import Estimate

_UNREFINED = Tuning()
_REFINED = Tuning(budget=600, first_rank_weight=(4.0, 0.6), unknowns_per_row=0)
"""Refinement needs only a rough X, so its schedule never closes."""


class LiftedState(NamedTuple):
    working: WorkingSet
    progress: Progress
    prior: Array
    best: Best | None
    plan: Plan


@pytree
class Lifted(Options):
    """Sparse PhaseLiftOff on a working set of columns, so that nothing of size d × d is needed.

    The working set is the few columns of A on which X = x x* may be nonzero. There it takes the
    steps of `Paper`, which states the model, from warm starts. Every few steps, outside columns
    that would lower the objective replace the weakest inside. With `refine`, X's top eigenvector
    is then refined, and the method stops once that fits the data. Without, it stops once X has
    settled and no column would enter. Weights are in rescaled units, where ‖x‖ ≈ 1.

    Args:
        sparsity_weight: μ. By default the paper's max(½‖w‖₂, 10⁻³).
        rank_weight: λ. By default max(4, 0.6k)·μ; unrefined, it rises to the paper's μk/(√2 − 1).
        penalty: ADMM's δ. By default max(15, k)·μ; unrefined, it rises at the end.
        relaxation: ADMM's over-relaxation, below 2.
        admm_iterations: the ADMM iterations in a DCA step.
        max_iterations: the most ADMM iterations in all. By default 600, or 2,000 unrefined.
        tolerance: X has settled once a DCA step changes it by this share.
        rank: the rank that each cheap projection keeps, by default 3. Static.
        refine: if false, x is the top eigenvector of the model's own X, which the solution's
            `details` hold. Static.
        columns: the size of the working set. By default 2k + 3.3·log(d/k). Unrefined, it is at
            least √(6m), or √(3m) for complex x, and grows if that proves too small. Static.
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

    revision: ClassVar[int] = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.relaxation, float) and self.relaxation >= 2:
            raise ValueError(f"Lifted: relaxation must be below 2, not {self.relaxation}.")

    @property
    def name(self) -> str:
        return "lifted" if self.refine else "lifted-unrefined"

    @property
    def scaling(self) -> str:
        return "balanced" if self.refine else "units"

    @property
    def has_light_steps(self) -> bool:
        return self.refine

    @property
    def _tuning(self) -> Tuning:
        return _REFINED if self.refine else _UNREFINED

    def _slots(self, problem: ScaledProblem) -> tuple[int, ...]:
        """The one or two sizes for which a round is compiled. They change only its speed."""
        (m, d), by = problem.operator.shape, self._tuning
        sizes = m, d, problem.is_complex
        dtype = jnp.result_type(problem.operator.dtype, problem.dtype)
        first, most = map(int, widths(by, problem.max_k, not problem.seeks_k, *sizes))
        first = first if self.columns is None else min(self.columns, d)
        check_memory((m, first), dtype, 'Give a smaller k, fewer columns, or method="factored".')
        if self.refine or self.columns is not None or lifted_bytes(m, most, dtype) > MEMORY_LIMIT:
            return (first,)
        # In a sweep, m is only the most rows of any trial, so a set may be narrower than it asks.
        for rule in by, by._replace(unknowns_per_row=0):
            usual = int(by.headroom * widths(rule, problem.max_k, False, *sizes)[0])
            if by.headroom * usual < most:
                return usual, most
        return (most,)

    def _widths(self, problem: ScaledProblem) -> tuple[Array, Array]:
        """The first, and the most."""
        slots = jnp.int32(self._slots(problem)[-1])
        if self.columns is not None:
            return slots, slots
        sizes = problem.m, problem.d, problem.is_complex
        first, most = widths(self._tuning, problem.k, problem.k_is_given, *sizes)
        if not self.refine:
            # Noise gives X faint further components, which no single column's price shows.
            first = jnp.where((problem.noise_norm > 0) & (most == problem.d), most, first)
        return jnp.minimum(first, slots), jnp.minimum(most, slots)

    def _unit(self, problem: ScaledProblem) -> Array:
        """μ, or the paper's if that is zero."""
        by_rule, mu = paper_sparsity_weight(problem.noise_norm), self.sparsity_weight
        return by_rule if mu is None else jnp.where(mu > 0, mu, by_rule)

    def _by_k(self, problem: ScaledProblem, rule: tuple[float, float]) -> Array:
        return jnp.maximum(rule[0], rule[1] * problem.k * problem.k_is_given) * self._unit(problem)

    def _plan(self, problem: ScaledProblem) -> Plan:
        by, unit = self._tuning, self._unit(problem)
        rough, first = (
            self._by_k(problem, rule) for rule in (by.first_rank_weight, by.first_penalty)
        )
        lam = rough if self.refine else paper_rank_weight(unit, problem.k)
        last = jnp.maximum(first, jnp.minimum(by.last_penalty * unit, by.most_penalty))
        plan = Plan(
            sparsity_weight=unit if self.sparsity_weight is None else self.sparsity_weight,
            rank_weight=lam if self.rank_weight is None else self.rank_weight,
            penalties=(first, last) if self.penalty is None else (self.penalty,) * 2,
            width=self._widths(problem)[1],
            budget=by.budget if self.max_iterations is None else self.max_iterations,
            admm_iterations=self.admm_iterations,
            relaxation=self.relaxation,
            tolerance=self.tolerance,
        )
        return cast_floats(plan, problem.m.dtype)

    def init(self, problem: ScaledProblem, key: Array) -> LiftedState:
        by, plan, slots = self._tuning, self._plan(problem), self._slots(problem)
        rank, width = min(self.rank or by.rank, slots[0]), self._widths(problem)[0]
        prior = prior_of(problem)
        working = WorkingSet.first(problem, prior, slots[-1], width, rank, plan.penalties[0])
        if not self.refine:
            lam = jnp.minimum(self._by_k(problem, by.first_rank_weight), plan.rank_weight)
            return LiftedState(
                working, Progress.first(lam.astype(problem.m.dtype), width), prior, None, plan
            )
        best, first = Best.none(problem), (working, Progress.first(plan.rank_weight, width))
        best = best if problem.start is None else best.challenged(problem, problem.start)
        return LiftedState(*cast_floats(first, jnp.float32), prior, best, plan)

    def _round(self, problem: ScaledProblem, state: LiftedState) -> Round:
        """On the fewest slots that hold the set."""
        (working, now, *_), by, (*fewer, slots) = state, self._tuning, self._slots(problem)
        count = jnp.where(now.closes, by.closing_iterations, by.round_iterations)
        last = jnp.minimum(working.admm.iterations + count, state.plan.budget)
        plan = state.plan._replace(rank_weight=now.rank_weight, budget=last)

        def on(count: int) -> Round:
            is_exact = None if self.refine else now.is_exact
            return run_round(problem, working.resized(count), plan, is_exact).resized(slots)

        if not fewer:
            return on(slots)
        is_narrow = now.width <= fewer[0]
        narrow = unless(~is_narrow, Round.blank(problem, working), lambda: on(fewer[0]))
        return unless(is_narrow, narrow, lambda: on(slots))

    def step(self, problem: ScaledProblem, state: LiftedState) -> LiftedState:
        (_, old, prior, best, plan), by = state, self._tuning
        done = self._round(problem, state)
        working, mu = done.working, plan.sparsity_weight
        prices = prices_of(problem, working, done.factor, done.fields, mu, old.rank_weight)
        now = old._replace(price=prices.max().astype(old.price.dtype), has_settled=done.is_still)
        if best is None:
            now, delta = after_round(by, plan, problem, now, done)
            working = working._replace(admm=working.admm._replace(penalty=delta))
        else:
            x = working.spread(problem.to_field(done.factor[:, -1]), problem.d)
            best = best.challenged(problem, x)
        is_kept = now.keeps_columns(by) | (working.admm.iterations >= plan.budget)
        count = jnp.where(is_kept, 0, jnp.maximum(old.width // 4, 1))
        appeal = appeal_of(prices, prior, ~now.closes)
        working = working.swapped(appeal, now.width, count)
        return state._replace(working=working, progress=now, best=best)

    def done(self, problem: ScaledProblem, state: LiftedState) -> Array:
        by, budget, progress = self._tuning, state.plan.budget, state.progress
        ended = progress.has_settled & progress.keeps_columns(by)
        ended |= state.working.admm.iterations >= budget
        if state.best is None:
            return ended
        return ended | state.best.suffices(problem, budget / self.admm_iterations)

    def result(self, problem: ScaledProblem, state: LiftedState) -> Estimate:
        iterations = state.working.admm.iterations
        if state.best is not None:
            return Estimate(state.best.x, iterations)
        steps = iterations // self.admm_iterations
        x, details = details_of(problem, *state[:2], steps, *state.plan[:2])
        return Estimate(x, iterations, details)

    def _objective(self, problem: ScaledProblem, state: LiftedState) -> Array:
        A, X = cast_floats((state.working.matrix(problem), state.working.X), problem.m.dtype)
        return objective(A, problem.intensities, X, *state.plan[:2]) * problem.intensity_unit**2

    policy: ClassVar[Policy] = Policy(objective=_objective)
