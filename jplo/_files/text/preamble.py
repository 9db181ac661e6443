"""Where a table's data begin, and what stands above them."""

import collections
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jplo._files.text.dialect import Dialect
from jplo._files.text.lines import Line
from jplo._files.text.spelling import is_missing, parse_number

_PROFILED_ROWS, _SEARCHED_ROWS = 30, 25
_EDGE_COLUMNS = 24
"""At each end. They tell a row's kind as well as all would."""
_LIKE_A_NUMBER = re.compile(r"[\W_]*\d[\d\Weij]*", re.IGNORECASE)
"""In a spelling that may be wrong, such as (1.5) or 1.5-."""


class Preamble(NamedTuple):
    """The lines above the data."""

    last_line: int
    """Its number, or 0."""
    width: int
    """Of the data."""
    headers: list[list[str]]
    """Each row of names. The last is the fullest, or else the highest."""
    has_row_names: bool
    """Whether the header leaves out the first column, as R does."""
    passed_over: list[str]
    counting_row: list[str] | None
    """The first row of data, if it reads 0, 1, 2… or 1, 2, 3…, as a header might."""


def _counts_up(cells: Sequence[str]) -> bool:
    first = cells[0] if cells else ""
    return first in ("0", "1") and all(c == str(n) for n, c in enumerate(cells, int(first)))


def _with_edges_alone(row: list[str]) -> list[str]:
    row[_EDGE_COLUMNS:-_EDGE_COLUMNS] = [""] * (len(row) - 2 * _EDGE_COLUMNS)
    return row


class _Rows:
    """The lines' cells, split when they are asked for: all at once would outweigh a wide table."""

    def __init__(self, lines: Sequence[Line], dialect: Dialect) -> None:
        self._lines, self._dialect = lines, dialect

    def __len__(self) -> int:
        return len(self._lines)

    def __iter__(self) -> Iterator[list[str]]:
        return (self._dialect.split(text) for _, text in self._lines)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return _Rows(self._lines[index], self._dialect)
        return self._dialect.split(self._lines[index].text)


