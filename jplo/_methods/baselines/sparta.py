"""SPARTA: sparse truncated amplitude flow, by Wang, Zhang, Giannakis, Akçakaya and Chen.

x ← H_k(x − η·A*(z − ψ·phase(z))/m),   over the rows with |z| ≥ ψ/2
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jplo._foundations.numerics import phase
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import option, pytree
from jplo._methods.baselines.flow import Flow, FlowState, back_project, keep_k


@pytree
class Sparta(Flow):
    """Sparse truncated amplitude flow, by Wang, Zhang, Giannakis, Akçakaya and Chen.

    Args:
        max_iterations: the most steps.
        tolerance: it stops once a step moves x by this share.
        step_size: by default 1 for real x, and 0.9 for complex.
    """

    step_size: float | Array | None = option(None, positive=True)

    name: ClassVar[str] = "sparta"

    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        eta = (0.9 if problem.is_complex else 1.0) if self.step_size is None else self.step_size
        z, psi = problem.operator.apply(state.x), problem.amplitudes
        residual = jnp.where(jnp.abs(z) >= psi / 2, z - psi * phase(z), 0)
        return keep_k(problem, state.x - eta * back_project(problem, residual)), None
