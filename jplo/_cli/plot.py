"""`jplo plot`."""

import argparse
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from jplo import plots
from jplo._cli.terminal import say
from jplo._files.figures import FIGURE_SUFFIXES, figure_of, save_figure
from jplo._files.writing import check_destination
from jplo._foundations.metrics import RECOVERY_ERROR
from jplo._plots.labels import at_each_point, values_in
from jplo._runs.store import load_run
from jplo._sweeps.boundary import Boundary
from jplo._sweeps.result import SweepResult, check_tolerance

FIGURE_NAME = "figure.png"
_OF_SEVERAL = "comparison.png"


def add_options(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a run's folder, finished or not")
    add("more", type=Path, nargs="*", metavar="DIR", help="others, to draw in the same figure")
    add(
        "--out",
        "-o",
        type=Path,
        metavar="FILE",
        help=f"a .png, .pdf or .svg (default: DIR/{FIGURE_NAME}, or for several {_OF_SEVERAL})",
    )
    add(
        "--format",
        choices=[s[1:] for s in FIGURE_SUFFIXES],
        default="png",
        help="of the default file",
    )
    add("--method", action="append", metavar="LABEL", help="plot only this one; may be repeated")
    kind = parser.add_mutually_exclusive_group().add_argument
    kind("--boundary", action="store_true", help="plot m at 50%% and 90%% success against k")
    kind("--cost", action="store_true", help="plot each cell's success against its mean time")
    add(
        "--tolerance",
        type=float,
        metavar="ERROR",
        help=f"plot success, as an error below this (default: {RECOVERY_ERROR:g})",
    )
    add("--against", metavar="AXIS", help="draw curves against this axis, or m/d")
    add("--metric", metavar="NAME", help="draw the mean of this stored metric")
    add("--title", help="shown as typed")


def _plots_of(
    results: Sequence[SweepResult], against: str | None, metric: str | None, tolerance: float | None
) -> Sequence[Callable[..., Any]]:
    """Heat maps if m and k vary, or only two further axes; else curves, under noise of accuracy.

    With a `tolerance` they show success, whatever the noise.
    """
    names = dict.fromkeys(name for result in results for name in result.axes)
    values = {name: {value for one in results for value in values_in(one, name)} for name in names}
    varied, maps = [name for name in names if len(values[name]) > 1], []
    heat_map = partial(plots.heat_map, metric=metric, tolerance=tolerance)
    if varied[:2] == ["m", "k"]:
        layers = [one for result in results for one in at_each_point(result)]
        maps = [partial(heat_map, one, snr_db=snr) for one in layers for snr in one.snr_db]
    elif len(varied) == 2 and all(set(varied) <= set(result.over) for result in results):
        maps = [partial(heat_map, result, x=varied[0], y=varied[1]) for result in results]
    if maps and against is None:
        return maps
    if metric is not None:
        return [partial(plots.metric_curves, results, metric, against=against)]
    success = partial(
        plots.success_curves, results, against=against, tolerance=tolerance or RECOVERY_ERROR
    )
    if tolerance is not None or min(values["snr_db"]) == math.inf or against == "seconds":
        return [success]
    shows_both = max(values["snr_db"]) >= 50 and bool({"m", "k"} & set(varied))
    return [partial(plots.accuracy_curves, results, against=against), *[success] * shows_both]


def draw_run(
    results: Sequence[SweepResult],
    path: Path,
    boundaries: Sequence[Boundary],
    title: str | None = None,
    against: str | None = None,
    metric: str | None = None,
    tolerance: float | None = None,
) -> None:
    """Draw the boundaries if there are any, else the trials, and say where."""
    if boundaries:
        over = [name for result in results for name in result.over if len(result.k) == 1]
        draws: Any = [
            partial(plots.boundary_curves, boundaries, against=against or [*over, "k"][0])
        ]
    else:
        draws = _plots_of(results, against, metric, tolerance)
    save_figure(figure_of(draws), path, title)
    say(f"Figure: {path}")


def run(options: argparse.Namespace) -> int:
    """Redraw stored runs."""
    folders = list(dict.fromkeys([options.folder, *options.more]))
    stored = [result for folder in folders for result in load_run(folder).values()]
    usual = options.folder / (_OF_SEVERAL if options.more else FIGURE_NAME)
    path = options.out or usual.with_suffix(f".{options.format}")
    check_destination(path, FIGURE_SUFFIXES, [])
    labels = dict.fromkeys(result.method for result in stored)
    for label in options.method or ():
        if label not in labels:
            raise ValueError(f"There is no method {label!r}. The run holds: {', '.join(labels)}.")
    chosen = (one for label in options.method or labels for one in stored if one.method == label)
    if not (results := [result for result in chosen if result.finished.any()]):
        raise ValueError(f"{', '.join(map(str, folders))} holds no finished trial yet.")
    check_tolerance(tolerance := RECOVERY_ERROR if options.tolerance is None else options.tolerance)
    boundaries = [Boundary.from_result(r, tolerance=tolerance) for r in results if options.boundary]
    against = "seconds" if options.cost else options.against
    draw_run(results, path, boundaries, options.title, against, options.metric, options.tolerance)
    return 0
