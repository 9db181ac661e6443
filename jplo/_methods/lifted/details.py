"""What `Lifted` reports of the model's own answer."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.numerics import block_of, divide
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import exportable
from jplo._methods.lifted.paper import PaperDetails, in_callers_units

_LARGEST_WHOLE = 2**27
"""In bytes, of an X that is given as d × d."""
_EXTRAS = "columns", "price", "converged"


class LiftedDetails(PaperDetails):
    """`PaperDetails`, which unpack as those do, with three more attributes.

    X is d × d up to 128 MiB. Beyond that it holds only the rows and columns at `columns`.

    Attributes:
        columns: the working set, outside which X is zero. Empty slots are −1.
        price: the highest of a column outside. Above 1, that column would lower the objective.
        converged: whether no price is above 1, and the KKT conditions hold to the method's
            `tolerance`. If d exceeds the widest set, they are tested on the columns of the highest
            prices, and estimated from those for the rest.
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


def details_of(problem: ScaledProblem, on_set: LiftedDetails) -> LiftedDetails:
    """In the caller's units, from those in the problem's whose X holds only its `columns`."""
    d, X, columns = problem.d, on_set.X, on_set.columns
    details = in_callers_units(problem, PaperDetails(*on_set))
    if d * d * X.dtype.itemsize <= _LARGEST_WHOLE:
        places = jnp.where(columns < 0, d, columns)
        whole = jnp.zeros((d, d), X.dtype).at[places[:, None], places].set(details.X, mode="drop")
        details = details._replace(X=whole)
    return on_set._replace(**details._asdict())


def matrix_of(problem: ScaledProblem, details: LiftedDetails) -> Array:
    """The X that `details_of` was given."""
    X, columns = details.X, details.columns
    if problem.d**2 * X.dtype.itemsize <= _LARGEST_WHOLE:
        X = block_of(X[columns[:, None], columns], columns >= 0)
    return divide(X, problem.signal_unit.max() ** 2)
