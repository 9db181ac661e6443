"""What all plots share: colours, legends, titles and ticks."""

import re
from typing import Any

import numpy as np

from jplo._foundations.extras import import_extra
from jplo._sweeps.axes import is_number
from jplo._sweeps.summary import shown

# Okabe and Ito's palette.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvXP<>*hp"
_DASHES = "-", (0, (5, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5))
_MOST_MARKERS = 15
_LEGEND = {"fontsize": "small", "handlelength": 3.5}
_EMPTY = "nothing to draw"
OWN_FIGURE = "jplo"
"""The gid of a figure that is not the caller's, and so may be widened."""
_PANEL_INCHES = 4.8
_WIDE = 30
"""Values that span this factor get a logarithmic axis."""


def axes_or_new(ax: Any) -> Any:
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    figure, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    figure.set_gid(OWN_FIGURE)
    return ax


def style_of(index: int) -> dict[str, Any]:
    """Of the curve with this number. Marker, fill and dashes tell 24 of them apart in grey."""
    colour, (turn, place) = COLOURS[index % len(COLOURS)], divmod(index, len(_MARKERS))
    return {
        "color": colour,
        "marker": _MARKERS[place],
        "markerfacecolor": "white" if (place + turn) % 2 else colour,
        "markersize": 5,
        "linestyle": _DASHES[(place // 2 + turn) % len(_DASHES)],
        "linewidth": 1.3,
    }


def marks_of(index: int, points: int) -> Any:
    """Which points of a curve get a marker: all of a few, or some, staggered between curves."""
    every = -(-points // _MOST_MARKERS)
    return (index % every, every) if every > 1 else None


def _covers(legend: Any, lines: list[Any]) -> bool:
    box = legend.get_window_extent()
    paths = (line.get_transform().transform_path(line.get_path()) for line in lines)
    return any(
        box.count_contains(path.vertices) or len(path) > 1 and path.intersects_bbox(box, False)
        for path in paths
    )


def add_legend(ax: Any, is_beside: bool = False, **options: Any) -> None:
    """It shows each label as typed, and stands beside the axes if it would cover a curve."""
    lines = [line for line in ax.get_lines() if not re.fullmatch(r"_child\d+", line.get_label())]
    if not lines:
        return
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if is_beside else {}
    legend = ax.legend(lines, ["-"] * len(lines), **(_LEGEND | options | place))
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False, usetex=False)
    ax.autoscale_view()
    if is_beside and (figure := ax.figure).get_gid() == OWN_FIGURE:
        panel = _PANEL_INCHES + legend.get_window_extent().width / figure.dpi
        figure.set_figwidth(max(figure.get_figwidth(), panel * ax.get_gridspec().ncols))
    if not (is_beside or options) and _covers(legend, ax.get_lines()):
        add_legend(ax, is_beside=True)


def add_title(ax: Any, *parts: str) -> None:
    """Of the parts that are not empty, as typed."""
    ax.set_title(", ".join(filter(None, parts)), fontsize="medium", parse_math=False, usetex=False)


def use_log_x(ax: Any) -> None:
    """With few minor ticks, whose labels would otherwise overlap on a short range."""
    ax.set_xscale("log")
    ax.xaxis.set_minor_locator(import_extra("matplotlib.ticker", "plot").LogLocator(subs=(2, 5)))


def use_whole_ticks(*axes: Any) -> None:
    """For each of these x or y axes."""
    ticker = import_extra("matplotlib.ticker", "plot")
    for axis in axes:
        axis.set_major_locator(
            ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        )


def lay_out_x(ax: Any, name: str, values: list[Any]) -> dict[Any, float]:
    """Give the x axis the scale and ticks that suit these values, and say where each stands."""
    places = dict(zip(values, values, strict=True))
    finite = np.array([value for value in values if is_number(value) and np.isfinite(value)])
    is_wide = (finite > 0).any() and finite.max() >= _WIDE * finite[finite > 0].min()
    if name == "snr_db":
        if np.inf in places:  # It stands past the rest.
            places[np.inf] = finite.max() + (np.ptp(finite) / 4 or 10) if len(finite) else 0
            ticks = finite[:: len(finite) // 7 + 1]
            ax.set_xticks([*ticks, places[np.inf]], [*map(shown, ticks), "no noise"])
    elif name in ("m", "k"):
        use_whole_ticks(ax.xaxis)
    elif len(finite) < len(values) or is_wide and finite.min() <= 0:
        places = {value: place for place, value in enumerate(values)}
        name_ticks(ax.xaxis, values)
    elif name == "d":
        use_log_x(ax)
        ticks = finite[:: len(finite) // 9 + 1]
        ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        ax.set_xticks([], minor=True)
    elif is_wide and name != "m/d":
        use_log_x(ax)
    elif finite.dtype.kind == "i":
        use_whole_ticks(ax.xaxis)
    return places


def name_ticks(axis: Any, values: list[Any]) -> None:
    """For values that stand at 0, 1, 2 and so on."""
    every = len(values) // 9 + 1
    labels = [f"{one:.3g}" if isinstance(one, float) else str(one) for one in values[::every]]
    axis.set_ticks(range(0, len(values), every), labels, parse_math=False)


def say_empty(ax: Any, reason: str) -> None:
    """In place of the data."""
    text = f"Nothing to draw:\n{reason}"
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, gid=_EMPTY)


def notes_of_emptiness(figure: Any) -> list[str]:
    """What `say_empty` wrote in a figure."""
    texts = (text for ax in figure.axes for text in ax.texts if text.get_gid() == _EMPTY)
    return list(dict.fromkeys(text.get_text().replace("\n", " ") for text in texts))
