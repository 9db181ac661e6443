"""SWF: sparse Wirtinger flow, by Yuan, Wang and Wang.

x ← H_k(x − η·A*((|z|² − b)·z)/(m·φ²)),   η = min(1 − exp(−(t + 39)/330), 0.22) at step t
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jplo._foundations.numerics import abs2
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import option, pytree
from jplo._methods.baselines.flow import Flow, FlowState, back_project, keep_k, mean_intensity


@pytree
class Swf(Flow):
    """Sparse Wirtinger flow, by Yuan, Wang and Wang.

    Args:
        max_iterations: the most steps.
        tolerance: it stops once a step moves x by this share.
        step_size: the cap on its rising step.
    """

    step_size: float | Array = option(0.22, positive=True)

    name: ClassVar[str] = "swf"

    def _start_weights(self, problem: ScaledProblem, matrix: Array, columns: Array) -> Array:
        b = problem.intensities
        return jnp.where(b <= 9 * mean_intensity(problem), b, 0)

    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        t = state.iterations.astype(problem.m.dtype) + 1
        eta = jnp.minimum(1 - jnp.exp(-(t + 39) / 330), self.step_size)
        z = problem.operator.apply(state.x)
        gradient = back_project(problem, (abs2(z) - problem.intensities) * z)
        return keep_k(problem, state.x - eta / mean_intensity(problem) * gradient), None
