"""SPRSF: sparse phase retrieval via a smoothing function, by Pinilla, Bacca and Arguello.

g = 2·A*(z − ψ·z/√(|z|² + u²))/m,   x ← H_k(x − η·g),   u halves once ‖g‖ < 0.9·u
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jplo._foundations.numerics import abs2, divide, norm, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import option, pytree
from jplo._methods.baselines.flow import Flow, FlowState, back_project, keep_k, largest_rows


@pytree
class Sprsf(Flow):
    """Sparse phase retrieval via a smoothing function, by Pinilla, Bacca and Arguello.

    Its constants are not verified against its source.

    Args:
        max_iterations: the most steps.
        tolerance: it stops once a step moves x by this share.
        step_size: the gradient step.
        smoothing: the first u in √(|A x|² + u²).
    """

    step_size: float | Array = option(0.3, positive=True)
    smoothing: float | Array = option(30.0, positive=True)

    name: ClassVar[str] = "sprsf"

    def _start_weights(self, problem: ScaledProblem, matrix: Array, columns: Array) -> Array:
        scores = divide(problem.intensities, abs2(matrix).sum(1))
        rows = largest_rows(problem, scores, jnp.floor(3 * problem.m / 13))
        return divide(rows * sqrt(problem.amplitudes), abs2(columns).sum(1))

    def _first_memory(self, problem: ScaledProblem, x: Array) -> Array:
        return jnp.asarray(self.smoothing, problem.m.dtype)

    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        z, u = problem.operator.apply(state.x), state.memory
        smoothed = divide(z, sqrt(abs2(z) + u**2))
        gradient = 2 * back_project(problem, z - problem.amplitudes * smoothed)
        x = keep_k(problem, state.x - self.step_size * gradient)
        return x, jnp.where(norm(gradient) < 0.9 * u, u / 2, u)
