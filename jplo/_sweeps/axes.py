"""The axes of a sweep's grid: their values, checked, and the points of those in `over`."""

import hashlib
import itertools
import json
import math
from collections.abc import Mapping, Sized
from typing import Any

import jax.numpy as jnp
import numpy as np

from jplo._foundations.arrays import is_traced

GRID = "m", "k", "snr_db"
"""The axes that every sweep has."""
VARIED = "an axis"
"""Stands among a sweep's settings and options for a value that an axis replaces."""
MOST_POINTS = 100_000
"""On one axis, and on those of `over` together. Each is looked at in Python."""

Over = dict[str, tuple[Any, ...]]


def values_of(values: Any, name: str) -> list[Any]:
    """Those of one axis, as Python's own."""
    if isinstance(values, range):  # Its `len` can overflow.
        count = -((values.start - values.stop) // values.step)
    else:
        count = len(values) if isinstance(values, Sized) and getattr(values, "ndim", True) else 1
    if count > MOST_POINTS:
        raise ValueError(f"{name} has {count:,} values. The most is {MOST_POINTS:,}.")
    if is_traced(values):
        raise TypeError(
            f"{name} must be concrete, since its values set shapes or name cells. Under jit, "
            "close over it or mark it static."
        )
    array = np.asarray(values, dtype=object)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a number or a flat, non-empty list, not {values!r}.")
    return [one.item() if getattr(one, "shape", None) == () else one for one in array.ravel()]


def is_number(value: Any) -> bool:
    """Whether it is a Python int or float, and no bool."""
    return type(value) in (int, float)


def _checked_axis(name: Any, given: Any) -> tuple[Any, ...]:
    if not isinstance(name, str) or name in (*GRID, "trial"):
        raise ValueError(
            f"over cannot have an axis {name!r}. Its keys are names, and m, k, snr_db and trials "
            "are arguments of their own."
        )
    if name != "d" and is_traced(given):
        return tuple(jnp.ravel(jnp.asarray(given)))
    values = values_of(given, name)
    for value in values:
        if not isinstance(value, int | float | str | None) or value != value:
            raise ValueError(
                f"The values of the axis {name} must be numbers, text or None, not {value!r}."
            )
    if len(set(values)) < len(values):
        raise ValueError(f"The axis {name} has a value twice: {values}.")
    if name != "d" and any(isinstance(value, float) for value in values):
        return tuple(float(value) if is_number(value) else value for value in values)
    return tuple(values)


def checked_over(over: Any) -> Over:
    """The further axes. Where one has a float, its whole numbers are floats too."""
    if not isinstance(over, Mapping | None):
        raise TypeError(f"over must be a dictionary from names to lists of values, not {over!r}.")
    axes = {name: _checked_axis(name, values) for name, values in (over or {}).items()}
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise ValueError(
            f"The axes of over make {count:,} combinations, too many to hold in memory. The most "
            f"is {MOST_POINTS:,}."
        )
    return axes


def points_of(over: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each combination of the axes' values, the last changing fastest. No axes have one."""
    return [dict(zip(over, point, strict=True)) for point in itertools.product(*over.values())]


def text_of(point: dict[str, Any]) -> str:
    """A point as JSON, which is the same in any order of the axes, and for 1 and 1.0."""
    return json.dumps(
        {n: float(v) if is_number(v) else v for n, v in point.items()}, sort_keys=True
    )


def code_of(text: str) -> int:
    """The number by which a trial's record knows the point with this text."""
    return int(hashlib.sha256(text.encode()).hexdigest()[:15], 16)


def codes_of(over: Mapping[str, Any]) -> list[int]:
    """Those of all points, in their order."""
    return [code_of(text_of(point)) for point in points_of(over)]
