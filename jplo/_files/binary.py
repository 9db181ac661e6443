"""The variables of NumPy, MATLAB and HDF5 files. Nothing is unpickled, or loaded unasked."""

import functools
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from jplo._files.variable import Variable
from jplo._foundations.extras import import_extra

_MATLAB_NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _from_npy_header(stream: IO[bytes], load: Callable[[], Any]) -> Variable:
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    kind = "pickled objects, which are never loaded" if dtype.hasobject else dtype.name
    return Variable(shape, kind, load if dtype.kind in "biufc" else None, dtype.itemsize)


def npy_variables(path: Path) -> dict[str, Variable]:
    """The one array of a .npy file."""
    with open(path, "rb") as stream:
        return {path.stem: _from_npy_header(stream, lambda: np.load(path, allow_pickle=False))}


def npz_variables(path: Path) -> dict[str, Variable]:
    """The arrays of a .npz file, or the one matrix that `scipy.sparse.save_npz` put there."""

    def load(member: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[member]

    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    variables[member[:-4]] = _from_npy_header(
                        stream, functools.partial(load, member)
                    )
    if not variables:
        raise ValueError("it is a zip archive with no arrays. Save a spreadsheet as CSV")
    if {"format", "shape", "data"} <= set(variables) and variables["shape"].shape == (2,):
        import scipy.sparse

        shape = tuple(int(n) for n in load("shape"))
        whole = Variable(shape, "sparse", lambda: scipy.sparse.load_npz(path), 8)
        if all(part.declared_bytes <= 2 * whole.declared_bytes + 64 for part in variables.values()):
            return {path.stem: whole}
    return variables


def mat_variables(path: Path) -> dict[str, Variable]:
    """The variables of a MATLAB file up to v7."""
    import scipy.io

    def load(name: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]

    return {
        name: Variable(
            shape, kind, functools.partial(load, name) if kind in _MATLAB_NUMBERS else None
        )
        for name, shape, kind in scipy.io.whosmat(path, appendmat=False)
        if not name.startswith("__")
    }


def _numbers(dataset: Any) -> np.ndarray:
    values = np.asarray(dataset[()])
    names = values.dtype.names
    return values if names is None else values[names[0]] + 1j * values[names[1]]


def _matlab_sparse(group: Any) -> Any:
    import scipy.sparse

    starts = group["jc"][()].astype(np.int64)
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    if "data" not in group:
        return scipy.sparse.csc_array(shape)
    parts = _numbers(group["data"]), group["ir"][()].astype(np.int64), starts
    matrix = scipy.sparse.csc_array(parts, shape)
    matrix.check_format()
    return matrix


def hdf5_variables(path: Path) -> dict[str, Variable]:
    """The datasets of an HDF5 file, or the variables of a MATLAB v7.3 file."""
    h5py = import_extra("h5py", "hdf5")
    variables: dict[str, Variable] = {}

    def loader(name: str, read: Callable[[Any], Any]) -> Callable[[], Any]:
        def load() -> Any:
            with h5py.File(path, "r") as file:
                return read(file[name])

        return load

    def visit(name: str, node: Any) -> None:
        if name.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            return
        if "MATLAB_sparse" in node.attrs:
            rows, columns = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            fits = "data" not in node or node["data"].size <= rows * columns
            variables[name] = Variable(
                (rows, columns), "sparse", loader(name, _matlab_sparse) if fits else None
            )
        elif isinstance(node, h5py.Dataset):
            variables[name] = _describe_dataset(node, functools.partial(loader, name))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return variables


def _describe_dataset(dataset: Any, loader: Callable[..., Callable[[], Any]]) -> Variable:
    dtype, shape = dataset.dtype, dataset.shape or ()
    if dataset.external or dataset.is_virtual:
        return Variable(shape, "data kept in another file", None)
    is_pair = [name.lower() for name in dtype.names or ()] in (["real", "imag"], ["re", "im"])
    is_numeric = (dtype.kind in "biufc" or is_pair) and dataset.shape is not None
    kind = dataset.attrs.get("MATLAB_class")
    if kind is None:
        kind = "complex" if is_pair else dtype.name
        return Variable(shape, kind, loader(_numbers) if is_numeric else None, dtype.itemsize)
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if "MATLAB_empty" in dataset.attrs:
        return Variable((0, 0), kind, None)
    # MATLAB writes columns first, so HDF5 sees every array transposed.
    load = loader(lambda node: _numbers(node).T) if is_numeric and kind in _MATLAB_NUMBERS else None
    return Variable(shape[::-1], kind, load, dtype.itemsize)
