"""The paper's model and steps, scheduled for speed."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._fitting.evidence import Best
from jplo._foundations.control import fori_loop
from jplo._foundations.numerics import divide, norm, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.proximal import leading_factor
from jplo._foundations.pytree import cast_floats, check_options, option, pytree, static
from jplo._methods.lifted.lifted_map import LiftedMap
from jplo._methods.lifted.paper import initial_matrix, lifted_map_of
from jplo._methods.lifted.steps import (
    AdmmState,
    dca_step,
    has_converged,
    paper_rank_weight,
    paper_sparsity_weight,
)
from jplo._methods.protocol import Estimate, Light


class _Tuning(NamedTuple):
    rank: int = 5
    exact_up_to: int = 32
    """Up to this d a full eigendecomposition is as cheap as the low-rank one."""
    refined_iterations: int = 600
    unrefined_iterations: int = 3000
    least_rank_weight: float = 4.0
    rank_weight_per_k: float = 0.6
    """In units of μ. A higher λ reaches rank one sooner, and more often the wrong one."""
    penalty: float = 30.0
    """In units of μ. A lower δ finds the support sooner; a higher converges faster at the end."""
    unrefined_penalty: float = 0.3
    settled_residual: float = 10.0
    """In tolerances."""


class LiftedState(NamedTuple):
    lifted: LiftedMap
    admm: AdmmState
    converged: Array
    best: Best | None


def _leading_factor_by_powers(X: Array) -> Array:
    """Roughly √λ₁·u₁, for far less than an eigendecomposition."""
    v = fori_loop(6, lambda _, v: X @ divide(v, norm(v)), X[:, jnp.argmax(jnp.diagonal(X).real)])
    return divide(v, sqrt(norm(v)))


@pytree
class Lifted(Light):
    """Sparse PhaseLiftOff with warm-started, over-relaxed ADMM, linearised again every few steps.

    With `refine`, ADMM runs in single precision with a low-rank projection, each DCA step's top
    eigenvector is refined, and the method stops once that fits the data. Weights are in rescaled
    units, where ‖x‖ ≈ 1.

    Args:
        sparsity_weight: μ. By default the paper's max(½‖w‖₂, 10⁻³).
        rank_weight: λ. By default max(4, 0.6k)·μ, or the paper's μk/(√2 − 1) unrefined.
        penalty: ADMM's δ. By default 30μ, and 0.3 more unrefined.
        relaxation: ADMM's over-relaxation, below 2.
        admm_iterations: the ADMM iterations in a DCA step.
        max_iterations: the most ADMM iterations in all. By default 600, or 3,000 unrefined.
        tolerance: it stops once a DCA step changes X by this share.
        rank: with `refine`, the rank that each projection keeps. By default 5, and d, which is
            exact, up to d = 32. Static.
        refine: if false, x is the top eigenvector of the model's own X. Static.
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

    def _precision(self, problem: ScaledProblem) -> Any:
        return jnp.float32 if self.refine else problem.m.dtype

    def _rank(self, d: int) -> int | None:
        usual = self._tuning.rank if d > self._tuning.exact_up_to else d
        return (self.rank or usual) if self.refine else None

    def _budget(self) -> int:
        if self.max_iterations is None:
            by = self._tuning
            return by.refined_iterations if self.refine else by.unrefined_iterations
        return self.max_iterations

    def _weights(self, problem: ScaledProblem) -> tuple[Any, Any, Any]:
        by = self._tuning
        by_rule = paper_sparsity_weight(problem.noise_norm)
        mu = by_rule if self.sparsity_weight is None else self.sparsity_weight
        unit = jnp.where(mu > 0, mu, by_rule)
        # Refinement only needs a rough X. Alone, X must reach rank one, and converge to the end.
        rough = by.rank_weight_per_k * problem.k * problem.k_is_given
        rough = jnp.maximum(by.least_rank_weight, rough) * unit
        usual_lam = rough if self.refine else paper_rank_weight(unit, problem.k)
        usual_delta = by.penalty * unit + (0 if self.refine else by.unrefined_penalty)
        lam = usual_lam if self.rank_weight is None else self.rank_weight
        delta = usual_delta if self.penalty is None else self.penalty
        return cast_floats((mu, lam, delta), self._precision(problem))

    def init(self, problem: ScaledProblem, key: Array) -> LiftedState:
        lifted = lifted_map_of(problem)
        admm = AdmmState.zeros(problem.d, problem.dtype, self._weights(problem)[2])
        admm = admm._replace(X=initial_matrix(problem))
        lifted, admm = cast_floats((lifted, admm), self._precision(problem))
        best = Best.none(problem) if self.refine else None
        if best is not None and problem.start is not None:
            best = best.challenged(problem, problem.start)
        return LiftedState(lifted, admm, jnp.array(False), best)

    def step(self, problem: ScaledProblem, state: LiftedState) -> LiftedState:
        mu, lam, _ = self._weights(problem)
        b, relaxation = cast_floats((problem.intensities, self.relaxation), mu.dtype)
        admm = dca_step(
            state.lifted,
            b,
            state.admm.X,
            mu,
            lam,
            state.admm,
            iterations=self.admm_iterations,
            relaxation=relaxation,
            rank=self._rank(problem.d),
        )
        best = state.best
        if best is not None:
            best = best.challenged(problem, problem.to_field(_leading_factor_by_powers(admm.X)))
        # X can rest at zero while the duals build up, so ADMM must have settled too.
        bound = self._tuning.settled_residual * self.tolerance
        settled = admm.residual <= bound * jnp.maximum(admm.penalty, 1)
        converged = settled & has_converged(admm.X, state.admm.X, self.tolerance)
        return LiftedState(state.lifted, admm, converged, best)

    def done(self, problem: ScaledProblem, state: LiftedState) -> Array:
        ended = state.converged | (state.admm.iterations >= self._budget())
        if state.best is None:
            return ended
        return ended | state.best.suffices(problem, self._budget() / self.admm_iterations)

    def result(self, problem: ScaledProblem, state: LiftedState) -> Estimate:
        x = leading_factor(state.admm.X) if state.best is None else state.best.x
        return Estimate(x, state.admm.iterations)
