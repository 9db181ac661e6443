"""What `solve` returns."""

import enum
from typing import Any

import numpy as np
from jax import Array

from jplo._foundations.arrays import is_concrete_array
from jplo._foundations.pytree import exportable, pytree


class Status(enum.IntEnum):
    """How far the data support an answer. `solution.status` holds one as an integer array.

    EXACT and NOISE_LEVEL are successes. AMBIGUOUS means that another x may fit as well, POOR_FIT
    that this one does not fit, and NON_FINITE that traced input held a bad value.
    """

    EXACT = 0
    NOISE_LEVEL = 1
    AMBIGUOUS = 2
    POOR_FIT = 3
    NON_FINITE = 4

    @property
    def message(self) -> str:
        """What the status means, and what to do about it."""
        return _MESSAGES[self]


LARGEST_ERROR = 0.2
"""An inexact fit is a success if its expected error is below this."""
POOR_FIT_VERDICT = "The fit is poor, or too weak to tell from chance."

_SHOWN_ENTRIES = 5
_MESSAGES = {
    Status.EXACT: "The fit is exact, and the data make it unique. Use it as it is.",
    Status.NOISE_LEVEL: (
        "The fit is at the noise level. Read its expected error; "
        "more or cleaner measurements shrink it."
    ),
    Status.AMBIGUOUS: (
        "The data cannot make this fit unique. Add measurements of another kind (more rows or "
        "masks), lower k, or state that x is real."
    ),
    Status.POOR_FIT: (
        f"{POOR_FIT_VERDICT} For the likely cause, read the message of the solution that "
        "jplo.solve returns for this one problem, outside jit."
    ),
    Status.NON_FINITE: (
        "The input holds NaN or infinity, a negative weight or noise level, or a k below 1 or "
        "above max_k. Correct it, or give the bad measurements zero weight."
    ),
}


class _Reviewed:
    """Room for a review. It is no field, so that no copy or pickle depends on the status."""

    __slots__ = ("_review",)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


@exportable
@pytree
class Solution(_Reviewed):
    """An answer, and how far the data support it. Under `vmap` each field gains the batch axes.

    Attributes:
        x: shape (d,), in the caller's units. Its largest entry is real and positive.
        status: a `Status`, as an integer array.
        residual: ‖|A x|² + background − b‖ / ‖b‖ over the rows that count.
        iterations: how many of its own steps the method took.
        k: how many entries of x the data support.
        noise: the estimated standard deviation of a measurement of weight 1, in the units of b.
        background: the fitted constant, or 0 if none was asked for.
        standard_error: of each entry of x, and 0 where x is zero. For complex x, its real and
            imaginary parts are the standard errors of those parts of x.
        details: what else the method reports, or None.
        expected_error: the relative error of x to expect, from the noise, the doubt about the
            support, and any residual that is not noise. It is about ‖standard_error‖ / ‖x‖, and
            infinite where nothing can be said. An inexact fit is a success if it is below 0.2.
    """

    x: Array
    status: Array
    residual: Array
    iterations: Array
    k: Array
    noise: Array
    background: Array
    standard_error: Array
    details: Any
    expected_error: Any = np.inf

    @property
    def success(self) -> Array:
        """Whether the data support this answer: the status is EXACT or NOISE_LEVEL."""
        return self.status <= int(Status.NOISE_LEVEL)

    @property
    def message(self) -> str:
        """What the status means, and what to do about it. A batch has a line for each status in it.

        For a poor fit straight from `solve`, the first reading looks for the cause. That can take
        some further short solves.
        """
        if (status := np.asarray(self.status)).ndim == 0:
            return (review_of(self) or Status(int(status))).message
        return "\n".join(
            f"{one.name}, {(status == one).sum()} of the batch's {status.size}: {one.message}"
            for one in Status
            if one in status
        )

    def __repr__(self) -> str:
        x, *numbers = self.x, self.status, self.residual, self.iterations, self.k
        if (
            not all(map(is_concrete_array, (x, *numbers)))
            or not np.isin(numbers[0], list(Status)).all()
        ):
            return f"Solution(x={getattr(x, 'aval', x)!r:.200})"
        status, residual, iterations, k = map(np.asarray, numbers)
        if status.ndim:
            counts = (f"{(status == one).sum()} {one.name}" for one in Status if one in status)
            return f"Solution of a batch, x of shape {x.shape}: {', '.join(counts) or 'empty'}"
        verdict = "success" if status <= Status.NOISE_LEVEL else "no success"
        return (
            f"Solution: {Status(int(status)).name} ({verdict}), k = {k} of d = {x.size}, "
            f"residual {residual:.2g}, {iterations} iterations\n{_largest_entries(np.ravel(x))}"
        )


def _largest_entries(x: np.ndarray) -> str:
    nonzeros = np.argsort(-abs(x), kind="stable")[: np.count_nonzero(x)]
    shown = ", ".join(f"x[{j}] = {x[j]:.4g}" for j in nonzeros[:_SHOWN_ENTRIES])
    return (shown or "x = 0") + ", …" * (len(nonzeros) > _SHOWN_ENTRIES)


def explain_later(solution: Solution, review: Any) -> None:
    """Have the `message` of `review` be this solution's. It is only worked out if it is read."""
    object.__setattr__(solution, "_review", review)


def review_of(solution: Solution) -> Any:
    """What `explain_later` was given for this very object, or None."""
    return getattr(solution, "_review", None)
