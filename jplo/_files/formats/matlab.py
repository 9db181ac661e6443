"""MATLAB files up to v7, with their structs."""

import functools
import io
import itertools
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import numpy as np

from jplo._files.budget import Budget
from jplo._files.opening import head_of
from jplo._files.variable import Variable, or_unreadable

NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_COMPRESSED, _OBJECT = 15, 17
_ENOUGH = 4096
"""Bytes, to hold what a variable declares."""
_LEAST_BYTES_OF_A_NONZERO = 5


def _words(content: bytes, order: str) -> Iterator[str]:
    """Data elements of text, one after another. Up to four bytes share their tag's eight."""
    while len(content) >= 8:
        tag, size = struct.unpack_from(order + "II", content)
        start, size = (4, tag >> 16) if tag >> 16 else (8, size)
        yield content[start : start + size].decode("latin1")
        content = content[-(-(start + size) // 8) * 8 :]


def _declarations(stream: BinaryIO) -> Iterator[tuple[str, tuple[int, ...], str, int]]:
    """Each variable's name, shape, class and unpacked size, which a sparse one needs.

    SciPy is asked about each by itself, since it fails on objects, such as strings and tables.
    """
    import scipy.io

    header, end = head_of(stream, 128), stream.seek(0, 2)
    if 0 in header[:4]:  # v4 has no objects, and is never compressed.
        yield from ((name, shape, kind, end) for name, shape, kind in scipy.io.whosmat(stream))
        return
    order, place = "<" if header.endswith(b"IM") else ">", 128
    while stream.seek(place) < end:
        kind, size = struct.unpack_from(order + "II", start := stream.read(_ENOUGH))
        place += 8 + size
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(start[8 : 8 + size], _ENOUGH)
        _, size, _, _, flags = struct.unpack_from(order + "5I", start)
        if flags & 0xFF == _OBJECT:
            name, _, class_name = itertools.islice(_words(start[24:], order), 3)
            yield name, (), class_name + " object", size
        else:
            yield *scipy.io.whosmat(io.BytesIO(header + start[: 8 + size]))[0], size


def _field(load: Callable[[str], Any], name: str, *fields: str) -> Any:
    value = load(name)
    for field in fields:
        value = value.flat[0][field]
    return value


def _fields(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if type(value) is np.ndarray and value.dtype.names and value.size == 1:  # Not an object.
        for field in value.dtype.names:
            yield from _fields(value.flat[0][field], (*path, field))
    else:
        yield path, value


def _struct_variables(
    whole: Callable[[str], Any], name: str, size: int
) -> Iterator[tuple[str, Variable]]:
    for path, value in _fields(whole(name), (name,)):
        load = functools.partial(_field, whole, *path)
        if hasattr(value, "nnz"):
            variable = Variable.sparse(value.shape, value.nnz, load)
        elif type(value) is np.ndarray and value.dtype.kind in "biufc":
            variable = Variable.of(value.shape, value.dtype, load)
        else:
            variable = Variable(np.shape(value), "text, cells, structs or an object")
        yield "/".join(path), variable._replace(peak_bytes=max(variable.peak_bytes, size))


def mat_variables(stream: BinaryIO, budget: Budget) -> dict[str, Variable]:
    """Its variables. A struct's fields are named as in data/A."""
    import scipy.io

    @functools.lru_cache(maxsize=1)  # A struct is read once for all of its fields.
    def whole(name: str) -> Any:
        stream.seek(0)
        return scipy.io.loadmat(stream, variable_names=[name], spmatrix=False)[name]

    variables = {}
    for name, shape, kind, size in list(_declarations(stream)):
        load, count = functools.partial(whole, name), math.prod(shape)
        if name.startswith("__"):
            continue
        if kind == "struct" and count == 1:
            try:
                budget.check("it", size)
            except ValueError:
                variables[name] = Variable(shape, "struct, too large for --max-gib")
            else:
                fields: Any = or_unreadable(dict, _struct_variables(whole, name, size))
                variables.update({name: fields} if isinstance(fields, Variable) else fields)
        elif kind == "sparse" or kind == "logical" and size < count:
            variables[name] = Variable.sparse(
                shape, min(size / _LEAST_BYTES_OF_A_NONZERO, count), load
            )
        elif kind in NUMERIC_CLASSES:
            # A complex one is read as two parts, and then joined. Whole numbers are stored packed.
            width = np.dtype({"logical": "u1"}.get(kind, kind)).itemsize
            is_plain = kind in ("double", "single") and 1 <= size / max(width * count, 1) < 1.5
            peak = size if is_plain else min(size, 16 * count) + 16 * count
            variables[name] = Variable(shape, kind, load, peak)
        else:
            variables[name] = Variable(shape, kind)
    return variables
