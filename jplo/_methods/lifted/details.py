"""What `Lifted` reports of the model's own answer."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.problem import ScaledProblem
from jplo._foundations.proximal import leading_factor
from jplo._foundations.pytree import exportable
from jplo._methods.lifted.paper import PaperDetails, in_callers_units
from jplo._methods.lifted.schedule import Progress
from jplo._methods.lifted.steps import objective
from jplo._methods.lifted.working_set import WorkingSet

_LARGEST_WHOLE = 2**27
"""In bytes, of an X that is given as d × d."""
_EXTRAS = "columns", "price", "converged"


class LiftedDetails(PaperDetails):
    """`PaperDetails`, which unpack as those do, with three more attributes.

    X is d × d up to 128 MiB. Beyond that it holds only the rows and columns at `columns`.

    Attributes:
        columns: the working set, outside which X is zero. Empty slots are −1.
        price: the highest of a column outside. Above 1, that column would lower the objective.
        converged: whether X has settled, and no price is above 1.
    """

    columns: Array
    price: Array
    converged: Array

    @classmethod
    def of(cls, values: Any) -> "LiftedDetails":
        """From the five of `PaperDetails` and the three others."""
        details = cls(*values[: -len(_EXTRAS)])
        vars(details).update(zip(_EXTRAS, values[-len(_EXTRAS) :], strict=True))
        return details

    def _replace(self, **changes: Any) -> "LiftedDetails":  # type: ignore[misc]
        return self.of(list((self._asdict() | vars(self) | changes).values()))


def _flatten(details: LiftedDetails) -> tuple[list[tuple[Any, Any]], None]:
    named = details._asdict() | vars(details)
    return [(jax.tree_util.GetAttrKey(name), value) for name, value in named.items()], None


jax.tree_util.register_pytree_with_keys(
    LiftedDetails, _flatten, lambda _, values: LiftedDetails.of(list(values))
)
exportable(LiftedDetails)


def details_of(
    problem: ScaledProblem,
    working: WorkingSet,
    progress: Progress,
    dca_steps: Array,
    mu: Array,
    lam: Array,
) -> tuple[Array, LiftedDetails]:
    """x in the problem's units, and the details in the caller's."""
    X, d, columns = working.X, problem.d, working.columns
    value = objective(working.matrix(problem), problem.intensities, X, mu, lam)
    details = in_callers_units(problem, PaperDetails(X, value[None], dca_steps, mu, lam))
    if d * d * X.dtype.itemsize <= _LARGEST_WHOLE:
        places = jnp.where(columns < 0, d, columns)
        whole = jnp.zeros((d, d), X.dtype).at[places[:, None], places].set(details.X, mode="drop")
        details = details._replace(X=whole)
    extras = columns, progress.price, progress.has_settled & (progress.price <= 1)
    return working.spread(leading_factor(X), d), LiftedDetails.of((*details, *extras))
