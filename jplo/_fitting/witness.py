"""What a search can show about its answer, beyond the residual."""

from jax import Array

from jplo._fitting.pursuit import Fit, Schedule
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import pytree


@pytree
class Witness:
    """A search's own evidence, as the final fit and the verdict consult it. This one has none."""

    @property
    def ridge(self) -> float | Array:
        """Directions of x with a smaller share of the information stay where they started."""
        return 0.0

    def schedule(self, usual: Schedule, fit: Fit, is_last: Array) -> Schedule:
        """For a pass of the final fit from the search's `fit`. The last one gives the answer."""
        return usual

    def unit(self, problem: ScaledProblem) -> Array:
        """What each entry of x is multiplied by, before an error is set against x's norm."""
        return problem.relative_unit

    def trusts(self, problem: ScaledProblem, fit: Fit, is_noise: Array) -> Array:
        """Whether an inexact fit is a success, given whether its residual is harmless noise."""
        return is_noise
