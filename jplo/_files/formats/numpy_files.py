"""NumPy's .npy and .npz, and SciPy's sparse .npz."""

import functools
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from jplo._files.budget import Budget
from jplo._files.variable import Variable


def _from_header(stream: IO[bytes], load: Callable[[], Any]) -> Variable:
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    return Variable.of(shape, dtype, load)


def npy_variables(stream: BinaryIO, path: Path, _: Budget) -> dict[str, Variable]:
    """Its one array."""

    def load() -> np.ndarray:
        stream.seek(0)
        return np.load(stream, allow_pickle=False)

    return {path.stem: _from_header(stream, load)}


def npz_variables(stream: BinaryIO, path: Path, _: Budget) -> dict[str, Variable]:
    """Its arrays, or the one matrix that `scipy.sparse.save_npz` put there."""
    archive, variables = zipfile.ZipFile(stream), {}

    def load(member: str) -> np.ndarray:
        with archive.open(member) as packed:
            return np.lib.format.read_array(packed, allow_pickle=False)

    def load_sparse() -> Any:
        import scipy.sparse

        stream.seek(0)
        return scipy.sparse.load_npz(stream)

    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as packed:
                variables[member[:-4]] = _from_header(packed, functools.partial(load, member))
    if not variables:
        raise ValueError(
            "it is a zip archive with no arrays, such as a spreadsheet or a PyTorch file. Save the "
            "sheet as CSV, or the arrays with numpy.savez"
        )
    if {"format", "shape", "data"} <= set(variables) and variables["shape"].shape == (2,):
        nonzeros = max(math.prod(part.shape) for part in variables.values())
        return {
            path.stem: Variable.sparse(tuple(load("shape.npy").tolist()), nonzeros, load_sparse)
        }
    return variables
