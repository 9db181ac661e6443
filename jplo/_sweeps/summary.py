"""A sweep in a few lines, for a prompt or a notebook."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jplo._foundations.arrays import is_concrete_array
from jplo._foundations.metrics import RECOVERY_ERROR

if TYPE_CHECKING:
    from jplo._sweeps.result import SweepResult

_AXES = "m", "k", "snr_db"
_MOST_ROWS, _MOST_COLUMNS = 8, 10


def setting(name: str, value: float) -> str:
    """A value of d, m, k or snr_db, in words."""
    if name != "snr_db":
        return f"{name} = {int(value)}"
    return "no noise" if np.isinf(value) else f"{value:g} dB"


def aligned(rows: Sequence[Sequence[object]]) -> str:
    """Rows as right-aligned columns."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def _some_of(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def summary_of(result: "SweepResult") -> str:
    """What was run, and the success rates of some of its cells."""
    title = f"SweepResult of {result.method}: {result.field}, d = {result.d}"
    arrays = [getattr(result, name) for name in ("error", "finished", *_AXES)]
    if not all(map(is_concrete_array, arrays)) or np.ndim(result.error) != 4:
        return f"{title}, errors of shape {getattr(result.error, 'shape', '?')}"
    error, finished, *axes = map(np.asarray, arrays)
    if error.dtype.kind != "f" or error.shape != finished.shape or not finished.any():
        return f"{title}, no finished trial"
    with np.errstate(invalid="ignore"):
        rates = (error < RECOVERY_ERROR).sum(-1) / finished.sum(-1)
    along = int(np.argmax(rates.shape))
    others, rates = [n for n in range(3) if n != along], np.moveaxis(rates, along, -1)
    columns, cells = _some_of(rates.shape[-1], _MOST_COLUMNS), list(np.ndindex(rates.shape[:2]))
    rows = [[_AXES[along], *(f"{value:g}" for value in axes[along][columns])]]
    for cell in (cells[index] for index in _some_of(len(cells), _MOST_ROWS)):
        label = ", ".join(setting(_AXES[n], axes[n][i]) for n, i in zip(others, cell, strict=True))
        rows.append([label, *(f"{rate:.2f}".replace("nan", "-") for rate in rates[cell][columns])])
    shown, errors = len(columns) * (len(rows) - 1), error[finished.astype(bool)]
    return "\n".join(
        [
            f"{title}, {errors.size:,} trials, median error {np.median(errors):.2g}",
            f"Success rate (error < {RECOVERY_ERROR:g}): {np.mean(errors < RECOVERY_ERROR):.2f} "
            + (
                f"in all, and in {shown} of {rates.size:,} cells"
                if shown < rates.size
                else "in all"
            ),
            aligned(rows),
        ]
    )
