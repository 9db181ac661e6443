"""CoPRAM: compressive phase retrieval with alternating minimisation, by Jagatap and Hegde
(arXiv:1705.06412).

A step fixes y = ψ·phase(z), and then makes up to 10 passes of CoSaMP:

    U = supp(x) ∪ top_2k(A*(y − A x)),   x ← H_k(the least-squares fit of y on A_U)

The phase in place of a sign, for complex data, is ours.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import while_loop
from jplo._foundations.numerics import divide, norm, phase
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import option, pytree
from jplo._methods.baselines.columns import field_on, largest, least_squares, union
from jplo._methods.baselines.flow import FlowState, Pursuit, back_project, keep_k

_MOST_PASSES = 10
_SETTLED = 0.01
"""From the second pass on, CoSaMP ends once x moves by a smaller share."""


@pytree
class Copram(Pursuit):
    """Alternating minimisation with CoSaMP, by Jagatap and Hegde, who treat only real data.

    Args:
        max_iterations: the most steps.
        tolerance: it stops once ‖√b − |A x|‖ is below this share of ‖√b‖. The authors' value
            can leave an error a little above 1e-3.
    """

    max_iterations: int | Array = option(30, int)
    tolerance: float | Array = option(1e-3)

    name: ClassVar[str] = "copram"

    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        z = field_on(largest(problem, state.x), state.x)
        y = problem.amplitudes * phase(z)

        def cosamp(old: tuple[Any, ...]) -> tuple[Any, ...]:
            last, z, passes, _ = old
            U = union(problem, last, back_project(problem, y - z))
            x = keep_k(problem, least_squares(U, y))
            has_settled = (passes > 0) & (norm(x - last) < _SETTLED * norm(x))
            return x, field_on(U, x), passes + 1, has_settled

        first: tuple[Any, ...] = state.x, z, 0, False
        x, z, *_ = while_loop(lambda now: ~now[3] & (now[2] < _MOST_PASSES), cosamp, first)
        return x, divide(norm(jnp.abs(z) - problem.amplitudes), norm(problem.amplitudes))

    def _first_memory(self, problem: ScaledProblem, x: Array) -> Array:
        """The relative misfit of the amplitudes."""
        return jnp.ones_like(problem.m)

    def _has_converged(self, old: FlowState, x: Array, memory: Array) -> Array:
        return memory < self.tolerance
