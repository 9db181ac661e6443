"""A Newton method on the support, by Cai, Long, Wen and Ying (arXiv:2309.02046).

With T = top_k(x − η·A*(z − ψ·phase(z))/m), and x_T the part of x on T, a step solves

    A_T* W A_T p = A_T* W (z − A_T x_T) − A_T*((|z|² − b)·z),   x ← x_T + p,

by a few conjugate gradients. W u = (|z|² − b)·u + 2·Re(z̄·u)·z is the Hessian of the intensity loss
by the field. For real data that is the authors' (3z² − b)·u; for complex data it is our extension.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jplo._fitting.support import conjugate_gradient
from jplo._foundations.numerics import abs2, norm, phase
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import option, pytree
from jplo._methods.baselines.columns import field_on, largest
from jplo._methods.baselines.flow import (
    FlowState,
    Pursuit,
    back_project,
)

_MOST_STEPS, _RESIDUAL = 20, 1e-4


@pytree
class Newton(Pursuit):
    """Newton steps on the support, by Cai, Long, Wen and Ying, who treat only real data.

    Args:
        max_iterations: the most steps.
        tolerance: it stops once a step moves x by this share, up to its sign.
        step_size: of the gradient step that chooses the columns.
    """

    max_iterations: int | Array = option(100, int)
    tolerance: float | Array = option(1e-5)
    step_size: float | Array = option(0.95, positive=True)

    name: ClassVar[str] = "newton"
    revision: ClassVar[int] = 2

    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        z = field_on(largest(problem, state.x), state.x)
        slope, misfit = z - problem.amplitudes * phase(z), abs2(z) - problem.intensities
        T = largest(problem, state.x - self.step_size * back_project(problem, slope))

        def bent(u: Array) -> Array:
            return misfit * u + 2 * (z.conj() * u).real * z

        right = T.adjoint(bent(z - field_on(T, state.x)) - misfit * z)
        most = jnp.minimum((1 + problem.is_complex) * problem.k, _MOST_STEPS)
        p = conjugate_gradient(
            lambda v: T.adjoint(bent(T.apply(v))), right, jnp.ones_like(problem.m), _RESIDUAL, most
        )
        return T.whole(T.part_of(state.x) + p), None

    def _has_converged(self, old: FlowState, x: Array, memory: Any) -> Array:
        return jnp.minimum(norm(x - old.x), norm(x + old.x)) <= self.tolerance * norm(old.x)
