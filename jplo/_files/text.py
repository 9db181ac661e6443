"""A table of numbers from CSV or plain text, however it was saved. It guesses nothing silently."""

import codecs
import csv
import itertools
import re
from typing import NamedTuple

import numpy as np

from jplo._files.numbers import COULD_BE_GROUPED, parse_number, tidy

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SPACED_COMPLEX = re.compile(
    r"(?<=[\d.])\s+([+-])\s+(?=[\d.,e+-]+\s*\*?(?:im|[ij]))", re.IGNORECASE
)
_ONE_COMMA_NUMBER = re.compile(
    r"[+-]?\d+(,\d+)?(e[+-]?\d+)?([+-]\d+(,\d+)?(e[+-]?\d+)?[ij])?", re.I
)
_MISSING = re.compile(r"n/?a|null|none|-+|\?|#.*", re.IGNORECASE)
_ASK_FOR_MARK = "Say which with --decimal comma or --decimal point."


class Table(NamedTuple):
    """The numbers, and the columns' names if a header gave them."""

    values: np.ndarray
    names: list[str] | None


class _Row(NamedTuple):
    line: int
    cells: list[str]


def decode(content: bytes) -> str:
    """The text of a file. Digits are the same in all legacy code pages, so any of them serves."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    head = content[:4096]
    if head.count(0) > len(head) / 4:
        content = content.decode(
            "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        ).encode()
    if b"\0" in content[:4096]:
        raise ValueError("it is neither text nor a NumPy, MATLAB or HDF5 file")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _lines(text: str) -> list[tuple[int, str]]:
    lines = enumerate(re.split(r"\r\n|\r|\n", tidy(text).replace("\ufeff", "").rstrip("\x1a")), 1)
    return [
        (number, line)
        for number, line in lines
        if line.strip(' \t,;|"')
        and not line.lstrip().startswith(("# ", "%", "//", "sep="))
        and not re.match(r"\s*#(?!N/A|[A-Z/0]+[!?])", line)  # Those are a spreadsheet's errors.
    ]


def _is_decimal_column(lines: list[tuple[int, str]]) -> bool:
    """Whether lines such as 12,5 are one column with decimal commas, rather than two columns."""
    data = [(number, line.strip()) for number, line in lines if re.match(r"\s*[+-]?\d", line)]
    if not data or not all(_ONE_COMMA_NUMBER.fullmatch(line) for _, line in data):
        return False
    with_comma = [(number, line) for number, line in data if "," in line]
    fractions = [line.split(",", 1)[1] for _, line in with_comma]
    above = [line for number, line in lines if number < data[0][0]]
    has_two_names = bool(above) and above[-1].count(",") == 1
    if len(with_comma) < len(data) or any(re.match(r"0\d|\d{8}|.*[ij]$", f) for f in fractions):
        return True
    if has_two_names:
        return False
    number, line = with_comma[0]
    raise ValueError(
        f"line {number}: {line!r} is one number with a decimal comma, or two. {_ASK_FOR_MARK}"
    )


def _delimiter(lines: list[tuple[int, str]], decimal: str | None) -> str | None:
    """What separates the cells of most lines; None for white space."""
    digits = [line for _, line in lines if not re.search(r"[a-z]{4}", line, re.I)] or [
        line for _, line in lines
    ]
    bare = [re.sub(r'"[^"]*"', "0", line).strip() for line in digits[-200:]]
    for candidate in ";\t|":
        if sum(candidate in line for line in bare) > len(bare) / 2:
            return candidate
    if decimal == "," or not any("," in line for line in bare):
        return None
    is_spaced = [bool(re.search(r"\d,\d+\S* +[+-]?\d", line)) and "." not in line for line in bare]
    if decimal is None and (sum(is_spaced) > len(bare) / 2 or _is_decimal_column(lines)):
        return None
    return "," if sum("," in line for line in bare) > len(bare) / 2 else None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        line, delimiter = re.sub(r"\s+", " ", _SPACED_COMPLEX.sub(r"\1", line).strip(" \t[];")), " "
    cells = [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _decimal_mark(rows: list[_Row], delimiter: str | None) -> str:
    """The mark that some cell proves. Cells such as 1,234 prove none."""
    doubtful = None
    for row in reversed(rows):  # From the end, where there are no titles.
        for cell in row.cells:
            if "." not in cell and "," not in cell:
                continue
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            # Without semicolons around it, 1.234 is what it seems.
            if COULD_BE_GROUPED.fullmatch(cell) and ("," in cell or delimiter == ";"):
                doubtful = row.line, cell
    if doubtful:
        raise ValueError(
            f"line {doubtful[0]}: {doubtful[1]!r} has a decimal mark, or a thousands separator. "
            + _ASK_FOR_MARK
        )
    return "."


def _is_default_header(rows: list[_Row]) -> bool:
    """Whether the first row is the 0, 1, 2, … that pandas writes for columns without names."""
    cells = [cell for cell in rows[0].cells if cell]
    counts_up = cells == [str(n) for n in range(len(cells))] and len(rows[0].cells) > 1
    below = (cell for row in rows[1:] for cell in row.cells)
    return counts_up and (not rows[0].cells[0] or any(not c.lstrip("+-").isdigit() for c in below))


def _is_data(row: _Row, numbers: list[complex | None], width: int) -> bool:
    """Whether a row holds values rather than a title or names, even if some are faulty."""
    filled = [(cell, number) for cell, number in zip(row.cells, numbers, strict=True) if cell]
    values = [cell for cell, number in filled if number is not None or _MISSING.fullmatch(cell)]
    plain = sum(cell.lower() != "i" for cell in values)
    return bool(values) and (len(values) == len(filled) or 2 * plain >= len(filled) >= width)


def _numeric_columns(rows: list[_Row], numbers: list[list[complex | None]]) -> list[int]:
    """All but the columns of labels or remarks: words in some rows, and numbers in none."""

    def holds_words(column: int) -> bool:
        cells = [row.cells[column] for row in rows if column < len(row.cells)]
        has_number = any(row[column] is not None for row in numbers if column < len(row))
        return not has_number and any(c[:1].isalpha() and not _MISSING.fullmatch(c) for c in cells)

    columns = [c for c in range(max(map(len, numbers))) if not holds_words(c)]
    # A table may be indented by empty columns.
    return list(
        itertools.dropwhile(lambda c: not any("".join(r.cells[c : c + 1]) for r in rows), columns)
    )


def read_table(content: bytes, decimal: str | None = None) -> Table:
    """Parse a file's bytes, passing over titles, a header, comments, blank rows and labels."""
    lines = _lines(decode(content))
    delimiter = _delimiter(lines, decimal) if lines else None
    rows = [_Row(number, _split(line, delimiter)) for number, line in lines]
    mark = decimal or _decimal_mark(rows, delimiter)
    numbers = [[parse_number(cell, mark) for cell in row.cells] for row in rows]

    is_data = (_is_data(*pair, len(rows[-1].cells)) for pair in zip(rows, numbers, strict=True))
    first = next(itertools.compress(itertools.count(), is_data), None)
    if first is None:
        raise ValueError("it holds no row of numbers")
    if len(rows) > first + 1 and _is_default_header(rows[first:]):
        first += 1
    header, rows, numbers = rows[first - 1].cells if first else [], rows[first:], numbers[first:]

    kept = _numeric_columns(rows, numbers)
    is_named = len(header) == max(map(len, numbers))
    if is_named and not header[0] and kept[0] == 0 and len(kept) > 1:
        kept = kept[1:]  # An index column, as pandas and R write it.
    for row, parsed in zip(rows, numbers, strict=True):
        for column in kept:
            if column >= len(parsed):
                widest = max(rows, key=lambda other: len(other.cells))
                raise ValueError(
                    f"line {row.line} has {len(parsed)} cells ({' '.join(row.cells)[:40]!r}), "
                    f"but line {widest.line} has {len(widest.cells)}"
                )
            if parsed[column] is None:
                raise ValueError(
                    f"line {row.line}, column {column + 1}: {row.cells[column]!r} is not a number. "
                    "Write NaN for a missing value, and give it zero weight"
                )
    values = np.array([[parsed[column] for column in kept] for parsed in numbers], complex)
    names = [header[column] for column in kept] if is_named else None
    return Table(values if values.imag.any() else values.real, names)
