"""ThWF: thresholded Wirtinger flow, by Cai, Li and Ma. 𝒮 is the soft threshold.

r = (|z|² − b)·z,   τ = √(0.3·log(md))·‖r‖/m,   x ← 𝒮(x − η·A*r/(m·φ²), η·τ/φ²)
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jplo._foundations.numerics import abs2, norm, top_indices
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.proximal import soft_threshold
from jplo._foundations.pytree import option, pytree
from jplo._methods.baselines.flow import (
    FlowState,
    Pursuit,
    back_project,
    marginals_of,
    mean_intensity,
)


@pytree
class Thwf(Pursuit):
    """Thresholded Wirtinger flow, by Cai, Li and Ma, with a third party's constants. It needs no k.

    Args:
        max_iterations: the most steps.
        tolerance: it stops once a step moves x by this share.
        step_size: the gradient step.
        threshold: the factor in the square of its soft threshold.
    """

    step_size: float | Array = option(0.23, positive=True)
    threshold: float | Array = option(0.3)

    name: ClassVar[str] = "thwf"

    def _start_columns(self, problem: ScaledProblem, matrix: Array) -> tuple[Array, Array]:
        marginals = marginals_of(problem, matrix)
        margin = 1.5 * jnp.sqrt(jnp.log(problem.m * problem.d) / problem.m)
        count = (marginals > (1 + margin) * mean_intensity(problem)).sum()
        return top_indices(marginals, min(problem.d, 256)), jnp.maximum(count, 1)

    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        z = problem.operator.apply(state.x)
        residual = (abs2(z) - problem.intensities) * z
        tau = jnp.sqrt(self.threshold * jnp.log(problem.m * problem.d)) * norm(residual) / problem.m
        eta = self.step_size / mean_intensity(problem)
        return soft_threshold(state.x - eta * back_project(problem, residual), eta * tau), None
