"""A table that is one diffraction pattern, with no A whose shape would tell data from margins."""

import numpy as np

from jplo._files.text.columns import Choice, in_words
from jplo._files.text.table import Table

_LEAST_LABELS = 4
_ROUNDING = 0.1
"""In steps. Labels are often printed with few digits."""


def _is_axis(labels: np.ndarray) -> bool:
    """Whether they go in even steps: up, down, or round as an FFT's frequencies do."""
    if len(labels) < _LEAST_LABELS or not np.isfinite(labels).all():
        return False
    steps = (np.diff(np.roll(way, -way.argmin())) for way in (labels, -labels))
    return any(np.ptp(one) < _ROUNDING * one.min() for one in steps)


def below_axis(table: Table) -> Table:
    """The same, with its first row as a header if that labels the columns."""
    labels = table.body.values[0, table.body.has_numbers].real
    if table.headers or table.skipped or not _is_axis(labels[1:]):
        return table
    note = f"line {table.body.line_of(0)} (the labels of an axis)"
    return table._replace(skipped=1, passed_over=[*table.passed_over, note])


def beside_axis(table: Table, choice: Choice) -> Choice:
    """The same, without its first column if that labels the rows."""
    if not _is_axis(table.series(choice.columns[0])):
        return choice
    note = f"{in_words(table, choice.columns[:1])} as the labels of an axis"
    return Choice(choice.columns[1:], (*choice.passed_over, note))


def doubts_of_margins(table: Table) -> tuple[str, ...]:
    """Empty columns and rows may be pixels. Without them, every frequency would be wrong."""
    body, numeric = table.body, np.flatnonzero(table.body.has_numbers)
    outer = [*range(numeric[0]), *range(numeric[-1] + 1, len(body.has_numbers))]
    columns = [column for column in outer if column not in body.faults]
    places = [in_words(table, columns)] if columns else []
    places += [f"line {b.line}" for b in body.blanks if b.has_cells and b not in table.blanks][:1]
    return tuple(
        f"the empty {place} was left out. If it holds pixels that were not measured, fill it with "
        "zeros, and give them zero weight with --weights."
        for place in places
    )
