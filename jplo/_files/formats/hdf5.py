"""HDF5, and what is built on it: MATLAB v7.3, NetCDF 4, CXI and NeXus."""

import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jplo._files.formats.matlab import NUMERIC_CLASSES
from jplo._files.parts import fields_of_pair
from jplo._files.variable import Variable
from jplo._foundations.extras import import_extra

_MOST_NAMES = 100_000
"""Links can give a small file endlessly many."""


def _matlab_sparse(group: Any) -> Any:
    import scipy.sparse

    starts = group["jc"][()].astype(np.int64)
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    if "data" not in group:
        return scipy.sparse.csc_array(shape)
    data = group["data"][()]
    if fields := fields_of_pair(data.dtype):
        data = data[fields[0]] + 1j * data[fields[1]]
    matrix = scipy.sparse.csc_array((data, group["ir"][()].astype(np.int64), starts), shape)
    matrix.check_format()
    return matrix


def _unpacked(dataset: Any) -> np.ndarray:
    """By NetCDF's conventions: scaled, shifted, and NaN where the fill value stands."""
    stored, attributes = np.asarray(dataset[()]), dataset.attrs
    values = stored.astype(stored.dtype if stored.dtype.kind == "f" else float)
    values *= np.ravel(attributes.get("scale_factor", 1))[0]
    values += np.ravel(attributes.get("add_offset", 0))[0]
    for name in {"_FillValue", "missing_value"} & set(attributes):
        values[np.isin(stored, attributes[name])] = np.nan
    return values


def _dataset_variable(dataset: Any) -> Variable:
    shape, attributes = dataset.shape or (), dataset.attrs
    if dataset.external or dataset.is_virtual:
        return Variable(shape, "data kept in another file; copy them in with h5repack")
    if dataset.shape is None or "MATLAB_empty" in attributes:
        return Variable((0, 0), "empty")
    if dataset.dtype.hasobject:
        return Variable(shape, "text or references")
    if (kind := attributes.get("MATLAB_class")) is not None:
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if kind not in NUMERIC_CLASSES:
            return Variable(shape[::-1], kind)
        # MATLAB writes columns first, so HDF5 sees every array transposed.
        variable = Variable.of(shape[::-1], dataset.dtype, lambda: np.asarray(dataset[()]).T)
    elif dataset.dtype.kind in "iuf" and not set(attributes).isdisjoint(
        ("scale_factor", "add_offset", "_FillValue", "missing_value")
    ):
        peak = dataset.size * (dataset.dtype.itemsize + 9)
        kind = dataset.dtype.name + ", scaled" * ("scale_factor" in attributes)
        variable = Variable(shape, kind, functools.partial(_unpacked, dataset), peak)
    else:
        variable = Variable.of(shape, dataset.dtype, lambda: np.asarray(dataset[()]))
    chunk = math.prod(dataset.chunks or [0]) * dataset.dtype.itemsize
    return variable._replace(peak_bytes=variable.peak_bytes + chunk)


def _walk(group: Any, prefix: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    """Every name with its node, through soft and external links. A broken link has None."""
    for name in group:
        if name.startswith("#"):
            continue
        node = group.get(name)
        if not hasattr(node, "keys") or "MATLAB_sparse" in node.attrs:
            yield prefix + name, node
        elif node not in above:
            yield from _walk(node, f"{prefix}{name}/", (*above, node))


def hdf5_variables(file: Path | BinaryIO) -> dict[str, Variable]:
    """Its datasets by their paths. All links to one dataset share one variable."""
    root = import_extra("h5py", "hdf5").File(file, "r")
    variables, by_node = {}, {None: Variable((), "link to something that is missing")}
    for _, (name, node) in zip(range(_MOST_NAMES), _walk(root, "", (root,)), strict=False):
        if node in by_node:
            pass
        elif hasattr(node, "keys"):
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            nonzeros = max(part.size for part in node.values())
            by_node[node] = Variable.sparse(
                shape, nonzeros, functools.partial(_matlab_sparse, node)
            )
        else:
            by_node[node] = (
                _dataset_variable(node) if hasattr(node, "shape") else Variable((), "type")
            )
        variables[name] = by_node[node]
    return variables
