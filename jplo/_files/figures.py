"""Whole figures for the command line, drawn without pyplot and so without a display."""

import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jplo._foundations.atomic import atomic_file
from jplo._foundations.extras import import_extra
from jplo._plots.axes import notes_of_emptiness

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


def figure_of(draws: Sequence[Callable[..., Any]]) -> Any:
    """A figure with a panel for each function, which takes its axes as `ax`."""
    figure, axes = panels(len(draws))
    for draw, ax in zip(draws, axes, strict=True):
        draw(ax=ax)
    return figure
