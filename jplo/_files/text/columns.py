"""Which columns of a table are meant: by name, by number, or all that hold data."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jplo._files.text.table import Table

_INDEX_NAME = re.compile(
    r"\W*(id|index|idx|level_\d|row|rownames|rn|#|no|nr|num|number|pixel|channel|sample|"
    r"measurement|frame|time|timestamp)(\W*[(\[].*|[\W_]*(id|index|no|number|s|ms))?\W*",
    re.IGNORECASE,
)
_DEVIATION_NAME = re.compile(
    r"(.*[\W_])?(sig|sigma|σ|sd|std|stdd?ev|stderr|err|errors?|unc|uncertainty|esd)([\W_].*)?|"
    r"(sig|sigma|σ|d|delta|Δ)[\W_]*(i|y|counts)\W*",
    re.IGNORECASE,
)
_UNNAMED = re.compile(r"(unnamed\W* ?_?|\.\.\.)\d[.\d]*", re.IGNORECASE)
_LEAST_RAMP, _LEAST_RISE = 4, 10
"""Rows from which even steps, and any steady rise, are no accident."""


class Choice(NamedTuple):
    """Columns counted from 0, and what to tell the user about them."""

    columns: list[int]
    passed_over: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def name_of(table: Table, column: int) -> str:
    """Its header, or nothing."""
    return table.headers[-1][column] if table.headers else ""


def in_words(table: Table, columns: Sequence[int]) -> str:
    """As the file counts them, from 1."""
    runs = np.split(np.add(columns, 1), np.flatnonzero(np.diff(columns) != 1) + 1)
    numbers = [f"{run[0]}:{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    names = " to ".join(dict.fromkeys(name_of(table, c) for c in (columns[0], columns[-1])))
    shown = ", ".join(numbers[:6] + ["…"] * (len(numbers) > 6))
    is_named = all(name_of(table, c) for c in (columns[0], columns[-1]))
    return f"column{'s' * (len(columns) > 1)} {shown}" + f" ({names})" * is_named


def _steps(series: np.ndarray) -> np.ndarray:
    """From each row to the next, across any gaps."""
    rows = np.flatnonzero(~np.isnan(series))
    return np.diff(series[rows]) / np.diff(rows)


def rises(series: np.ndarray) -> bool:
    """Whether it rises in every row, as times do."""
    steps = _steps(series)
    return len(steps) + 1 >= _LEAST_RISE and bool((steps > 0).all())


def is_ramp(series: np.ndarray) -> bool:
    """Whether it rises in even steps."""
    steps = _steps(series)
    return len(steps) + 1 >= _LEAST_RAMP and bool(np.ptp(steps) < 1e-3 * steps.min())


def is_whole(series: np.ndarray) -> bool:
    """Whether it has no fractions."""
    return not (np.modf(series)[0] ** 2 > 0).any()


def _unnamed_levels(table: Table) -> int:
    """How many first columns lack a header where most have one, as the levels of an index do."""
    names = table.headers[-1] if table.headers else []
    count = next((column for column, name in enumerate(names) if name), 0)
    return count if count == 1 or 2 * count < len(names) else 0


def _is_index(table: Table, column: int) -> bool:
    """Whether its header and its values together leave no doubt."""
    if not table.headers:
        return False
    series, name = table.series(column), name_of(table, column)
    if name and _UNNAMED.fullmatch(name):
        return is_whole(series)
    if name and not _INDEX_NAME.fullmatch(name):
        return False
    counts = series[0] in (0, 1) and (_steps(series) == 1).all()
    tells_rows_apart = is_whole(series) and len(np.unique(series)) == len(series)
    if name:
        is_shuffled = tells_rows_apart and is_ramp(np.sort(series))
        return counts or is_shuffled or is_ramp(series) or rises(series)
    if column == 0 and table.has_row_names:
        return tells_rows_apart
    return counts or column < _unnamed_levels(table)


def with_data(table: Table, has_index: bool | None) -> Choice:
    """All but labels, remarks, empty margins and an index. `has_index` is the user's word."""
    body, notes = table.body, []
    numeric = np.flatnonzero(body.has_numbers)
    labels = [c for c in sorted(body.faults) if c < len(body.has_numbers) and c not in numeric]
    columns = sorted(set(range(numeric[0], numeric[-1] + 1)) - set(labels))
    empty = [c for c in range(numeric[-1] + 1, len(body.has_numbers)) if c not in labels]
    levels = max(_unnamed_levels(table), 1)
    indices = [c for c in columns if (c < levels or name_of(table, c)) and _is_index(table, c)]
    indices = [] if has_index is False else sorted({*indices, *[0] * bool(has_index)} & {*columns})
    indices = indices[: len(columns) - 1]
    empty = [c for c in empty if name_of(table, c)]
    for found, why in (labels, "of words"), (indices, "as an index"), (empty, "with no values"):
        notes += [f"{in_words(table, found)} {why}"] if found else []
    doubts = [
        f"line {line} has {cell[:40]!r} for an index, and was read as a measurement. If it is a "
        "summary, begin it with #."
        for line, cell in (body.faults[c] for c in indices if c in body.faults)
        if line > body.line_of(0)
    ]
    return Choice([c for c in columns if c not in indices], tuple(notes), tuple(doubts))


def deviations_among(table: Table, columns: Sequence[int]) -> list[int]:
    """Those whose headers say that they hold the errors of the others."""
    found = [column for column in columns if _DEVIATION_NAME.fullmatch(name_of(table, column))]
    return found if len(found) < len(columns) else []


def by_name(table: Table, name: str) -> list[int]:
    """Those with this header; or else with this header in another case."""
    for spelt in str, str.lower:
        for header in table.headers:
            if found := [c for c, own in enumerate(header) if spelt(own) == spelt(name)]:
                return found
    return []


def numberings(table: Table) -> list[list[int]]:
    """The columns that 1, 2, 3… stand for: as release 0.1.0 counted them, and as the file does.

    The first leaves out labels, an empty margin, and an index under an empty header.
    """
    body, every = table.body, list(range(len(table.body.has_numbers)))
    labels = {c for c, fault in body.faults.items() if fault.cell[0].isalpha()}
    kept = [c for c in every if body.has_numbers[c] or c not in labels]
    while not body.has_numbers[kept[0]] and kept[0] not in body.faults:
        kept.pop(0)
    is_unnamed = table.headers and not table.has_row_names and not table.headers[0][0]
    kept = (
        kept[1:] if is_unnamed and kept[0] == 0 and len(kept) > 1 and _is_index(table, 0) else kept
    )
    return [every] if kept == every else [kept, every]


def selected(table: Table, selector: str, numbering: list[int]) -> list[int]:
    """By header; or as a range, of numbers from 1 or of headers. Empty if there are none such."""
    if named := by_name(table, selector):
        return named
    match = re.fullmatch(r"(\d+)(?::(\d+))?", selector)
    first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
    if first:
        return numbering[first - 1 : last] if first <= last <= len(numbering) else []
    ends = [by_name(table, name) for name in selector.split(":") if name]
    return list(range(ends[0][0], ends[1][-1] + 1)) if len(ends) == 2 and all(ends) else []
