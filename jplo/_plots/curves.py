"""Success, accuracy, time and metrics of sweeps, against one of their settings."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jplo._foundations.metrics import RECOVERY_ERROR
from jplo._plots.axes import (
    add_legend,
    add_title,
    axes_or_new,
    lay_out_x,
    marks_of,
    say_empty,
    style_of,
    use_log_x,
)
from jplo._plots.bands import accuracy_of, metric_of, seconds_of, success_of
from jplo._plots.labels import (
    ACCURACY,
    AXES,
    Keyed,
    Several,
    at_each_point,
    check_axis,
    conditions_among,
    conditions_of,
    distinct,
    name_of,
    names_of,
    shared_and_own,
    success_label,
    values_in,
    with_keys,
)
from jplo._sweeps.axes import GRID, is_number
from jplo._sweeps.result import SweepResult
from jplo._sweeps.summary import setting

_SECONDS = "mean seconds a trial"


class _Point(NamedTuple):
    value: Any
    """On the axis along which the curve runs."""
    band: np.ndarray
    seconds: Any
    m_over_d: float


def _values(keyed: Keyed, name: str) -> list[Any]:
    values = list(dict.fromkeys(value for _, result in keyed for value in values_in(result, name)))
    return sorted(values) if all(map(is_number, values)) else values


def _longest(keyed: Keyed, names: Sequence[str]) -> str:
    """An axis of the results before anything in which they differ; of that, d first."""

    def rank(name: str) -> tuple[bool, bool, int]:
        is_own, count = (
            any(len(values_in(r, name)) > 1 for _, r in keyed),
            len(_values(keyed, name)),
        )
        return is_own, not is_own and name == "d" and count > 1, count

    return max(names, key=rank)


def _follows_d(name: str, keyed: Keyed) -> bool:
    """Whether this setting changes with d, and has one value at each, as in m = 2d."""
    by_curve: dict[Any, set[tuple[int, float]]] = defaultdict(set)
    for key, result in keyed:
        curve = name_of(result, key), *(conditions_of(result) | {"d": ""}).values()
        by_curve[curve] |= {(result.d, value) for value in values_in(result, name)}
    is_single = all(len(dict(pairs)) == len(pairs) for pairs in by_curve.values())
    return is_single and any(len({v for _, v in pairs}) > 1 for pairs in by_curve.values())


def _gather(
    given: Keyed, bands: Sequence[Any], along: str, grid: Sequence[str]
) -> tuple[list[str], dict[str, list[_Point]]]:
    """The words of the title, and each label's curve. Only the axes in `grid` are put in words."""
    keyed = [(key, one) for key, result in given for one in at_each_point(result)]
    flat = (np.reshape(band, (*np.shape(band)[:4], -1)) for band in bands)
    bands = [one for band in flat for one in np.moveaxis(band, -1, 0)]
    others = [n for n in grid if n != along and not (along == "d" and _follows_d(n, keyed))]
    varied = [name for name in others if len(_values(keyed, name)) > 1]
    conditions = [{n: w for n, w in one.items() if n != along} for one in conditions_among(keyed)]
    title, differences = shared_and_own(conditions)
    title += [setting(name, _values(keyed, name)[0]) for name in others if name not in varied]
    curves: dict[tuple[str, int], list[_Point]] = defaultdict(list)
    repeats, everywhere = Counter[Any](), _values(keyed, along)
    names = names_of(keyed, differences)
    for number, (name, (_, result), band) in enumerate(zip(names, keyed, bands, strict=True)):
        axes, seconds = {axis: values_in(result, axis) for axis in GRID}, seconds_of(result)[0]
        for cell in np.ndindex(band.shape[1:]):
            place = {axis: axes[axis][i] for axis, i in zip(GRID, cell, strict=True)}
            label = ", ".join([name, *(setting(axis, place[axis]) for axis in varied)])
            # A method that lacks the option is the same at each of its values.
            for value in (
                [place[along]] if along in GRID else values_in(result, along) or everywhere
            ):
                # A curve against any other axis runs through several results, once at each value.
                repeats[label, value] += 1
                curve = curves[label, number if along in GRID else repeats[label, value]]
                curve.append(_Point(value, band[:, *cell], seconds[cell], place["m"] / result.d))
    return title, dict(zip(distinct([label for label, _ in curves]), curves.values(), strict=True))


