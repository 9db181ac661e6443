"""Whether one sweep succeeds more often than another on the same problems."""

from typing import NamedTuple

import numpy as np

from jplo._foundations.metrics import RECOVERY_ERROR
from jplo._sweeps.axes import values_of
from jplo._sweeps.result import SweepResult, check_tolerance

_NOT_OF_THE_PROBLEMS = "tell_k", "tell_noise", "precision"


class Comparison(NamedTuple):
    """Two sweeps, trial by trial. The arrays have an entry for each cell.

    Attributes:
        wins: the trials in which only the first succeeds.
        losses: those in which only the second does.
        difference: the first's success rate less the second's, on the trials that both finished.
        p_value: of McNemar's exact, two-sided test that neither is better.
        overall_p_value: the same for all cells. Those that differ only in the SNR or in `over`
            share their draws, so each draw counts once, with the sum of its wins less its losses.
    """

    wins: np.ndarray
    losses: np.ndarray
    difference: np.ndarray
    p_value: np.ndarray
    overall_p_value: float


def _check_paired(result: SweepResult, other: SweepResult) -> None:
    facts = []
    for one in result, other:
        if not isinstance(one, SweepResult):
            raise TypeError(f"compare takes two of jplo.SweepResult, not a {type(one).__name__}.")
        # A result that has passed through `jit` no longer knows its settings.
        known = one.settings if result.settings and getattr(other, "settings", None) else None
        facts.append((known or {}) | {"d": one.d, "field": one.field, "axes": list(one.axes)})
    for name in facts[0] | facts[1]:
        first, second = (fact.get(name) for fact in facts)
        if first != second and name not in _NOT_OF_THE_PROBLEMS:
            raise ValueError(
                f"A paired test needs the same problems, but the sweeps differ in {name}: "
                f"{first} and {second}." + " Take one away with sel." * (name == "axes")
            )


def _p_of_sum(scores: np.ndarray) -> float:
    """The chance of a sum so far from zero, if each score's sign came from a fair coin."""
    from scipy.stats import binom

    chances = np.ones(1)
    for size, count in zip(*np.unique(abs(scores[scores != 0]), return_counts=True), strict=True):
        steps = np.zeros(size * count + 1)
        steps[::size] = binom.pmf(np.arange(count + 1), count, 0.5)
        chances = np.convolve(chances, steps)
    return min(2 * float(chances[: (abs(scores).sum() - abs(scores.sum())) // 2 + 1].sum()), 1.0)


def compare(
    result: SweepResult, other: SweepResult, *, tolerance: float = RECOVERY_ERROR
) -> Comparison:
    """Test whether `result` succeeds more or less often than `other`, on the cells of `result`.

    Both must come from one key, and one way of drawing problems. A success is an error below
    `tolerance`.

    Returns:
        `wins`, `losses`, `difference` and `p_value` for each cell, and `overall_p_value`. The
        tests are exact and two-sided.
    """
    from scipy.stats import binom

    check_tolerance(tolerance)
    _check_paired(result, other)
    other = other.sel(**{name: values_of(values, name) for name, values in result.axes.items()})
    trials = slice(min(result.error.shape[-1], other.error.shape[-1]))
    first, second = (np.asarray(one.error)[..., trials] < tolerance for one in (result, other))
    is_pair = np.asarray(result.finished)[..., trials] & np.asarray(other.finished)[..., trials]
    scores = is_pair * (first.astype(int) - second)
    wins, losses = (scores > 0).sum(-1), (scores < 0).sum(-1)
    p_value = np.minimum(2 * binom.cdf(np.minimum(wins, losses), wins + losses, 0.5), 1)
    with np.errstate(invalid="ignore"):
        difference = (wins - losses) / is_pair.sum(-1)
    by_draw = scores.sum(tuple(range(2, scores.ndim - 1)))
    return Comparison(wins, losses, difference, p_value, _p_of_sum(by_draw))
