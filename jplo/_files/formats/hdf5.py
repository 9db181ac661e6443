"""HDF5, and what is built on it: MATLAB v7.3, NetCDF 4, CXI and NeXus."""

import collections
import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jplo._files.budget import Budget
from jplo._files.formats.conventions import Place, as_described, text_of
from jplo._files.formats.matlab import NUMERIC_CLASSES
from jplo._files.opening import is_nameless
from jplo._files.parts import fields_of_pair
from jplo._files.variable import Variable, or_unreadable
from jplo._foundations.extras import import_extra

_BYTES_OF_A_NAME = 10_000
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


def _dataset_variable(dataset: Any, places: list[Place]) -> Variable:
    shape, attributes = dataset.shape or (), dataset.attrs
    if dataset.external or dataset.is_virtual:
        return Variable(shape, "data kept in another file; copy them in with h5repack")
    if dataset.shape is None or "MATLAB_empty" in attributes:
        return Variable((0, 0), "empty")
    if dataset.dtype.hasobject:
        return Variable(shape, "text or references")
    if kind := text_of(attributes.get("MATLAB_class", "")):
        if kind not in NUMERIC_CLASSES:
            return Variable(shape[::-1], kind)
        # MATLAB writes columns first, so HDF5 sees every array transposed.
        variable = Variable.of(shape[::-1], dataset.dtype, lambda: np.asarray(dataset[()]).T)
    else:
        plain = Variable.of(shape, dataset.dtype, lambda: np.asarray(dataset[()]))
        variable = as_described(plain, dataset, places)
    chunk = math.prod(dataset.chunks or [0]) * dataset.dtype.itemsize
    return variable._replace(peak_bytes=variable.peak_bytes + chunk)


def _members(group: Any) -> list[tuple[Any, Place, bool]]:
    """Each link's node, its place, and whether it is a group. A broken link has None."""
    links = [(group.get(name), Place(group, name)) for name in group if not name.startswith("#")]
    return [(n, place, hasattr(n, "keys") and "MATLAB_sparse" not in n.attrs) for n, place in links]


def _walk(root: Any, budget: Budget) -> Iterator[tuple[str, Any, Place]]:
    """Every name with its node, through soft and external links. Each group is read only once."""
    members, count = functools.cache(_members), itertools.count()

    def below(group: Any, prefix: str, above: frozenset[Any]) -> Iterator[tuple[str, Any, Place]]:
        for node, place, is_group in members(group):
            budget.check("its names, through links that may loop,", _BYTES_OF_A_NAME * next(count))
            if not is_group:
                yield prefix + place.name, node, place
            elif node not in above:
                yield from below(node, f"{prefix}{place.name}/", above | {node})

    return below(root, "", frozenset([root]))


def _variable(node: Any, places: list[Place]) -> Variable:
    if node is None:
        return Variable((), "link to something that is missing")
    if not hasattr(node, "keys"):
        return _dataset_variable(node, places) if hasattr(node, "shape") else Variable((), "type")
    shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    nonzeros = max(part.size for part in node.values())
    return Variable.sparse(shape, nonzeros, functools.partial(_matlab_sparse, node))


def hdf5_variables(stream: BinaryIO, path: Path, budget: Budget) -> dict[str, Variable]:
    """Its datasets by their paths. All links to one dataset share one variable."""
    root = import_extra("h5py", "hdf5").File(stream if is_nameless(stream) else path, "r")
    with contextlib.suppress(ImportError):  # It only adds the compressions of fast detectors.
        import_extra("hdf5plugin", "hdf5")
    links = list(_walk(root, budget))
    places = collections.defaultdict(list)
    for node, place in dict.fromkeys(link[1:] for link in links):
        places[node].append(place)
    by_node = {node: or_unreadable(_variable, node, own) for node, own in places.items()}
    return {name: by_node[node] for name, node, _ in links}
