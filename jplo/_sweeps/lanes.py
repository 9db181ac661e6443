"""How many problems a device steps at once."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from jplo._foundations.problem import ScaledProblem
from jplo._methods.protocol import Traits
from jplo._operators.dense import Dense
from jplo._solve.inputs import whole_number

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


def default_lanes(traits: Traits, problem: ScaledProblem, device: Any) -> int:
    """The lanes that measure fastest for this method on problems of this shape."""
    if device.platform != "cpu":
        return ACCELERATOR_LANES
    operator = problem.operator
    has_two_parts = problem.is_complex or jnp.issubdtype(operator.dtype, jnp.complexfloating)
    entries = math.prod(operator.shape) * (1 + has_two_parts) * (1 + problem.is_complex)
    is_small = isinstance(operator, Dense) and entries <= _TUNING.most_entries
    # Lanes that are in different searches would each pay for all of them.
    switches = traits.may_switch(problem.d, 0 if problem.seeks_k else problem.max_k)
    return _TUNING.cpu_lanes if traits.has_light_steps and is_small and not switches else 1


def lanes_to_fill(lanes: int | None, devices: tuple[Any, ...]) -> int:
    """The fewest trials that leave none of the devices underused. `lanes` is the caller's."""
    return len(devices) * (lanes or (1 if devices[0].platform == "cpu" else ACCELERATOR_LANES))
