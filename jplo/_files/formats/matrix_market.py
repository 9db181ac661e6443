"""Matrix Market files."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jplo._files.budget import Budget
from jplo._files.variable import Variable


def matrix_market_variables(stream: BinaryIO, path: Path, _: Budget) -> dict[str, Variable]:
    """Its one matrix."""
    banner, line = stream.readline(1024).lower().split(), b"%"
    while line.startswith(b"%") or line.isspace():
        line = stream.readline(2**16)
    rows, columns, *nonzeros = map(int, line.split())

    def load() -> Any:
        import scipy.io

        stream.seek(0)
        return scipy.io.mmread(stream, spmatrix=False)

    if nonzeros:
        mirrored = 1 if b"general" in banner else 2
        return {path.stem: Variable.sparse((rows, columns), mirrored * nonzeros[0], load)}
    dtype = np.dtype(complex if b"complex" in banner else float)
    return {path.stem: Variable.of((rows, columns), dtype, load)}