class _Shape:
    """What the last of the first lines show of the data: their width, and where numbers stand."""

    def __init__(self, rows: _Rows, dialect: Dialect) -> None:
        self.dialect, last = dialect, rows[len(rows) // 2 :][-_PROFILED_ROWS:]
        last = list(map(_with_edges_alone, last))
        self._has_unit = any(re.fullmatch(r".*[\d+-]i", cell) for row in last for cell in row)
        last = [row for row in last if any(map(self.is_number, row[-_EDGE_COLUMNS:]))] or last
        lengths = collections.Counter(map(len, last))
        self.width = max(lengths, key=lambda length: (lengths[length], length))
        edges = sorted({*range(self.width)[:_EDGE_COLUMNS], *range(self.width)[-_EDGE_COLUMNS:]})
        full = [row for row in last if len(row) == self.width]
        self.numeric = [
            c for c in edges if 2 * sum(self.is_number(r[c]) for r in full) >= len(full)
        ]
        self.numeric = self.numeric or [c for c in edges if any(self.is_number(r[c]) for r in full)]

    def is_number(self, cell: str) -> bool:
        """A lone I is a header, unless the data are complex."""
        is_name = cell.lower() == "i" and not self._has_unit
        return not is_name and parse_number(cell, self.dialect.decimal or ".") is not None

    def _cells(self, row: list[str]) -> list[str]:
        return [row[column] for column in self.numeric if column < len(row)]

    def is_numbered_header(self, row: list[str]) -> bool:
        """Such as ,0,1,2 or 0,1,2,b: it counts up, and could not be a whole row of data."""
        numbers = [cell for cell in row if cell.isdigit()]
        others = [cell for cell in row if not cell.isdigit()]
        is_whole = len(row) >= self.width and all(map(self.is_number, self._cells(row)))
        is_plain = len(row) >= self.width - 1 and not any(map(self.is_number, others))
        return not is_whole and is_plain and _counts_up(numbers)

    def is_clean(self, row: list[str]) -> bool:
        """Whether it has a number or a gap wherever the data have numbers."""
        cells = self._cells(row)
        is_title = self.dialect.delimiter is None and len(row) > self.width == 1
        if is_title or len(cells) < len(self.numeric) or self.is_numbered_header(row):
            return False
        values = [cell for cell in cells if self.is_number(cell)]
        is_units = self.width > 1 and set(row) - {""} == {"-"}
        if not values and (is_units or any(not is_missing(cell) for cell in row)):
            return False
        return len(values) + sum(map(is_missing, cells)) == len(cells)

    def is_faulty_data(self, row: list[str]) -> bool:
        """Whether it holds values rather than a title or names, though it is not clean."""
        filled = [cell for cell in row if cell]
        if self.is_numbered_header(row):
            return False
        if filled and all(map(self.is_number, filled)):
            return True
        are_numbers = [bool(_LIKE_A_NUMBER.fullmatch(cell)) for cell in self._cells(row)]
        surplus = 2 * sum(are_numbers) - len(are_numbers)
        is_title = len(filled) == 1 < self.width
        is_mostly = surplus > 0 or surplus == 0 and any(are_numbers[:1])
        return len(row) == self.width and is_mostly and not is_title

    def is_names(self, row: list[str]) -> bool:
        """Whether it is as wide as the data, and has words wherever they have numbers."""
        cells = self._cells(row)
        is_wordy = not any(self.is_number(cell) or is_missing(cell) for cell in cells)
        return len(row) == self.width and is_wordy


def _first_row(rows: _Rows, shape: _Shape) -> int:
    # Settings such as "Gain,2" look like labelled data, until a header follows.
    start, head = 0, rows[: min(_SEARCHED_ROWS, len(rows) // 2)]
    for index, row in enumerate(head if shape.numeric and shape.numeric[0] else ()):
        if shape.is_names(row) and row not in head[:index]:
            start = index
    first = next((i for i in range(start, len(rows)) if shape.is_clean(rows[i])), None)
    if first is None:
        first = next((i for i, row in enumerate(rows) if shape.is_faulty_data(row)), None)
    if first is None or not shape.numeric:
        raise ValueError("it holds no row of numbers")
    while first and shape.is_faulty_data(rows[first - 1]):
        first -= 1
    return first


def _names_in_comment(comments: Sequence[Line], before: int, shape: _Shape) -> list[list[str]]:
    """`numpy.savetxt` writes its header as a comment."""
    for text in [text for number, text in comments if number < before][-1:]:
        text = text.lstrip().lstrip("#%/")
        for names in shape.dialect.split(text), re.split(r"\s*,\s*", text.strip()), text.split():
            if len(names) == shape.width and not all(map(shape.is_number, names)):
                return [names]
    return []


def preamble_of(lines: Sequence[Line], comments: Sequence[Line], dialect: Dialect) -> Preamble:
    """From the first lines that are not blank, with the comments apart."""
    rows = _Rows(lines, dialect)
    shape = _Shape(rows, dialect)
    first = _first_row(rows, shape)
    above, width = list(rows[:first]), shape.width
    if above and len(above[-1]) > width and len(above[-1]) in map(len, rows[first:]):
        width = len(above[-1])  # Most rows leave out their last cells.
    needed = max((c + 1 for c, cell in enumerate(rows[first]) if cell), default=width)
    named = max((c + 1 for c, cell in enumerate(above[-1]) if cell), default=0) if above else 0
    has_row_names = bool(above) and len(above[-1]) == width - 1 and named == needed - 1 > 0
    headers = [["", *above[-1]]] if has_row_names else []
    for row in [] if has_row_names else reversed(above):
        if len(row) < min(needed, width) or any(row[width:]):
            break
        headers.append((row + [""] * width)[:width])
        if any(map(shape.is_number, row)) and len(headers) > 1:
            headers.pop()
            break

    notes = [f"line {n} ({_short(text)})" for n, text in lines[: first - len(headers)]]
    notes += [f"line {n} (a header)" for n, _ in lines[first - len(headers) : first]]
    # A title may be padded to the full width, and a row of units filled with dashes.
    headers.sort(key=lambda row: sum(bool(cell.strip("-")) for cell in row))
    headers = headers or _names_in_comment(comments, lines[first].number, shape)
    numbers = [
        cell for cell in rows[first] if cell and (cell[0].isdigit() or shape.is_number(cell))
    ]
    could_be_header = not headers and _counts_up(numbers) and numbers != ["1"]
    return Preamble(
        last_line=lines[first - 1].number if first else 0,
        width=width,
        headers=headers,
        has_row_names=has_row_names,
        passed_over=notes,
        counting_row=(rows[first] + [""] * width)[:width] if could_be_header else None,
    )


def _short(text: str) -> str:
    return repr(text.strip()[:30] + "…" * (len(text.strip()) > 30))
