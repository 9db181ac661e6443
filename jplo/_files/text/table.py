"""A whole table, and the ways in which its rows could be meant."""

import itertools
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from jplo._files.budget import Budget
from jplo._files.text.body import Blank, Body
from jplo._files.text.dialect import dialect_of
from jplo._files.text.lines import Line, blocks_of, is_blank, is_comment, tidy
from jplo._files.text.preamble import Preamble, preamble_of

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 1000, 2**16
_LEAST_FULL_LINES = 4


class Table(NamedTuple):
    """One way to take the rows."""

    body: Body
    headers: list[list[str]]
    has_row_names: bool
    skipped: int
    """1 if the first row of numbers is a header."""
    blanks: list[Blank]
    """The empty lines that count as rows."""
    passed_over: list[str]

    @property
    def height(self) -> int:
        """How many rows there are."""
        return len(self.body.values) - self.skipped + len(self.blanks)

    def series(self, column: int) -> np.ndarray:
        """A column's real values, without the empty lines."""
        return self.body.values[self.skipped :, column].real

    def take(self, columns: list[int], budget: Budget) -> np.ndarray:
        """These columns, with no copy if they are evenly spaced."""
        for column in sorted(self.body.faults.keys() & columns):
            if self.body.faults[column].line != self.body.line_of(0) * self.skipped:
                raise ValueError(self.body.faults[column].in_words(column))
        values, steps = self.body.values[self.skipped :], set(np.diff(columns).tolist()) or {1}
        is_even = len(steps) == 1 and min(steps) > 0
        if self.blanks or not is_even:
            budget.claim("its columns", self.height * len(columns) * values.itemsize)
        values = values[:, slice(columns[0], columns[-1] + 1, *steps) if is_even else columns]
        if self.blanks:
            places = [max(blank.row - self.skipped, 0) for blank in self.blanks]
            values = np.insert(values, places, np.nan, axis=0)
        is_complex = np.iscomplexobj(values) and values.imag.any()
        return values if is_complex else values.real

    def line_of(self, row: int) -> int:
        """Where in the file a row stands."""
        for count, blank in enumerate(self.blanks):
            if row == (place := max(blank.row - self.skipped, 0) + count):
                return blank.line
            if row < place:
                return self.body.line_of(row - count + self.skipped)
        return self.body.line_of(row - len(self.blanks) + self.skipped)


def _sample(blocks: Iterator[Line]) -> tuple[list[Line], list[Line], list[Line]]:
    """Enough of the first lines to show the layout, the comments among them, and their blocks."""
    lines, comments, used, lengths = list[Line](), list[Line](), list[Line](), list[int]()
    for block in blocks:
        used.append(block)
        for number, raw in enumerate(block.text.split("\n"), block.number):
            if is_comment(text := tidy(raw)):
                comments = [*comments[-_SAMPLE_LINES:], Line(number, text)]
            elif not is_blank(text):
                lines.append(Line(number, text))
                lengths.append(len(text))
                is_long = len(lines) >= 2 * _LEAST_FULL_LINES and sum(lengths) > _SAMPLE_CHARACTERS
                is_long = is_long and 2 * min(lengths[len(lines) // 2 :]) > len(text) > 200
                if is_long or len(lines) == _SAMPLE_LINES:
                    return lines, comments, used
        if not lines:
            used.clear()
    return lines, comments, used


def _ways(body: Body, preamble: Preamble, has_header: bool | None) -> Iterator[Table]:
    notes = preamble.passed_over + [f"line {n} (below the data)" for n, _ in body.footer]
    skips, names = [0], preamble.counting_row
    if has_header and not preamble.headers:
        skips, names = [1], names or [""] * preamble.width
    elif names and has_header is None and len(body.values) > 1:
        count, below = body.has_numbers.sum(), body.values[1:1000].real
        is_likely = count > 2 or count == 2 and "0" in names and (below % 1 > 0).any()
        skips = [1, 0] if is_likely else [0, 1]
    with_cells = [blank for blank in body.blanks if blank.has_cells]
    inside = [b for b in body.blanks if b.has_cells or 0 < b.row < len(body.values)]
    first = [b for b in body.blanks if b.row == 0 and not b.has_cells]
    last = [b for b in body.blanks if b.row == len(body.values) and not b.has_cells]
    outer = first + inside + last, inside + last, first + inside
    kept = {len(blanks): sorted(blanks) for blanks in (*outer, inside, with_cells, [])}
    for count, skipped in itertools.product(sorted(kept), skips):
        headers = [names] if skipped and names else preamble.headers
        own = [f"line {body.line_of(0)} (a header)"] if skipped else []
        own += [f"{len(inside) - count} empty line(s)"] * (count < len(inside))
        yield Table(body, headers, preamble.has_row_names, skipped, kept[count], notes + own)


def read_table(
    stream: BinaryIO, budget: Budget, decimal: str | None = None, has_header: bool | None = None
) -> list[Table]:
    """Each way to take the table, the likeliest first. The other arrays' shapes decide."""
    blocks = blocks_of(stream, budget)
    lines, comments, used = _sample(blocks)
    if not lines:
        raise ValueError("it holds no row of numbers")
    dialect = dialect_of(lines, decimal)
    preamble = preamble_of(lines, comments, dialect)
    body = Body(dialect, preamble.width, budget)
    for first, text in itertools.chain(used, blocks):
        above = max(preamble.last_line + 1 - first, 0)
        for rest in text.split("\n", above)[above:]:
            body.add(first + above, rest)
    return list(_ways(body, preamble, has_header))