def _draw_curve(ax: Any, x: np.ndarray, band: np.ndarray, joined: int, label: str) -> None:
    """A line and a band through the first `joined` points. The others stand alone, with bars."""
    (middle, low, high), index = band, len(ax.get_lines())
    style, joined = style_of(index), joined * (joined > 1)
    gap, colour = [joined] if 0 < joined < len(x) else [], style["color"]
    style["markevery"] = marks_of(index, len(x)) if joined == len(x) else None
    ax.plot(np.insert(x, gap, np.nan), np.insert(middle, gap, np.nan), label=label, **style)
    ax.vlines(x[joined:], low[joined:], high[joined:], color=colour, alpha=0.5)
    ax.fill_between(x[:joined], low[:joined], high[:joined], color=colour, alpha=0.15, linewidth=0)


def draw_curves(
    keyed: Keyed,
    bands: Sequence[Any],
    ax: Any,
    against: str | None,
    grid: Sequence[str] = GRID,
    **y_axis: Any,
) -> Any:
    """A curve for each method and each value of the other settings.

    `bands` has, for each result and cell, a value and the two ends of its interval.
    """
    is_cost, results = against == "seconds", [result for _, result in keyed]
    check_axis(against or "m", results, "m/d", "seconds")
    if against in (None, "seconds", "m/d"):
        names = (*GRID, "d", *(name for result in results for name in result.over))
        along = _longest(keyed, ("m", "d") if against == "m/d" else names)
    else:
        along = str(against)
    (title, curves), ax, count = _gather(keyed, bands, along, grid), axes_or_new(ax), 0
    values = _values(keyed, along)
    places = {} if against in ("seconds", "m/d") else lay_out_x(ax, along, values)
    for label, points in curves.items():
        x = np.array([p.seconds if is_cost else places.get(p.value, p.m_over_d) for p in points])
        band, is_finite = np.array([p.band for p in points]), [p.value != np.inf for p in points]
        order = np.argsort([values.index(p.value) for p in points] if is_cost else x)
        known = [i for i in order if np.isfinite([x[i], band[i, 0]]).all()]
        joined = 0 if is_cost else sum(is_finite[i] for i in known)
        _draw_curve(ax, x[known].astype(float), band[known].T, joined, label)
        count += len(known)
    add_title(ax, *title, setting(along, values[0]) * (is_cost and len(values) == 1))
    ax.set_xlabel(_SECONDS if is_cost else AXES.get(against or along, along), parse_math=False)
    ax.grid(alpha=0.25)
    if not count:
        is_timed = is_cost or y_axis["ylabel"] == _SECONDS
        say_empty(ax, "no trial has a recorded time." if is_timed else "no cell has a value.")
    elif is_cost:
        use_log_x(ax)
    ax.set(**y_axis if count else y_axis | {"yscale": "linear"})
    add_legend(ax)
    return ax


def _curves(
    results: Several[SweepResult],
    ax: Any,
    against: str | None,
    band_of: Callable[[SweepResult], Any],
    **y_axis: Any,
) -> Any:
    keyed = with_keys(results, SweepResult)
    return draw_curves(keyed, [band_of(result) for _, result in keyed], ax, against, **y_axis)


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
            names what differs between them, such as d, the signal or an option of the method.
        ax: the axes to draw on. By default new ones.
        against: any axis, by default the longest; or "m/d". A curve against "d" or an option
            joins the results of one method or key. Against "seconds", each cell stands at its
            mean time.
        tolerance: the relative error below which a trial is a success.
    """
    y_axis = {"ylabel": success_label(tolerance), "ylim": (-0.03, 1.03)}
    return _curves(results, ax, against, lambda result: success_of(result, tolerance), **y_axis)


def accuracy_curves(
    results: Several[SweepResult], ax: Any = None, *, against: str | None = None
) -> Any:
    """Draw the mean reconstruction SNR of sweeps, −20·log₁₀(error), with its 95% interval.

    `results` is one `SweepResult`, a list, or a dictionary whose keys are the labels. `against`
    names an axis. It draws on `ax`, or on new axes, and returns them.
    """
    return _curves(results, ax, against, accuracy_of, ylabel=ACCURACY)


def time_curves(
    results: Several[SweepResult], ax: Any = None, *, against: str | None = None
) -> Any:
    """Draw the mean time of a trial in sweeps, failures included.

    `results` is one `SweepResult`, a list, or a dictionary whose keys are the labels. `against`
    names an axis. It draws on `ax`, or on new axes, and returns them.
    """
    return _curves(results, ax, against, seconds_of, ylabel=_SECONDS, yscale="log")


def metric_curves(
    results: Several[SweepResult], metric: str, ax: Any = None, *, against: str | None = None
) -> Any:
    """The mean of a sweep's `metric` over its finite values, with its 95% interval.

    For booleans, that is the share of true ones. Other arguments are as in `success_curves`.
    """
    return _curves(results, ax, against, lambda r: metric_of(r, metric), ylabel=f"{metric} (mean)")
