"""The paper's model and steps, scheduled for speed."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._fitting.evidence import Best
from jplo._foundations.control import fori_loop
from jplo._foundations.numerics import divide, norm, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import cast_floats, check_options, option, pytree, static
from jplo._methods.lifted import unrefined
from jplo._methods.lifted.lifted_map import LiftedMap
from jplo._methods.lifted.paper import PaperDetails, estimate_of, initial_matrix, lifted_map_of
from jplo._methods.lifted.steps import (
    AdmmState,
    objective,
    paper_rank_weight,
    paper_sparsity_weight,
)
from jplo._methods.lifted.warm import Settings, warm_dca_step
from jplo._methods.protocol import Estimate


class _Tuning(NamedTuple):
    rank: int = 5
    exact_up_to: int = 32
    """Up to this d a full eigendecomposition is as cheap as the low-rank one."""
    refined_iterations: int = 600
    least_rank_weight: float = 4.0
    rank_weight_per_k: float = 0.6
    """In units of μ. A higher λ reaches rank one sooner, and more often the wrong one."""
    penalty: float = 30.0
    """In units of μ. A lower δ finds the support sooner; a higher converges faster at the end."""
    alone: unrefined.Tuning = unrefined.Tuning()


class LiftedState(NamedTuple):
    lifted: LiftedMap
    admm: AdmmState
    converged: Array
    best: Best | None
    stages: unrefined.Stages | None


def _leading_factor_by_powers(X: Array) -> Array:
    """Roughly √λ₁·u₁, for far less than an eigendecomposition."""
    v = fori_loop(6, lambda _, v: X @ divide(v, norm(v)), X[:, jnp.argmax(jnp.diagonal(X).real)])
    return divide(v, sqrt(norm(v)))


@pytree
class Lifted:
    """Sparse PhaseLiftOff with warm-started, over-relaxed ADMM, linearised again every few steps.

    ADMM runs in single precision with a low-rank projection. With `refine`, each DCA step's top
    eigenvector is refined, and the method stops once that fits the data. Without, exact steps in
    the input's precision follow, until X settles. Weights are in rescaled units, where ‖x‖ ≈ 1.

    Args:
        sparsity_weight: μ. By default the paper's max(½‖w‖₂, 10⁻³).
        rank_weight: λ. By default max(4, 0.6k)·μ, or the paper's μk/(√2 − 1) unrefined.
        penalty: ADMM's δ. By default 30μ; unrefined, it rises from there.
        relaxation: ADMM's over-relaxation, below 2.
        admm_iterations: the ADMM iterations in a DCA step.
        max_iterations: the most ADMM iterations in all. By default 600, or 2,000 unrefined.
        tolerance: it stops once a DCA step changes X by this share.
        rank: the rank that each cheap projection keeps. By default 5; and d, which is
            exact, up to d = 32. Static.
        refine: if false, x is the top eigenvector of the model's own X, which the solution's
            `details` hold. Static.
    """

    sparsity_weight: float | None = option(None)
    rank_weight: float | None = option(None)
    penalty: float | None = option(None, positive=True)
    relaxation: float = option(1.6, positive=True)
    admm_iterations: int = option(4, int, positive=True)
    max_iterations: int | None = option(None, int, positive=True)
    tolerance: float = option(1e-5)
    rank: int | None = option(None, int, positive=True, is_static=True)
    refine: bool = static(True)

    revision: ClassVar[int] = 2
    _tuning: ClassVar[_Tuning] = _Tuning()

    def __post_init__(self) -> None:
        check_options(self)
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

    def _rank(self, d: int) -> int:
        return self.rank or (self._tuning.rank if d > self._tuning.exact_up_to else d)

    def _budget(self) -> int:
        by = self._tuning
        usual = by.refined_iterations if self.refine else by.alone.iterations
        return usual if self.max_iterations is None else self.max_iterations

    def _unit(self, problem: ScaledProblem) -> Array:
        """μ, or the paper's if that is zero."""
        by_rule, mu = paper_sparsity_weight(problem.noise_norm), self.sparsity_weight
        return by_rule if mu is None else jnp.where(mu > 0, mu, by_rule)

    def _weights(self, problem: ScaledProblem) -> tuple[Any, Any]:
        by, unit = self._tuning, self._unit(problem)
        # Refinement only needs a rough X. Alone, X must reach rank one.
        rough = by.rank_weight_per_k * problem.k * problem.k_is_given
        rough = jnp.maximum(by.least_rank_weight, rough) * unit
        lam = rough if self.refine else paper_rank_weight(unit, problem.k)
        mu = unit if self.sparsity_weight is None else self.sparsity_weight
        return mu, lam if self.rank_weight is None else self.rank_weight

    def _first_penalty(self, problem: ScaledProblem) -> Any:
        return self._tuning.penalty * self._unit(problem) if self.penalty is None else self.penalty

    def init(self, problem: ScaledProblem, key: Array) -> LiftedState:
        delta = self._first_penalty(problem)
        lifted, admm = lifted_map_of(problem), AdmmState.zeros(problem.d, problem.dtype, delta)
        admm, no = admm._replace(X=initial_matrix(problem)), jnp.array(False)
        if not self.refine:
            stages = unrefined.Stages.first(lifted, admm.X, self._rank(problem.d))
            return LiftedState(lifted, admm, no, None, stages)
        best = Best.none(problem)
        best = best if problem.start is None else best.challenged(problem, problem.start)
        return LiftedState(*cast_floats((lifted, admm), jnp.float32), no, best, None)

    def _settings(self, problem: ScaledProblem) -> Settings:
        return Settings(
            problem.intensities,
            *self._weights(problem),
            self.relaxation,
            self.admm_iterations,
            self.tolerance,
        )

    def step(self, problem: ScaledProblem, state: LiftedState) -> LiftedState:
        settings, rank = self._settings(problem), self._rank(problem.d)
        if state.best is None:
            assert state.stages is not None
            unit = self._unit(problem) if self.penalty is None else None
            plan = unrefined.Plan(
                self._budget(), self._first_penalty(problem), unit, self._tuning.alone
            )
            stages, admm, converged = unrefined.step(
                state.lifted, state.stages, state.admm, settings, plan
            )
            return LiftedState(state.lifted, admm, converged, None, stages)
        admm, converged = warm_dca_step(state.lifted, state.admm, settings, rank)
        best = state.best.challenged(problem, problem.to_field(_leading_factor_by_powers(admm.X)))
        return LiftedState(state.lifted, admm, converged, best, None)

    def done(self, problem: ScaledProblem, state: LiftedState) -> Array:
        ended = state.converged | (state.admm.iterations >= self._budget())
        if state.best is None:
            return ended
        return ended | state.best.suffices(problem, self._budget() / self.admm_iterations)

    def result(self, problem: ScaledProblem, state: LiftedState) -> Estimate:
        X, iterations = state.admm.X, state.admm.iterations
        if state.best is not None:
            return Estimate(state.best.x, iterations)
        weights = self._weights(problem)
        value = objective(state.lifted.matrix, problem.intensities, X, *weights)
        details = PaperDetails(X, value[None], iterations // self.admm_iterations, *weights)
        return estimate_of(problem, details, iterations)
