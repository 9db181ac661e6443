"""Algorithms 1 and 2 as printed, and the three older models that are settings of them."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.problem import ScaledProblem
from jplo._foundations.proximal import leading_factor
from jplo._foundations.pytree import Options, exportable, option, pytree, static
from jplo._methods.lifted.lifted_map import LiftedMap
from jplo._methods.lifted.steps import (
    AdmmState,
    dca_step,
    has_converged,
    objective,
    paper_rank_weight,
    paper_sparsity_weight,
)
from jplo._methods.policy import Policy
from jplo._methods.protocol import Estimate


@exportable
class PaperDetails(NamedTuple):
    """The matrix X ≈ x x*, the objective after each DCA step, μ and λ, in the caller's units."""

    X: Array
    objective: Array
    """Its value after each DCA step. Past `dca_steps` the last value repeats.

    From `Lifted(refine=False)`, only that last value.
    """
    dca_steps: Array
    sparsity_weight: Array
    rank_weight: Array


class PaperState(NamedTuple):
    lifted: LiftedMap
    X: Array
    objective: Array
    steps: Array
    iterations: Array
    converged: Array


def weight_unit(problem: ScaledProblem) -> Array:
    """μ or λ in the caller's units is that in the problem's times this."""
    return (problem.intensity_unit / problem.signal_unit.max()) ** 2


def in_callers_units(problem: ScaledProblem, details: PaperDetails) -> PaperDetails:
    """From the problem's."""
    X, values, steps, *weights = details
    x_unit, b_unit = problem.signal_unit.max(), problem.intensity_unit
    mu, lam = (weight * weight_unit(problem) for weight in weights)
    return PaperDetails(X * x_unit**2, values * b_unit**2, steps, mu, lam)


@pytree
class Paper(Options):
    """Sparse PhaseLiftOff as in the paper: DCA, each step solved by ADMM from zero.

    Xia and Xu's model minimises ½‖diag(A X A*) − b‖² + λ(tr X − ‖X‖_F) + μ‖X‖₁ over X ⪰ 0. Their
    difference-of-convex algorithm (DCA) linearises ‖X‖_F in each step. w is the noise in b.
    The answer is X's top eigenvector, unrefined. The weights and δ are in rescaled units, where
    ‖x‖ ≈ 1.

    Args:
        sparsity_weight: μ. By default max(½‖w‖₂, 10⁻³), with w = 0 if the noise is not given.
        rank_weight: λ. By default μk/(√2 − 1), with the default μ if μ is 0.
        penalty: ADMM's δ.
        adaptive: whether δ follows the paper's rule of doubling and halving.
        admm_iterations: the most ADMM iterations in a DCA step.
        admm_tolerance: ADMM stops once both its residuals are below this.
        dca_steps: the most DCA steps. Static.
        tolerance: DCA stops once X changes by this share.
        rescale: if false, A and b are used as given, as in the authors' program. Static.
        name: the label of its results. Static.
    """

    sparsity_weight: float | Array | None = option(None)
    rank_weight: float | Array | None = option(None)
    penalty: float | Array = option(1.0, positive=True)
    adaptive: bool | Array = option(False, bool)
    admm_iterations: int | Array = option(3000, int, positive=True)
    admm_tolerance: float | Array = option(1e-7)
    dca_steps: int = option(30, int, positive=True, is_static=True)
    tolerance: float | Array = option(1e-5)
    rescale: bool = static(True)
    name: str = static("paper")

    @property
    def scaling(self) -> str:
        return "units" if self.rescale else "none"

    def _weights(self, problem: ScaledProblem) -> tuple[Any, Any]:
        by_rule = paper_sparsity_weight(problem.noise_is_given * problem.noise_norm)
        mu = by_rule if self.sparsity_weight is None else self.sparsity_weight
        if self.rank_weight is not None:
            return mu, self.rank_weight
        return mu, paper_rank_weight(jnp.where(mu > 0, mu, by_rule), problem.k)

    def init(self, problem: ScaledProblem, key: Array) -> PaperState:
        lifted = LiftedMap(problem.operator, "complex" if problem.is_complex else "real")
        x = jnp.zeros(problem.d, problem.dtype) if problem.start is None else problem.start
        history, zero = jnp.zeros(self.dca_steps, problem.m.dtype), jnp.int32(0)
        return PaperState(lifted, jnp.outer(x, x.conj()), history, zero, zero, jnp.array(False))

    def step(self, problem: ScaledProblem, state: PaperState) -> PaperState:
        b, weights = problem.intensities, self._weights(problem)
        admm = dca_step(
            state.lifted,
            b,
            state.X,
            *weights,
            AdmmState.zeros(problem.d, problem.dtype, self.penalty),
            iterations=self.admm_iterations,
            tolerance=self.admm_tolerance,
            adaptive=self.adaptive,
        )
        value = objective(state.lifted.matrix, b, admm.X, *weights)
        return state._replace(
            X=admm.X,
            objective=jnp.where(jnp.arange(self.dca_steps) < state.steps, state.objective, value),
            steps=state.steps + 1,
            iterations=state.iterations + admm.iterations,
            converged=has_converged(admm.X, state.X, self.tolerance),
        )

    def done(self, problem: ScaledProblem, state: PaperState) -> Array:
        return state.converged | (state.steps >= self.dca_steps)

    def result(self, problem: ScaledProblem, state: PaperState) -> Estimate:
        details = PaperDetails(state.X, state.objective, state.steps, *self._weights(problem))
        x = leading_factor(state.X)
        return Estimate(x, state.iterations, in_callers_units(problem, details))

    def _objective(self, problem: ScaledProblem, state: PaperState) -> Array:
        return state.objective[-1] * problem.intensity_unit**2

    policy: ClassVar[Policy] = Policy(objective=_objective)


def phaselift(**options: Any) -> Paper:
    """PhaseLift: `Paper` with μ = 0 and one DCA step."""
    return Paper(**{"sparsity_weight": 0.0, "dca_steps": 1, "name": "phaselift", **options})


def phaseliftoff(**options: Any) -> Paper:
    """PhaseLiftOff: `Paper` with μ = 0."""
    return Paper(**{"sparsity_weight": 0.0, "name": "phaseliftoff", **options})


def l1_trace(**options: Any) -> Paper:
    """The convex ℓ₁ + trace model, in penalised form: `Paper` with one DCA step."""
    return Paper(**{"dca_steps": 1, "name": "l1-trace", **options})
