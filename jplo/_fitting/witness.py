"""What a search can show about its answer, beyond the residual."""

import jax.numpy as jnp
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
        unit = problem.relative_unit
        return unit if problem.pinned is None else unit.at[-1].set(0)

    def error(self, problem: ScaledProblem, fit: Fit, usual: Array, stands_out: Array) -> Array:
        """The relative error of an inexact fit, from the `usual` one that its residual shows.

        That only holds if the fit `stands_out` from chance and from its rivals.
        """
        return jnp.where(stands_out, usual, jnp.inf)
