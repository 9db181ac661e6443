"""A table's numbers. NumPy reads them, and only the lines that it refuses are read cell by cell."""

import bisect
import functools
import math
import warnings
from typing import NamedTuple

import numpy as np

from jplo._files.budget import Budget
from jplo._files.text.dialect import Dialect
from jplo._files.text.lines import Line, is_blank, is_comment, tidy
from jplo._files.text.spelling import is_missing, parse_number

_FEW_LINES = 4
_SWAP_MARKS = str.maketrans(",.", ".,")


class Fault(NamedTuple):
    """A column's first cell that holds a word. It matters only if the column is used."""

    line: int
    cell: str

    def in_words(self, column: int) -> str:
        """For an error message."""
        return (
            f"line {self.line}, column {column + 1}: {self.cell[:40]!r} is not a number. Leave a "
            "missing value empty, and give it zero weight"
        )


class Blank(NamedTuple):
    """An empty line: a spacer, or a row whose values are all missing."""

    row: int
    """How many rows stand above it."""
    line: int
    has_cells: bool


class Body:
    """The rows so far. A cell with no number is NaN."""

    def __init__(self, dialect: Dialect, width: int, budget: Budget) -> None:
        self._dialect, self._budget = dialect, budget
        self.values = np.empty((0, width))
        self.has_numbers = np.zeros(width, bool)
        self.faults: dict[int, Fault] = {}
        self._runs: list[tuple[int, int]] = []
        """The first row of each run of rows on consecutive lines, and its line."""
        self.blanks: list[Blank] = []
        self.footer: list[Line] = []
        """Lines of words, below which no data may follow."""

    def line_of(self, row: int) -> int:
        """Where in the file a row stands."""
        first, line = self._runs[bisect.bisect(self._runs, (row, math.inf)) - 1]
        return line + row - first

    def add(self, first: int, text: str) -> None:
        """Whole lines, of which the first has this number."""
        lines = text.split("\n")
        marks = '."' if self._dialect.delimiter == "," else ".,"
        if self._dialect.decimal is None and any(mark in text for mark in marks):
            marked = [Line(*pair) for pair in enumerate(lines, first) if not is_comment(pair[1])]
            self._dialect = self._dialect.with_decimal_of(marked)
        self._add_lines(first, lines)

    def _add_lines(self, first: int, lines: list[str]) -> None:
        if (rows := self._by_numpy(lines)) is not None:
            self._append(rows, first)
        elif len(lines) > _FEW_LINES:
            self._add_lines(first, lines[: len(lines) // 2])
            self._add_lines(first + len(lines) // 2, lines[len(lines) // 2 :])
        else:
            for number, text in enumerate(lines, first):
                self._add_by_cells(Line(number, tidy(text)))

    def _append(self, rows: np.ndarray, line: int) -> None:
        if self.footer:
            number, text = self.footer[0]
            raise ValueError(f"line {number}: {text[:40]!r} stands among the rows, with no number")
        if rows.dtype.kind == "c" != self.values.dtype.kind:
            self._budget.claim("its numbers", 2 * self.values.nbytes)
            self.values = self.values.astype(complex)
        self._budget.claim("its numbers", rows.size * self.values.itemsize)
        if not self._runs or self.line_of(len(self.values)) != line:
            self._runs.append((len(self.values), line))
        # In place, so that the table is never held twice.
        self.values.resize((len(self.values) + len(rows), rows.shape[1]), refcheck=False)
        self.values[-len(rows) :] = rows

    def _no_number(self, column: int, cell: str) -> float:
        """NumPy's converter for a column of labels. Anything new in it needs a closer look."""
        cell = cell.strip()
        is_known = is_missing(cell) or column in self.faults and cell.isascii()
        if not is_known or is_comment(cell) or any(parse_number(cell, m) is not None for m in ".,"):
            raise ValueError(cell)
        return np.nan

    def _by_numpy(self, lines: list[str]) -> np.ndarray | None:
        dialect, dtype = self._dialect, self.values.dtype
        if not self.has_numbers.any() or dialect.decimal == dialect.delimiter == ",":
            return None
        spelt = map(dialect.joined, lines) if dialect.has_pairs else iter(lines)
        if dialect.decimal == ",":
            spelt = (line.translate(_SWAP_MARKS) for line in spelt)
        if dtype.kind == "c":
            spelt = (line.replace("i", "j") for line in spelt)
        labels = np.flatnonzero(~self.has_numbers).tolist()
        try:
            with warnings.catch_warnings(action="ignore"):
                rows = np.loadtxt(
                    spelt,
                    dtype,
                    comments=None,
                    delimiter=dialect.delimiter,
                    converters={c: functools.partial(self._no_number, c) for c in labels} or None,
                    quotechar='"',
                    ndmin=2,
                )
        except ValueError:
            return None
        return rows if rows.shape == (len(lines), len(self.has_numbers)) else None

    def _add_by_cells(self, line: Line) -> None:
        width, row = len(self.has_numbers), len(self.values)
        if is_blank(line.text):
            self._budget.claim("its blank lines", 100)
            self.blanks.append(Blank(row, line.number, bool(line.text.strip())))
            return
        if is_comment(line.text):
            return
        cells = self._dialect.split(line.text)
        numbers = [parse_number(cell, self._dialect.decimal or ".") for cell in cells]
        is_number = np.array([number is not None for number in numbers] + [False] * width)
        words = [c for c in np.flatnonzero(~is_number[: len(cells)]) if not is_missing(cells[c])]
        is_short = self.has_numbers[len(cells) :].any()
        is_misplaced = is_short or any(c < width and self.has_numbers[c] for c in words)
        if row and words and is_misplaced and not is_number.any():
            self.footer = [*self.footer[:9], line]
            return
        if is_short or is_number[width:].any() or not row and len(cells) < width and not words:
            raise ValueError(
                f"line {line.number} has {len(cells)} cells ({' '.join(cells)[:40]!r}), but the "
                f"other rows have {width}"
            )
        for column in words:
            self.faults.setdefault(int(column), Fault(line.number, cells[column]))
        self.has_numbers |= is_number[:width]
        padded = [np.nan if number is None else number for number in numbers] + [np.nan] * width
        values = np.array([padded[:width]])
        is_real = values.dtype.kind != "c" or not (values.imag.any() or "j" in line.text)
        self._append(values.real if is_real else values, line.number)
