"""Columns that may be no data, though nothing proves it. They are read, and the user is told."""

import collections
import re
from collections.abc import Sequence

import numpy as np

from jplo._files.text.columns import deviations_among, in_words, is_ramp, is_whole, name_of, rises
from jplo._files.text.table import Table

_MOST_AT_AN_EDGE = 4
_LEAST_FAMILY = 3


def _numbering_rows(table: Table, inwards: Sequence[int]) -> list[int]:
    """From one edge on, those that count the rows, or hold labels in a table of fractions."""
    edge = [table.series(column) for column in inwards[: _MOST_AT_AN_EDGE + 1]]
    are_labels = [is_whole(series) and not (series < 0).any() for series in edge]
    count = 0 if all(map(is_whole, edge)) else [*are_labels, False].index(False)
    if any(len(np.unique(series[~np.isnan(series)])) > 1 for series in edge[:count]):
        return list(inwards[:count])
    return [inwards[0]] if is_ramp(np.sort(edge[0])) or rises(edge[0]) else []


def _outside_the_family(table: Table, columns: Sequence[int]) -> list[int]:
    """Where most headers are numbered, as a0, a1, a2 are, the columns whose header is not."""
    families = [re.sub(r"\d+", "0", name_of(table, column)) for column in columns]
    sizes = collections.Counter(families)
    others = [c for c, family in zip(columns, families, strict=True) if "0" not in family]
    is_numbered = any("0" in family and size >= _LEAST_FAMILY for family, size in sizes.items())
    return others if is_numbered and 2 * len(others) < len(columns) else []


def _selector(table: Table, columns: Sequence[int]) -> str:
    """What --a-var takes for these columns."""
    first, last = (name_of(table, columns[end]) for end in (0, -1))
    is_clear = first and last and not re.match("[1-9]", first) and " " not in first + last
    return f"{first}:{last}" if is_clear else f"{columns[0] + 1}:{columns[-1] + 1}"


def doubt_of_matrix(table: Table, columns: Sequence[int]) -> str | None:
    """A warning, if some of A's columns are unlike the rest."""
    if len(columns) < 2:
        return None
    filled = [column for column in columns if table.body.has_numbers[column]]
    odd = {*_outside_the_family(table, columns), *deviations_among(table, columns)}
    odd |= {c for order in (filled, filled[::-1]) if order for c in _numbering_rows(table, order)}
    if not odd:
        return None
    rest = [column for column in columns if column not in odd]
    remedy = f"--a-var {_selector(table, rest or columns[1:])}."
    remedy = "--index yes. If it is, pass --index no." if odd == {0} else remedy
    return (
        f"A was read with {in_words(table, sorted(odd))}, unlike the others and more like a row "
        "index or a note. If that is no part of A, x has too many entries and the support may be "
        f"shifted: pass {remedy}"
    )


def doubt_of_vectors(table: Table, columns: Sequence[int], role: str) -> str | None:
    """A warning, if the first column of b, the weights or the like may be an index or a time."""
    series = table.series(columns[0])
    is_index = is_ramp(series) if len(columns) == 1 else rises(series)
    if len(columns) > 1 and is_whole(series) and not is_whole(table.series(columns[1])):
        is_index |= len(np.unique(series)) == len(series)
    if not is_index:
        return None
    return (
        f"{in_words(table, columns[:1])} looks like an index or a time, and was read as part of "
        f"{role}. If it is none, pass --index yes, or --b-var."
    )
