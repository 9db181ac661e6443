"""How many problems a device steps at once."""

from typing import Any

from jplo._foundations.problem import Problem
from jplo._methods.protocol import Method
from jplo._solve.inputs import whole_number

MOST_CPU_LANES = 8
ACCELERATOR_LANES = 64


def check_lanes(lanes: int | None) -> int | None:
    """The caller's choice, if they made one."""
    return None if lanes is None else whole_number(lanes, "lanes")


def default_lanes(method: Method, problem: Problem, device: Any) -> int:
    """The lanes that measure fastest for problems of this shape."""
    return 4 if len(problem.used) <= 32 else 1
