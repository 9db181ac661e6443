"""A method's own time in a sweep, and each trial's share of it.

A device has no clock that a program could read. So a dry run of the same program, which solves
nothing, shows what drawing, rescaling and scoring take.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jplo._foundations.pytree import T

_DRY_SHARE = 1 / 8
_LEAST_DRY_TRIALS = 8
_LEAST_DRY_SECONDS = 0.1
"""A dry run has that share of a device's trials, unless it would be too short to time."""
_LEAST_OWN_SHARE = 0.01
"""Of the run's time. Less is lost in the clock's noise."""
_START_ITERATIONS = 10
"""A method's start and its final fit cost about as much as this many iterations."""
_LEAST_ROWS = 64
"""Below this, an iteration's time no longer falls with m."""


def with_own_seconds(
    timed: Callable[[Any], tuple[T, float | None]], trials: int, devices: int
) -> tuple[T, float | None]:
    """The outcome of `timed(dry_trials=0)`, and the method's seconds, summed over the devices."""
    outcome, seconds = timed(np.int32(0))
    if seconds is None or not trials:
        return outcome, None
    each = math.ceil(trials / devices)
    share = max(_DRY_SHARE, _LEAST_DRY_SECONDS / seconds)
    sample = min(max(math.ceil(share * each), _LEAST_DRY_TRIALS), each)
    overhead = timed(np.int32(sample))[1] or 0.0
    if sample < each:
        # A run also has a fixed cost, which must not be multiplied.
        fixed = min(timed(np.int32(1))[1] or 0.0, overhead)
        overhead = fixed + (overhead - fixed) * (each - 1) / (sample - 1)
    return outcome, max(seconds - overhead, _LEAST_OWN_SHARE * seconds) * min(devices, trials)


def seconds_of_each(seconds: float, m: Any, iterations: Any) -> np.ndarray:
    """The seconds, split among the trials by their rows and iterations."""
    steps = np.asarray(iterations, float) + _START_ITERATIONS
    work = np.maximum(m, _LEAST_ROWS) * steps
    return seconds * work / work.sum()
