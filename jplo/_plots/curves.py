"""Success, accuracy and time of sweeps, against one of their settings."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jplo._foundations.metrics import RECOVERY_ERROR
from jplo._plots.axes import (
    add_legend,
    add_title,
    axes_or_new,
    marks_of,
    place_no_noise,
    say_empty,
    style_of,
    use_log_x,
    use_whole_ticks,
)
from jplo._plots.labels import (
    ACCURACY,
    AXES,
    Several,
    conditions_of,
    distinct,
    name_of,
    names_of,
    shared_and_own,
    success_label,
    with_keys,
)
from jplo._sweeps.result import Z_95, SweepResult
from jplo._sweeps.summary import setting

_SECONDS = "mean seconds a trial"
_GRID = "m", "k", "snr_db"
_Summary = Callable[[SweepResult], Sequence[Any]]
"""For each cell, a value and the two ends of its interval."""


class _Point(NamedTuple):
    x: float
    band: np.ndarray
    seconds: float


_Curve = tuple[str, list[_Point]]
_Keyed = list[tuple[str | None, SweepResult]]


def _seconds(result: SweepResult) -> np.ndarray:
    return np.full(result.error.shape[:3], np.nan if result.seconds is None else result.seconds)


def _values(keyed: _Keyed, name: str) -> np.ndarray:
    return np.unique(np.concatenate([np.ravel(getattr(result, name)) for _, result in keyed]))


def _follows_d(name: str, keyed: _Keyed) -> bool:
    """Whether this setting changes with d, and has one value at each, as in m = 2d."""
    by_curve: dict[Any, set[tuple[int, float]]] = defaultdict(set)
    for key, result in keyed:
        curve = name_of(result, key), *(conditions_of(result) | {"d": ""}).values()
        by_curve[curve] |= {(result.d, float(value)) for value in getattr(result, name)}
    is_single = all(len(dict(pairs)) == len(pairs) for pairs in by_curve.values())
    return is_single and any(len({v for _, v in pairs}) > 1 for pairs in by_curve.values())


def _gather(keyed: _Keyed, along: str, summarise: _Summary) -> tuple[list[str], list[_Curve]]:
    """The words of the title, and the curves."""
    others = [n for n in _GRID if n != along and not (along == "d" and _follows_d(n, keyed))]
    varied = [name for name in others if len(_values(keyed, name)) > 1]
    conditions = [{n: w for n, w in conditions_of(r).items() if n != along} for _, r in keyed]
    title, differences = shared_and_own(conditions)
    title += [setting(name, _values(keyed, name)[0]) for name in others if name not in varied]
    curves: dict[tuple[str, int], list[_Point]] = defaultdict(list)
    repeats = Counter[tuple[str, int]]()
    names = names_of(keyed, differences)
    for number, (name, (_, result)) in enumerate(zip(names, keyed, strict=True)):
        axes = {axis: np.asarray(getattr(result, axis)) for axis in _GRID}
        bands, seconds = np.array(summarise(result)), _seconds(result)
        for cell in np.ndindex(seconds.shape):
            place = {axis: axes[axis][i] for axis, i in zip(_GRID, cell, strict=True)}
            label = ", ".join([name, *(setting(axis, place[axis]) for axis in varied)])
            point = _Point(place.get(along, result.d), bands[:, *cell], float(seconds[cell]))
            # Only a curve against d runs through several results, and through each d once.
            repeats[label, result.d] += 1
            curves[label, repeats[label, result.d] if along == "d" else number].append(point)
    in_order = (sorted(points, key=lambda point: point.x) for points in curves.values())
    return title, list(zip(distinct([label for label, _ in curves]), in_order, strict=True))


def _draw_curve(ax: Any, x: np.ndarray, band: np.ndarray, joined: int, label: str) -> None:
    """A line and a band through the first `joined` points. The others stand alone, with bars."""
    (middle, low, high), index = band, len(ax.get_lines())
    style, joined = style_of(index), joined * (joined > 1)
    gap, colour = [joined] if 0 < joined < len(x) else [], style["color"]
    style["markevery"] = marks_of(index, len(x)) if joined == len(x) else None
    ax.plot(np.insert(x, gap, np.nan), np.insert(middle, gap, np.nan), label=label, **style)
    ax.vlines(x[joined:], low[joined:], high[joined:], color=colour, alpha=0.5)
    ax.fill_between(x[:joined], low[:joined], high[:joined], color=colour, alpha=0.07, linewidth=0)


def _curves(
    results: Several[SweepResult],
    ax: Any,
    against: str | None,
    summarise: _Summary,
    **y_axis: Any,
) -> Any:
    """One curve, with its band, for each method and each value of the other settings."""
    keyed, is_cost = with_keys(results, SweepResult), against == "seconds"
    if against not in (None, "seconds", *AXES):
        raise ValueError(f'against must be "m", "k", "snr_db", "d" or "seconds", not {against!r}.')
    grid = {name: _values(keyed, name) for name in AXES}
    has_own = {n: any(np.size(getattr(r, n)) > 1 for _, r in keyed) for n in AXES}
    longest = max(AXES, key=lambda n: (has_own[n], n == "d" and len(grid[n]) > 1, len(grid[n])))
    along = against if against in AXES else longest
    (title, curves), ax, count = _gather(keyed, along, summarise), axes_or_new(ax), 0
    ends_in_no_noise = not is_cost and np.isinf(grid[along][-1])
    no_noise = place_no_noise(ax, grid[along]) if ends_in_no_noise else np.inf
    for label, points in curves:
        values, bands, seconds = (np.array(column, float) for column in zip(*points, strict=True))
        x = seconds if is_cost else np.minimum(values, no_noise)
        is_known = np.isfinite(bands[:, 0]) & np.isfinite(x)
        joined = 0 if is_cost else int((x[is_known] < no_noise).sum())
        _draw_curve(ax, x[is_known], bands[is_known].T, joined, label)
        count += is_known.sum()
    add_title(ax, *title, setting(along, grid[along][0]) * (is_cost and len(grid[along]) == 1))
    ax.set_xlabel(_SECONDS if is_cost else AXES[along])
    ax.grid(alpha=0.25)
    if not count:
        is_timed = is_cost or y_axis["ylabel"] == _SECONDS
        say_empty(ax, "no trial has a recorded time." if is_timed else "no trial has finished.")
    elif is_cost:
        use_log_x(ax)
    elif along == "d":
        use_log_x(ax)
        ticks = grid["d"][:: len(grid["d"]) // 9 + 1]
        ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        ax.set_xticks([], minor=True)
    elif along != "snr_db":
        use_whole_ticks(ax.xaxis)
    ax.set(**y_axis if count else y_axis | {"yscale": "linear"})
    add_legend(ax)
    return ax


def success_curves(
    results: Several[SweepResult],
    ax: Any = None,
    *,
    against: str | None = None,
    tolerance: float = RECOVERY_ERROR,
) -> Any:
    """The share of trials with an error below `tolerance`, with 95% Wilson intervals.

    Args:
        results: one `SweepResult`, a list, or a dictionary whose keys are the labels. The legend
            names what differs between them, such as d, the field or the signal.
        ax: the axes to draw on. By default new ones.
        against: "m", "k", "snr_db" or "d"; by default the longest. A curve against "d" joins the
            results of one method or key. Against "seconds", each cell stands at its mean time.
        tolerance: the relative error below which a trial is a success.
    """

    def summarise(result: SweepResult) -> Sequence[Any]:
        return result.success_rate_at(tolerance), *result.success_interval(tolerance=tolerance)

    return _curves(
        results, ax, against, summarise, ylabel=success_label(tolerance), ylim=(-0.03, 1.03)
    )


def accuracy_of(result: SweepResult) -> tuple[np.ndarray, ...]:
    """For each cell, the mean of −20·log₁₀(error), and the ends of its 95% interval."""
    decibels = np.ma.masked_invalid(-20 * np.log10(np.maximum(np.asarray(result.error), 1e-16)))
    mean = decibels.mean(-1).filled(np.nan)
    half = Z_95 * decibels.std(-1).filled(0) / np.sqrt(np.maximum(decibels.count(-1) - 1, 1))
    return mean, mean - half, mean + half


def accuracy_curves(
    results: Several[SweepResult], ax: Any = None, *, against: str | None = None
) -> Any:
    """The mean of −20·log₁₀(error), with its 95% interval. Arguments are as in `success_curves`."""
    return _curves(results, ax, against, accuracy_of, ylabel=ACCURACY)


def time_curves(
    results: Several[SweepResult], ax: Any = None, *, against: str | None = None
) -> Any:
    """A trial's mean time, failures included. Arguments are as in `success_curves`."""
    return _curves(results, ax, against, lambda r: [_seconds(r)] * 3, ylabel=_SECONDS, yscale="log")
