"""The summaries that `jplo sweep` prints."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jplo._sweeps.boundary import Boundary
from jplo._sweeps.result import SweepResult
from jplo._sweeps.summary import aligned, setting, shown

_MOST_ROWS = 60


def success_table(results: Sequence[SweepResult]) -> str:
    """Each cell's success rate by method, and its mean reconstruction SNR where there is noise."""
    alike = itertools.groupby(results, lambda result: list(result.over))
    return "\n".join(_success_table(list(same_axes)) for _, same_axes in alike)


def _success_table(results: Sequence[SweepResult]) -> str:
    first, rates = results[0], [result.success_rate for result in results]
    is_noisy = bool(np.isfinite(first.snr_db).any())
    if rates[0].size > _MOST_ROWS and len(first.m) > 2 and not is_noisy:
        return boundary_table([Boundary.from_result(result) for result in results])
    rows = [["m", "k", "SNR", *first.over, *(result.method for result in results)]]
    for cell in itertools.islice(np.ndindex(rates[0].shape), 10 * _MOST_ROWS):
        row = [shown(axis[place]) for axis, place in zip(first.axes.values(), cell, strict=True)]
        row[2] = row[2].replace("inf", "-")
        for result, rate in zip(results, rates, strict=True):
            decibels = -20 * np.log10(np.maximum(result.error[cell], 1e-16)).mean()
            row.append(f"{rate[cell]:.2f}" + is_noisy * f" {decibels:6.1f} dB")
        rows.append(row)
    caption = "Success rate (error < 0.001)" + is_noisy * " and mean reconstruction SNR"
    left_out = rates[0].size - len(rows) + 1
    return f"{caption}\n{aligned(rows)}" + (f"\n… and {left_out} more cells" if left_out else "")


def _crossing(m: Any, interval: np.ndarray) -> str:
    return (
        "outside the grid" if math.isnan(m) else f"{m:.1f} [{interval[0]:.1f}, {interval[1]:.1f}]"
    )


def boundary_table(boundaries: Sequence[Boundary]) -> str:
    """The m at 50% and 90% success for each method, k and point of any further axes."""
    rows: list[list[object]] = [["method", "k", "m at 50%", "m at 90%", "trials"]]
    for found in boundaries:
        result, trials = found.result, found.result.finished.sum((0, 2, -1))
        for line in np.ndindex(trials.shape):
            point = (
                setting(n, result.axes[n][i]) for n, i in zip(result.over, line[1:], strict=True)
            )
            m50 = _crossing(found.m50[line], found.m50_interval[line])
            m90 = _crossing(found.m90[line], found.m90_interval[line])
            rows.append(
                [", ".join([result.method, *point]), found.k[line[0]], m50, m90, trials[line]]
            )
    return f"Measurements needed, with 95% intervals\n{aligned(rows)}"
