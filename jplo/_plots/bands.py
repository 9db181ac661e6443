"""For each cell of a sweep, a value and the two ends of its 95% interval."""

from typing import Any

import numpy as np

from jplo._sweeps.frames import of_finished
from jplo._sweeps.result import Z_95, SweepResult, wilson_interval


def _mean_of(values: np.ma.MaskedArray) -> tuple[np.ndarray, ...]:
    mean = values.mean(-1).filled(np.nan)
    half = Z_95 * values.std(-1).filled(0) / np.sqrt(np.maximum(values.count(-1) - 1, 1))
    return mean, mean - half, mean + half


def success_of(result: SweepResult, tolerance: float) -> tuple[Any, ...]:
    """The success rate, with Wilson's interval."""
    return result.success_rate_at(tolerance), *result.success_interval(tolerance=tolerance)


def accuracy_of(result: SweepResult) -> tuple[np.ndarray, ...]:
    """The mean of −20·log₁₀(error)."""
    error = np.maximum(np.asarray(result.error), 1e-16)
    return _mean_of(np.ma.masked_invalid(-20 * np.log10(error)))


def seconds_of(result: SweepResult) -> tuple[np.ndarray, ...]:
    """The mean time, which has no interval."""
    seconds = np.nan if result.seconds is None else result.seconds
    return (np.full(result.error.shape[:-1], seconds),) * 3


def metric_of(result: SweepResult, name: str) -> tuple[np.ndarray, ...]:
    """A metric's mean over its finite values. For booleans, a share with Wilson's interval."""
    if name not in result.metrics:
        kept = ", ".join(result.metrics) or "none: pass metrics to sweep"
        raise ValueError(f"{result.method} has no metric {name!r}. It has {kept}.")
    values = np.asarray(result.metrics[name])
    if values.shape != result.error.shape or values.dtype.kind == "c":
        raise ValueError(f"The metric {name!r} cannot be drawn: it is not one real number a trial.")
    known = np.ma.masked_invalid(of_finished(result, values.astype(float)))
    if values.dtype != bool:
        return _mean_of(known)
    return _mean_of(known)[0], *wilson_interval(known.sum(-1).filled(0), known.count(-1))
