"""`jplo plot`."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jplo import plots
from jplo._cli.terminal import say
from jplo._files.figures import FIGURE_SUFFIXES, figure_of, save_figure
from jplo._files.writing import check_destination
from jplo._foundations.metrics import RECOVERY_ERROR
from jplo._runs.store import load_run
from jplo._sweeps.boundary import Boundary
from jplo._sweeps.result import SweepResult, check_tolerance

FIGURE_NAME = "figure.png"


def add_options(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a run's folder, finished or not")
    add(
        "--out",
        "-o",
        type=Path,
        metavar="FILE",
        help=f"a .png, .pdf or .svg (default: DIR/{FIGURE_NAME})",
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
    add("--title", help="shown as typed")


def _plots_of(results: Sequence[SweepResult], tolerance: float | None) -> list[Callable[..., Any]]:
    """Heat maps if m and k both vary; else curves, of accuracy where there is noise.

    With a `tolerance` they show success, whatever the noise.
    """
    m, k, snrs = (
        np.unique(np.concatenate([getattr(r, n) for r in results])) for n in ("m", "k", "snr_db")
    )
    if len(m) > 1 and len(k) > 1:
        return [
            partial(plots.heat_map, r, snr_db=snr, tolerance=tolerance)
            for r in results
            for snr in r.snr_db
        ]
    success = partial(plots.success_curves, results, tolerance=tolerance or RECOVERY_ERROR)
    if tolerance is not None or np.isinf(snrs).all():
        return [success]
    shows_both = snrs.max() >= 50 and len(m) * len(k) > 1
    return [partial(plots.accuracy_curves, results), *[success] * int(shows_both)]


def draw_run(
    results: Sequence[SweepResult],
    path: Path,
    boundaries: Sequence[Boundary],
    title: str | None = None,
    by_cost: bool = False,
    tolerance: float | None = None,
) -> None:
    """Draw the boundaries if there are any, else the trials, and say where."""
    draws = (
        [partial(plots.boundary_curves, boundaries)]
        if boundaries
        else _plots_of(results, tolerance)
    )
    if by_cost:
        draws = [
            partial(
                plots.success_curves,
                results,
                against="seconds",
                tolerance=tolerance or RECOVERY_ERROR,
            )
        ]
    save_figure(figure_of(draws), path, title)
    say(f"Figure: {path}")


def run(options: argparse.Namespace) -> int:
    """Redraw a stored run."""
    stored = load_run(options.folder)
    path = options.out or (options.folder / FIGURE_NAME).with_suffix(f".{options.format}")
    check_destination(path, FIGURE_SUFFIXES, [])
    for label in options.method or ():
        if label not in stored:
            raise ValueError(f"There is no method {label!r}. The run holds: {', '.join(stored)}.")
    results = [stored[label] for label in options.method or stored if stored[label].finished.any()]
    if not results:
        raise ValueError(f"{options.folder} holds no finished trial yet.")
    check_tolerance(tolerance := RECOVERY_ERROR if options.tolerance is None else options.tolerance)
    boundaries = [Boundary.from_result(r, tolerance=tolerance) for r in results if options.boundary]
    draw_run(results, path, boundaries, options.title, options.cost, options.tolerance)
    return 0
