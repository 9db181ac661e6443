"""How a table separates its cells and writes its numbers. It guesses nothing silently."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from jplo._files.text.lines import Line
from jplo._files.text.spelling import COULD_BE_GROUPED, parse_number

_SHOWN = 1000
"""Characters of a line that are enough to tell."""
_SPACED_COMPLEX = re.compile(r"(?<=[\d.])\s+([+-])\s+(?=[\d.,e+-]+\s*\*?(?:im|[ij]))", re.I)
_REAL = r"\s*([+-]?(?:[\d.]+(?:[ed][+-]?\d+)?|nan|inf))\s*"
_PAIR = re.compile(rf"\({_REAL},{_REAL}\)", re.I)
_ONE_COMMA_NUMBER = re.compile(
    r"[+-]?\d+(,\d+)?(e[+-]?\d+)?([+-]\d+(,\d+)?(e[+-]?\d+)?[ij])?", re.I
)
_ASK_FOR_MARK = "Say which with --decimal comma or --decimal point."


class Dialect(NamedTuple):
    """The delimiter is None for white space, and the decimal mark while no cell has one."""

    delimiter: str | None
    decimal: str | None
    has_pairs: bool
    """Whether complex numbers are written as (re,im), as by Octave, Fortran and C++."""

    def joined(self, text: str) -> str:
        """`text` with those pairs as Python writes them."""
        return _PAIR.sub(r"(\1+\2j)", text) if self.has_pairs else text

    def split(self, text: str) -> list[str]:
        """The cells of a tidy line."""
        text, delimiter = self.joined(text), self.delimiter
        if delimiter is None:
            text, delimiter = (
                " ".join(_SPACED_COMPLEX.sub(r"\1", text).strip(" \t[];").split()),
                " ",
            )
        if '"' not in text:
            return [cell.strip() for cell in text.split(delimiter)]
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]

    def with_decimal_of(self, lines: Sequence[Line]) -> "Dialect":
        """With the mark that some cell proves. Cells such as 1,234 prove none."""
        doubtful, has_point = None, False
        for number, text in reversed(lines):  # From the end, where there are no titles.
            for cell in self.split(text[:_SHOWN])[: -1 if len(text) > _SHOWN else None]:
                if "." not in cell and "," not in cell:
                    continue
                marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
                if len(marks) == 1:
                    return self._replace(decimal=marks[0])
                # Without semicolons around it, 1.234 is what it seems.
                if COULD_BE_GROUPED.fullmatch(cell) and ("," in cell or self.delimiter == ";"):
                    doubtful = number, cell
                has_point |= bool(marks)
        if doubtful:
            raise ValueError(
                f"line {doubtful[0]}: {doubtful[1]!r} has a decimal mark, or a thousands "
                f"separator. {_ASK_FOR_MARK}"
            )
        return self._replace(decimal="." if has_point else None)


def _is_decimal_column(lines: Sequence[Line]) -> bool:
    """Whether lines such as 12,5 are one column with decimal commas, rather than two columns."""
    data = [Line(n, text.strip()) for n, text in lines if re.match(r"\s*[+-]?\d", text)]
    data = [line for line in data if not re.search(r"[^\W\d]{3}", line.text)]
    if not data or not all(_ONE_COMMA_NUMBER.fullmatch(text) for _, text in data):
        return False
    halves = [text.split(",", 1) for _, text in data if "," in text]
    if len(halves) < len(data) or any(re.match(r"0\d|.*[ij]$", after) for _, after in halves):
        return True
    wholes = [int(before) for before, _ in halves]
    if len(wholes) > 4 and wholes[0] in (0, 1) and wholes == [*range(wholes[0], wholes[-1] + 1)]:
        return False  # An index, and counts.
    if any(re.match(r"\d{8}", after) for _, after in halves):
        return True
    above = [text for number, text in lines if number < data[0].number]
    if above and above[-1].count(",") == 1:
        return False
    if above and "," not in above[-1] and (len(above) > 1 or len(above[-1].split()) == 1):
        return True  # One name, for one column.
    raise ValueError(
        f"line {data[0].number}: {data[0].text!r} is one number with a decimal comma, or two. "
        + _ASK_FOR_MARK
    )


def _delimiter(lines: Sequence[Line], decimal: str | None) -> str | None:
    texts = [text for _, text in lines]
    texts = [text for text in texts if not re.search(r"[a-z]{4}", text, re.I)] or texts
    if len(texts) < len(lines) / 2:  # Most rows have a label.
        texts = [text for _, text in lines]
    bare = [re.sub(r'"[^"]*"', "0", text).strip(" ") for text in texts[-200:]]
    for candidate in ";\t|":
        if sum(candidate in text.strip() for text in bare) > len(bare) / 2:
            return candidate
    if decimal == "," or sum("," in text for text in bare) <= len(bare) / 2:
        return None
    is_spaced = [bool(re.search(r"\d,\d\S* +[+-]?\d", text)) and "." not in text for text in bare]
    if decimal is None and (sum(is_spaced) > len(bare) / 2 or _is_decimal_column(lines)):
        return None
    return ","


def dialect_of(lines: Sequence[Line], decimal: str | None) -> Dialect:
    """From the first lines that are neither blank nor comments. `decimal` is the user's."""
    last = [text[:_SHOWN] for _, text in lines[len(lines) // 2 :]]
    # Accountants write (1,5) for −1.5, but not in every line.
    has_pairs = decimal != "," and all(_PAIR.search(text) and ";" not in text for text in last)
    dialect = Dialect(None, decimal, has_pairs)
    shown = [Line(number, dialect.joined(text[:_SHOWN])) for number, text in lines]
    dialect = dialect._replace(delimiter=_delimiter(shown, decimal))
    return dialect if decimal else dialect.with_decimal_of(lines)
