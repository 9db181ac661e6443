"""Each trial's share of a program's time. A device has no clock that a program could read."""

from typing import Any

import numpy as np

_SET_UP = 10
"""Drawing, rescaling and scoring a trial cost about as much as this many iterations."""
_LEAST_ROWS = 64
"""Below this, an iteration's time no longer falls with m."""


def seconds_of_each(seconds: float, devices: int, m: Any, iterations: Any) -> np.ndarray:
    """The devices' time, split among their trials by rows and iterations."""
    work = np.maximum(m, _LEAST_ROWS) * (np.asarray(iterations, float) + _SET_UP)
    return seconds * min(devices, work.size) * work / max(work.sum(), 1)
