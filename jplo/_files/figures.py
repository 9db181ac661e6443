"""Whole figures for the command line, drawn without pyplot and so without a display."""

import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jplo._files.writing import check_destination
from jplo._foundations.atomic import output_file
from jplo._foundations.extras import import_extra
from jplo._plots.axes import OWN_FIGURE, notes_of_emptiness

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def save_figure(figure: Any, path: Path, title: str | None = None) -> None:
    """Write it atomically, with text that stays text in PDF and SVG."""
    for note in notes_of_emptiness(figure):
        warnings.warn(f"{path}: {note}", stacklevel=2)
    if title:
        figure.suptitle(title, parse_math=False, usetex=False)
    settings = {"pdf.fonttype": 42, "svg.fonttype": "none"}
    with import_extra("matplotlib", "plot").rc_context(settings), output_file(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=150)


def figure_of(draws: Sequence[Callable[..., Any]]) -> Any:
    """A figure with a panel for each function, which takes its axes as `ax`."""
    rows, columns = math.ceil(len(draws) / 3), min(len(draws), 3)
    figure = import_extra("matplotlib.figure", "plot").Figure(
        figsize=(5.2 * columns, 3.8 * rows), layout="constrained"
    )
    figure.set_gid(OWN_FIGURE)
    for number, draw in enumerate(draws, 1):
        draw(ax=figure.add_subplot(rows, columns, number))
    return figure


def check_figure(path: Path | None, inputs: list[Path]) -> None:
    """Refuse, before any work, a figure that cannot be drawn or written."""
    if path:
        check_destination(path, FIGURE_SUFFIXES, inputs)
        import_extra("matplotlib.figure", "plot")
