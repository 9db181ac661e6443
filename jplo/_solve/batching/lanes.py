"""How many problems a device steps at once."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from jplo._methods.protocol import Method
from jplo._methods.traits import Shapes, gains_from_lanes
from jplo._operators.structure import is_matrix
from jplo._solve.inputs.convert import whole_number

ACCELERATOR_LANES = 64


class _Tuning(NamedTuple):
    """Lanes share the cost of starting each kernel, but wait for each other within a step."""

    cpu_lanes: int = 4
    most_entries: int = 4800
    """Of A as a real matrix. Beyond this lanes gain a tenth at most, and compile slowly."""


_TUNING = _Tuning()


def check_lanes(lanes: int | None) -> int | None:
    """The caller's choice, if they made one."""
    return None if lanes is None else whole_number(lanes, "lanes")


def default_lanes(method: Method, shapes: Shapes, platform: str) -> int:
    """The lanes that measure fastest for this method on problems of this shape."""
    if platform != "cpu":
        return ACCELERATOR_LANES
    operator = shapes.operator
    has_two_parts = shapes.is_complex or jnp.issubdtype(operator.dtype, jnp.complexfloating)
    entries = math.prod(operator.shape) * (1 + has_two_parts) * (1 + shapes.is_complex)
    is_small = is_matrix(operator) and entries <= _TUNING.most_entries
    return _TUNING.cpu_lanes if is_small and gains_from_lanes(method, shapes) else 1


def lanes_to_fill(lanes: int | None, devices: tuple[Any, ...]) -> int:
    """The fewest trials that leave none of the devices underused. `lanes` is the caller's."""
    return len(devices) * (lanes or (1 if devices[0].platform == "cpu" else ACCELERATOR_LANES))
