"""The summaries that `jplo sweep` prints."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from jplo._sweeps.boundary import Boundary
from jplo._sweeps.result import SweepResult
from jplo._sweeps.summary import aligned

_MOST_ROWS = 60


def success_table(results: Sequence[SweepResult]) -> str:
    """Each cell's success rate by method, and its mean reconstruction SNR where there is noise."""
    first = results[0]
    is_noisy = bool(np.isfinite(first.snr_db).any())
    if (
        first.success_rate.size > _MOST_ROWS
        and len(first.m) > 2
        and len(first.snr_db) == 1
        and not is_noisy
    ):
        return boundary_table([Boundary.from_result(result) for result in results])
    rows: list[list[object]] = [["m", "k", "SNR", *(result.method for result in results)]]
    for cell in itertools.islice(np.ndindex(first.success_rate.shape), 10 * _MOST_ROWS):
        snr = first.snr_db[cell[2]]
        rows.append([first.m[cell[0]], first.k[cell[1]], "-" if snr == math.inf else f"{snr:g}"])
        for result in results:
            decibels = -20 * np.log10(np.maximum(result.error[cell], 1e-16)).mean()
            rows[-1].append(f"{result.success_rate[cell]:.2f}" + is_noisy * f" {decibels:6.1f} dB")
    caption = "Success rate (error < 0.001)" + is_noisy * " and mean reconstruction SNR"
    left_out = first.success_rate.size - len(rows) + 1
    return f"{caption}\n{aligned(rows)}" + (f"\n… and {left_out} more cells" if left_out else "")


def boundary_table(boundaries: Sequence[Boundary]) -> str:
    """The m at 50% and 90% success for each method and k."""

    def crossing(m: float, interval: np.ndarray) -> str:
        return (
            "outside the grid"
            if math.isnan(m)
            else f"{m:.1f} [{interval[0]:.1f}, {interval[1]:.1f}]"
        )

    rows: list[list[object]] = [["method", "k", "m at 50%", "m at 90%", "trials"]]
    for found in boundaries:
        for i, k in enumerate(found.k):
            m50, m90 = (
                crossing(found.m50[i], found.m50_interval[i]),
                crossing(found.m90[i], found.m90_interval[i]),
            )
            rows.append([found.result.method, k, m50, m90, found.result.finished[:, i].sum()])
    return f"Measurements needed, with 95% intervals\n{aligned(rows)}"
