"""Finding the phase transition with trials spent near it."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jplo._foundations.metrics import RECOVERY_ERROR
from jplo._sweeps.axes import codes_of
from jplo._sweeps.plan import Plan
from jplo._sweeps.records import TRIAL
from jplo._sweeps.result import SweepResult, successes_at
from jplo._sweeps.transition import fit_transition

_SHARE_OF_GRID = 5
_FITTED_ROUNDS = 4
_LEAST_BUDGET = 16


@dataclasses.dataclass(frozen=True)
class Boundary:
    """For each k, the m at which success reaches 50% and 90%. NaN if that lies outside the grid.

    Attributes:
        k: the sparsities.
        m50: shape (k, *over), for any further axes of `result`.
        m50_interval: shape (k, *over, 2), the ends of its 95% interval.
        m90: shape (k, *over).
        m90_interval: shape (k, *over, 2).
        result: the trials behind it.
        tolerance: the error below which a trial counts as a success.
    """

    k: np.ndarray
    m50: np.ndarray
    m50_interval: np.ndarray
    m90: np.ndarray
    m90_interval: np.ndarray
    result: SweepResult
    tolerance: float = RECOVERY_ERROR

    @classmethod
    def from_result(cls, result: SweepResult, *, tolerance: float = RECOVERY_ERROR) -> "Boundary":
        """Fit the crossings to a sweep at one SNR, full or partial."""
        if len(result.snr_db) != 1:
            raise ValueError("A boundary needs a sweep at one SNR.")
        m, fits = np.asarray(result.m), np.array(_fit_each_line(result, tolerance))
        is_inside = (m.min() <= fits[..., 1:2]) & (fits[..., 1:2] <= m.max())
        has_trials = np.asarray(result.finished).any((0, 2, -1))
        fits = np.where(is_inside & has_trials.reshape(-1, 1, 1), fits, np.nan)
        m50, m90 = fits.transpose(1, 0, 2).reshape(2, *has_trials.shape, 3)
        crossings = m50[..., 1], m50[..., ::2], m90[..., 1], m90[..., ::2]
        return cls(np.asarray(result.k), *crossings, result, tolerance)


def _lines(by_cell: Any) -> np.ndarray:
    """A row along m for each k and each point of `over`."""
    return np.reshape(np.asarray(by_cell), (len(by_cell), -1)).T


def _fit_each_line(result: SweepResult, tolerance: float) -> list[np.ndarray]:
    successes, trials = map(_lines, (successes_at(result, tolerance), result.finished.sum(-1)))
    return [fit_transition(np.asarray(result.m), *c) for c in zip(successes, trials, strict=True)]


def budget_of(plan: Plan) -> int:
    """How many trials the search spends in all. A plan that it cannot search raises."""
    if len(plan.snr_db) != 1 or (np.diff(plan.m) <= 0).any():
        raise ValueError("A boundary search needs one SNR, and values of m that rise.")
    budget = len(plan.m) * plan.trials // _SHARE_OF_GRID
    if len(plan.m) < 3 or budget < _LEAST_BUDGET:
        raise ValueError(
            f"A boundary search spends a fifth of the grid's trials, here {budget} for each k. It "
            f"needs {_LEAST_BUDGET}, and three values of m. Give more values of m, or more trials."
        )
    return budget * math.prod(plan.shape[1:-1])


def _allot(counts: np.ndarray, m: np.ndarray, fit: np.ndarray, total: int, most: int) -> None:
    """Raise `counts` to `total`, in proportion to how much each m says about the two crossings."""
    low, high = np.log(np.clip([fit[0, 0], fit[1, 2]], m.min(), m.max()))
    reach = max(high - low, np.diff(np.log(m)).min())
    worth = 1 / (1 + ((np.log(m) - (0.6 * low + 0.4 * high)) / (0.7 * reach)) ** 4)
    for _ in range(total - counts.sum()):
        counts[np.argmax(np.where(counts < most, worth / (counts + 1), -1))] += 1


def search_boundary(
    plan: Plan, solve: Callable[[np.ndarray], SweepResult], tolerance: float = RECOVERY_ERROR
) -> Boundary:
    """Bisect over the grid's m, then fit and refine. It runs only trials of the full grid.

    Each choice rests only on trials that it asked for, so a resumed search repeats its path.
    """
    lines = list(itertools.product(plan.k, plan.snr_db, codes_of(plan.over)))
    m, budget = np.array(plan.m), budget_of(plan) // len(lines)
    counts = np.zeros((len(lines), len(m)), int)

    def run() -> SweepResult:
        rows = [
            (m[j], *lines[i], trial)
            for (i, j), count in np.ndenumerate(counts)
            for trial in range(count)
        ]
        return solve(np.unique(np.array(rows, TRIAL)))

    halvings = math.ceil(math.log2(len(m)))
    probe = int(np.clip(budget // (5 * halvings), 1, min(plan.trials, 8)))
    each = np.arange(len(lines))
    low, high = np.zeros_like(each), np.full_like(each, len(m) - 1)
    for _ in range(halvings):
        middle = (low + high) // 2
        counts[each, middle] = probe
        result = run()
        is_above = _lines(result.success_rate_at(tolerance))[each, middle] > 0.6
        low, high = (
            np.where(is_above, low, np.minimum(middle + 1, high)),
            np.where(is_above, middle, high),
        )

    for rounds_left in range(_FITTED_ROUNDS, 0, -1):
        for row, fit in zip(counts, _fit_each_line(result, tolerance), strict=True):
            _allot(row, m, fit, row.sum() + (budget - row.sum()) // rounds_left, plan.trials)
        result = run()
    return Boundary.from_result(result, tolerance=tolerance)
