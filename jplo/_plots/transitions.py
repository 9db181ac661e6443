"""The phase transition: as a heat map, and as its boundary."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jplo._foundations.metrics import RECOVERY_ERROR, unique_count
from jplo._plots.axes import (
    COLOURS,
    add_legend,
    add_title,
    axes_or_new,
    name_ticks,
    say_empty,
    style_of,
    use_whole_ticks,
)
from jplo._plots.bands import accuracy_of, metric_of
from jplo._plots.curves import draw_curves
from jplo._plots.labels import (
    ACCURACY,
    AXES,
    Several,
    at_each_point,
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
from jplo._sweeps.boundary import Boundary
from jplo._sweeps.result import SweepResult
from jplo._sweeps.summary import setting

_CLEAN_FROM = 70
"""In dB. Below, noise alone can keep an error above 0.001."""


def _draw_uniqueness_limit(ax: Any, result: SweepResult, colour: str, more: str = "") -> None:
    k = np.arange(int(min(result.k)), int(max(result.k)) + 1)
    needed = np.asarray(unique_count(k, result.d, result.field == "complex"))
    ax.plot(needed, k, "--", color=colour, linewidth=1.3, label="uniqueness limit" + more)


def heat_map(
    result: SweepResult,
    ax: Any = None,
    *,
    x: str = "m",
    y: str = "k",
    metric: str | None = None,
    snr_db: float | None = None,
    tolerance: float | None = None,
) -> Any:
    """Success over the axes `x` and `y`, with the 50% contour. Gaps are grey.

    Each other axis must have one value: choose it with `result.sel`, or with `snr_db`. A success
    is an error below `tolerance`, by default 1e-3. Without one, and under noise of up to 70 dB, it
    shows the reconstruction SNR instead; with a `metric`, the mean of that. Over m and k it also
    shows the uniqueness limit.
    """
    if x == y or not {x, y} <= result.axes.keys():
        raise ValueError(f"x and y must be two of the axes {', '.join(result.axes)}, not {x}, {y}.")
    result = result if snr_db is None else result.sel(snr_db=snr_db)
    axes = {name: values_in(result, name) for name in result.axes}
    for name in axes.keys() - {x, y}:
        if len(axes[name]) > 1:
            raise ValueError(f"Choose {name} from those of the sweep, with sel: {axes[name]}.")
    axes |= {name: sorted(set(axes[name])) for name in (x, y) if all(map(is_number, axes[name]))}
    result = result.sel(**{name: v if name in (x, y) else v[0] for name, v in axes.items()})
    is_success = not metric and (tolerance is not None or max(axes["snr_db"]) >= _CLEAN_FROM)
    if is_success:
        tolerance = RECOVERY_ERROR if tolerance is None else tolerance
        cells, label = result.success_rate_at(tolerance), success_label(tolerance)
    else:
        cells = (metric_of(result, metric) if metric else accuracy_of(result))[0]
        label = f"{metric} (mean)" if metric else ACCURACY
    cells = np.moveaxis(cells, [list(result.axes).index(name) for name in (y, x)], (0, 1))
    shown, ax = np.ma.masked_invalid(cells.reshape(cells.shape[:2])), axes_or_new(ax)
    places = []
    for name, axis in (x, ax.xaxis), (y, ax.yaxis):
        places.append(axes[name] if name in ("m", "k") else range(len(axes[name])))
        if name in ("m", "k"):
            use_whole_ticks(axis)
        else:
            name_ticks(axis, axes[name])
    ax.set_facecolor("0.85")
    scale = {"vmin": 0, "vmax": 1} if is_success else {}
    mesh = ax.pcolormesh(
        *places, shown, cmap="cividis", shading="nearest", rasterized=True, **scale
    )
    ax.figure.colorbar(mesh, ax=ax, label=label)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    if not shown.count():
        say_empty(ax, "no trial has finished.")
    elif is_success and min(shown.shape) > 1 and shown.min() < 0.5 < shown.max():
        ax.contour(*places, shown, [0.5], colors=COLOURS[1], linewidths=1.5)
        ax.plot([], [], color=COLOURS[1], label="50% success")
    if (x, y) == ("m", "k"):
        _draw_uniqueness_limit(ax, result, "white")
    ax.set(xlabel=AXES.get(x, x), ylabel=AXES.get(y, y), **limits)
    conditions, _ = shared_and_own([conditions_of(result)])
    fixed = [setting(name, axes[name][0]) for name in GRID if name not in (x, y)]
    add_title(ax, name_of(result), *conditions, *fixed)
    add_legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, facecolor="0.7")
    return ax


def _at_each_point(found: Boundary) -> Iterator[Boundary]:
    crossings = found.m50, found.m50_interval, found.m90, found.m90_interval
    for place, result in zip(
        np.ndindex(found.m50.shape[1:]), at_each_point(found.result), strict=True
    ):
        m50, m50_interval, m90, m90_interval = (one[:, *place] for one in crossings)
        yield Boundary(found.k, m50, m50_interval, m90, m90_interval, result, found.tolerance)


def _conditions(found: Boundary) -> dict[str, str]:
    words = {"snr_db": setting("snr_db", found.result.snr_db[0])}
    is_usual = found.tolerance == RECOVERY_ERROR
    return words if is_usual else words | {"error": f"error < {found.tolerance:g}"}


def boundary_curves(boundaries: Several[Boundary], ax: Any = None, *, against: str = "k") -> Any:
    """For each k, the m at 50% and 90% success with their intervals, and the uniqueness limit.

    `boundaries` is one, a list, or a dictionary whose keys are the labels. Against "d", or another
    axis or option, it draws the m at 50% success alone, with a curve for each k.
    """
    keyed = with_keys(boundaries, Boundary)
    if against in ("m", "m/d", "seconds"):
        raise ValueError(f"A boundary is a value of m, so it cannot be drawn against {against}.")
    if against != "k":
        bands = [np.array([b.m50, *np.moveaxis(b.m50_interval, -1, 0)]) for _, b in keyed]
        results = [(key, found.result) for key, found in keyed]
        bands, label = [band[:, None, :, None] for band in bands], "m at 50% success"
        return draw_curves(results, bands, ax, against, GRID[1:], ylabel=label)
    keyed, ax = [(key, one) for key, b in keyed for one in _at_each_point(b)], axes_or_new(ax)
    results = [(key, found.result) for key, found in keyed]
    pairs = zip(conditions_among(results), keyed, strict=True)
    title, differences = shared_and_own([words | _conditions(found) for words, (_, found) in pairs])
    labels = distinct(names_of(results, differences))
    for index, (label, (_, found)) in enumerate(zip(labels, keyed, strict=True)):
        levels = (
            ("50%", found.m50, found.m50_interval, "-"),
            ("90%", found.m90, found.m90_interval, ":"),
        )
        for level, m, interval, dashes in levels:
            style = style_of(index) | {"linestyle": dashes}
            ax.plot(m, found.k, label=f"{label}, {level}", **style)
            ax.hlines(found.k, *interval.T, color=style["color"], alpha=0.5)
    by_field = {found.result.field: found.result for _, found in keyed}
    for (field, result), colour in zip(by_field.items(), ("0.4", "0.7"), strict=False):
        _draw_uniqueness_limit(ax, result, colour, f", {field}" * (len(by_field) > 1))
    ax.set(xlabel=AXES["m"], ylabel=AXES["k"])
    use_whole_ticks(ax.xaxis, ax.yaxis)
    if not any(np.isfinite([found.m50, found.m90]).any() for _, found in keyed):
        say_empty(ax, "success crosses neither 50% nor 90%\nwithin the grid's values of m.")
    ax.grid(alpha=0.25)
    add_title(ax, *title)
    add_legend(ax)
    return ax
