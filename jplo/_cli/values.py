"""Bad values in the files of `jplo solve`. `solve` would refuse them too, but knows no lines."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jplo._files.reading import Reading

_LEAVE_OUT = "Correct it, or give that measurement zero weight with --weights."
_REMEDIES = {
    "A": _LEAVE_OUT,
    "b": _LEAVE_OUT,
    "weights": "A weight must be zero or more.",
    "noise": "A standard deviation must be above zero. For counts, pass --noise poisson.",
    "start": "Correct it.",
}


def _first_fault(
    role: str, reading: Reading, values: Any, is_bad: Any, laid_out: Callable[[Any], Any]
) -> Iterator[str]:
    """The first bad value, if any, by its place in the file.

    `laid_out` takes an array of the stored shape to that of `values`.
    """
    if not np.any(is_bad):
        return
    first = np.argmax(is_bad)
    stored = np.arange(reading.size).reshape(reading.shape)
    place = np.unravel_index(np.ravel(laid_out(stored))[first], reading.shape)
    value = np.ravel(values)[first]
    fault = "a missing value" if np.isnan(value) else f"the value {value:g}"
    yield f"{reading.where(place)}: {role} has {fault}. {_REMEDIES[role]}"


def faults_of_rows(
    role: str, reading: Reading, values: Any, is_used: np.ndarray, laid_out: Callable[[Any], Any]
) -> Iterator[str]:
    """For b, the weights, the noise or the start. `is_used` has the shape of b."""
    is_bad = ~np.isfinite(values)
    if role in ("weights", "noise"):
        is_bad |= (values < 0) | (values == 0) & (role == "noise") & values.any()
    if role in ("b", "noise") and values.shape in (is_used.shape, is_used.shape[1:]):
        is_bad &= is_used if values.shape == is_used.shape else is_used.any(0)
    return _first_fault(role, reading, values, is_bad, laid_out)


def faults_of_matrix(
    stored: dict[str, Reading], A: np.ndarray, is_used: np.ndarray, is_transposed: bool
) -> Iterator[str]:
    """For a dense A, which may be made of two stored parts."""
    with np.errstate(all="ignore"):  # A row's sum shows any NaN or infinity, and takes no memory.
        rows = np.flatnonzero(~np.isfinite(A.sum(1)) & np.atleast_2d(is_used).any(0))[:1]

    def row_of(values: np.ndarray) -> np.ndarray:
        return values.take(rows, int(is_transposed))

    for role in ("A", "imag") if len(rows) else ():
        if role in stored:
            values = row_of(stored[role].load())
            yield from _first_fault("A", stored[role], values, ~np.isfinite(values), row_of)
