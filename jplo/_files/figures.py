"""Whole figures for the command line, drawn without pyplot and so without a display."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jplo import plots
from jplo._foundations.atomic import atomic_file
from jplo._foundations.extras import import_extra
from jplo._plots.axes import notes_of_emptiness
from jplo._sweeps.result import SweepResult

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def panels(count: int, most_columns: int = 3) -> tuple[Any, list[Any]]:
    """A figure with `count` axes side by side."""
    columns = min(count, most_columns)
    rows = math.ceil(count / columns)
    figure = import_extra("matplotlib.figure", "plot").Figure(
        figsize=(5.2 * columns, 3.8 * rows), layout="constrained"
    )
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def save_figure(figure: Any, path: Path, title: str | None = None) -> None:
    """Write it atomically, with text that stays text in PDF and SVG."""
    for note in notes_of_emptiness(figure):
        warnings.warn(f"{path}: {note}", stacklevel=2)
    if title:
        figure.suptitle(title, parse_math=False, usetex=False)
    settings = {"pdf.fonttype": 42, "svg.fonttype": "none"}
    with import_extra("matplotlib", "plot").rc_context(settings), atomic_file(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=150)


def run_figure(results: Sequence[SweepResult], tolerance: float | None = None) -> Any:
    """Heat maps if m and k both vary; else curves, of accuracy where there is noise.

    With a `tolerance` it shows success, whatever the noise.
    """
    m, k, snrs = (
        np.unique(np.concatenate([getattr(r, n) for r in results])) for n in ("m", "k", "snr_db")
    )
    if len(m) > 1 and len(k) > 1:
        maps = [(result, snr) for result in results for snr in result.snr_db]
        figure, axes = panels(len(maps))
        for (result, snr), ax in zip(maps, axes, strict=True):
            plots.heat_map(result, ax, snr_db=snr, tolerance=tolerance)
        return figure
    if tolerance is not None:
        figure, (ax,) = panels(1)
        plots.success_curves(results, ax, tolerance=tolerance)
        return figure
    draws: list[Any] = [plots.success_curves] if np.isinf(snrs).all() else [plots.accuracy_curves]
    if np.isfinite(snrs).any() and snrs.max() >= 50 and len(m) * len(k) > 1:
        draws.append(plots.success_curves)
    figure, axes = panels(len(draws))
    for draw, ax in zip(draws, axes, strict=True):
        draw(results, ax)
    return figure
