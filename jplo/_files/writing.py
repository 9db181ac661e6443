"""Writing an answer as .npz, .mat or .csv."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jplo._foundations.atomic import output_file
from jplo._foundations.solution import Solution

_FIELDS = (
    "x",
    "standard_error",
    "expected_error",
    "status",
    "success",
    "residual",
    "k",
    "noise",
    "background",
)


def _write_mat(stream: BinaryIO, arrays: dict[str, Any]) -> None:
    import scipy.io

    scipy.io.savemat(stream, arrays, oned_as="column")


def _write_csv(stream: BinaryIO, arrays: dict[str, Any]) -> None:
    """Only x: one entry a line, or one problem a line for a batch."""

    def cell(value: complex) -> str:
        return f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else repr(value)

    rows = arrays["x"].reshape(len(arrays["x"]), -1).tolist()
    stream.write("".join(",".join(map(cell, row)) + "\n" for row in rows).encode())


_WRITERS = {
    ".npz": lambda stream, arrays: np.savez(stream, **arrays),
    ".mat": _write_mat,
    ".csv": _write_csv,
}
ANSWER_SUFFIXES = tuple(_WRITERS)


def check_destination(path: Path, suffixes: tuple[str, ...], inputs: list[Path]) -> None:
    """Refuse, before any work, a path that cannot or must not be written."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"Cannot write {path}: its name must end in {', '.join(suffixes)}.")
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise ValueError(f"Cannot write {path}: {cause}.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"{path} is an input, and would be overwritten. Choose another name.")


def write_answer(path: Path, solution: Solution, shape: tuple[int, ...] | None = None) -> None:
    """Write the file whole, or leave what was there. `shape` is that of an x that is an image."""
    with output_file(path) as stream:
        arrays = {name: np.asarray(getattr(solution, name)) for name in _FIELDS}
        if shape is not None:
            arrays["image"] = arrays["x"].reshape(*arrays["x"].shape[:-1], *shape)
        _WRITERS[path.suffix.lower()](stream, arrays)
