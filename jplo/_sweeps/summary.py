"""A sweep's settings and tables as text."""

from collections.abc import Sequence

import numpy as np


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
