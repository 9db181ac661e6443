"""A sweep's settings and tables as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jplo._foundations.arrays import is_concrete_array
from jplo._foundations.metrics import RECOVERY_ERROR
from jplo._sweeps.axes import values_of

_MOST_ROWS, _MOST_COLUMNS = 8, 10


def shown(value: Any) -> str:
    """A value of an axis or an option, in short."""
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)


def setting(name: str, value: Any) -> str:
    """A value of an axis, in words."""
    if name != "snr_db":
        return f"{name} = {shown(value)}"
    return "no noise" if np.isinf(value) else f"{value:g} dB"


def aligned(rows: Sequence[Sequence[object]]) -> str:
    """Rows as right-aligned columns."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def _some_of(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def summary_of(result: Any) -> str:
    """What a `SweepResult` ran, and the success rates of some of its cells."""
    title = f"SweepResult of {result.method}: {result.field}" + f", d = {result.d}" * bool(result.d)
    arrays = result.error, result.finished, *result.axes.values()
    if not all(map(is_concrete_array, arrays)) or np.ndim(result.error) != len(arrays) - 1:
        return f"{title}, errors of shape {getattr(result.error, 'shape', '?')}"
    error, finished = map(np.asarray, arrays[:2])
    if error.dtype.kind != "f" or error.shape != finished.shape or not finished.any():
        return f"{title}, no finished trial"
    with np.errstate(invalid="ignore"):
        rates = (error < RECOVERY_ERROR).sum(-1) / finished.sum(-1)
    others = [(name, values_of(values, name)) for name, values in result.axes.items()]
    name, along = others.pop(longest := int(np.argmax(rates.shape)))
    rates = np.moveaxis(rates, longest, -1)
    columns, cells = _some_of(len(along), _MOST_COLUMNS), list(np.ndindex(rates.shape[:-1]))
    rows = [[name, *(shown(along[column]) for column in columns)]]
    for cell in (cells[index] for index in _some_of(len(cells), _MOST_ROWS)):
        label = ", ".join(
            setting(n, values[i]) for (n, values), i in zip(others, cell, strict=True)
        )
        rows.append([label, *(f"{rate:.2f}".replace("nan", "-") for rate in rates[cell][columns])])
    count, errors = len(columns) * (len(rows) - 1), error[finished.astype(bool)]
    some = f", and in {count} of {rates.size:,} cells" * (count < rates.size)
    overall = np.mean(errors < RECOVERY_ERROR)
    return (
        f"{title}, {errors.size:,} trials, median error {np.median(errors):.2g}\n"
        f"Success rate (error < {RECOVERY_ERROR:g}): {overall:.2f} in all{some}\n{aligned(rows)}"
    )
