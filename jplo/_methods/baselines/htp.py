"""HTP: hard thresholding pursuit, by Cai, Li, Lu and You (arXiv:2005.08777).

    y = ψ·phase(z),   S = top_k(x + η·A*(y − z)/m),   x ← the least-squares fit of y on A_S

Its authors' program was not found. The start and η are those of You and Jiao's program for SAM,
whose inner step this is. The stop is ours, and so is the phase in place of a sign for complex data.
"""

from typing import Any, ClassVar

from jax import Array

from jplo._foundations.numerics import phase
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import option, pytree
from jplo._methods.baselines.columns import field_on, largest, least_squares
from jplo._methods.baselines.flow import FlowState, Pursuit, back_project


@pytree
class Htp(Pursuit):
    """Hard thresholding pursuit, by Cai, Li, Lu and You. Its authors treat only real data.

    Args:
        max_iterations: the most steps.
        tolerance: it stops once a step moves x by this share.
        step_size: of the gradient step that chooses the columns.
    """

    max_iterations: int | Array = option(100, int)
    tolerance: float | Array = option(1e-10)
    step_size: float | Array = option(0.95, positive=True)

    name: ClassVar[str] = "htp"

    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        z = field_on(largest(problem, state.x), state.x)
        y = problem.amplitudes * phase(z)
        moved = state.x + self.step_size * back_project(problem, y - z)
        return least_squares(largest(problem, moved), y), None
