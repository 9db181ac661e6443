"""Octave's default format: text, in which comment lines declare each variable."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from jplo._files.budget import Budget
from jplo._files.text.body import Body
from jplo._files.text.dialect import Dialect
from jplo._files.text.lines import blocks_of
from jplo._files.variable import Variable

_PIECE = 2**16


@dataclasses.dataclass
class _Entry:
    """One declaration, and where the lines below it begin."""

    keys: dict[str, str]
    offset: int = 0
    line: int = 0
    sizes: tuple[int, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes or tuple(int(self.keys[n]) for n in ("rows", "columns") if n in self.keys)

    @property
    def members(self) -> int:
        """How many of the declarations that follow belong to it."""
        kind = self.keys.get("type", "")
        if "struct" in kind or "class" in kind or "function handle" in kind:
            return int(self.keys.get("length", 0))
        return math.prod(self.shape) if "cell" in kind else 0


def _skip(stream: BinaryIO, length: int) -> int:
    """Pass over so many bytes and the end of their line. The result is how many lines that was."""
    lines = 1
    while length > 0 and (piece := stream.read(min(length, _PIECE))):
        lines, length = lines + piece.count(b"\n"), length - len(piece)
    stream.readline(_PIECE)
    return lines


def _entries(stream: BinaryIO) -> Iterator[_Entry]:
    entry, number, starts_line = _Entry({}), 0, True
    while piece := stream.readline(_PIECE):
        is_start, starts_line = starts_line, piece.endswith(b"\n")
        number += is_start
        if is_start and piece.startswith((b"# ", b"% ")):
            key, _, value = piece[2:].decode(errors="replace").partition(":")
            if key == "name":
                yield entry
                entry = _Entry({})
            entry.keys[key] = value.strip()
            if key == "ndims":
                entry.sizes, number = tuple(map(int, stream.readline(_PIECE).split())), number + 1
            if "string" in entry.keys.get("type", "") and key in ("length", "ndims"):
                # The text may itself look like a declaration.
                length = int(value) if key == "length" else math.prod(entry.sizes)
                number += _skip(stream, length)
            entry.offset, entry.line = stream.tell(), number + 1
    yield entry


def _numbers(stream: BinaryIO, entry: _Entry, width: int, budget: Budget) -> np.ndarray:
    body = Body(Dialect(None, ".", "complex" in entry.keys["type"]), width, budget)
    for first, text in blocks_of(stream, budget, entry.offset, entry.line):
        own, found, _ = ("\n" + text).partition("\n#")
        body.add(first, own[1:])
        if found:
            break
    for column, fault in body.faults.items():
        raise ValueError(fault.in_words(column))
    return body.values


def _load(stream: BinaryIO, entry: _Entry, budget: Budget) -> Any:
    kind, shape = entry.keys["type"], entry.shape
    if "sparse" in kind:
        import scipy.sparse

        rows, columns, values = _numbers(stream, entry, 3, budget).T
        places = (index.real.astype(int) - 1 for index in (rows, columns))
        return scipy.sparse.coo_array((values, tuple(places)), shape)
    is_by_rows = len(shape) == 2 and not entry.sizes and "diagonal" not in kind
    values = _numbers(stream, entry, shape[1] if is_by_rows else 1, budget)
    if "diagonal" in kind:
        budget.claim("the matrix", values.itemsize * math.prod(shape))
        diagonal, values = values.ravel(), np.zeros(shape, values.dtype)
        np.fill_diagonal(values, diagonal)
    values = values.reshape(shape, order="F")
    single = np.complex64 if np.iscomplexobj(values) else np.float32
    return values.astype(single) if "float" in kind else values


def octave_variables(stream: BinaryIO, budget: Budget) -> dict[str, Variable]:
    """Its variables. A struct's fields are named as in data/A."""
    variables, owed = {}, list[str]()  # The prefix of each member that has yet to come.
    for entry in (entry for entry in _entries(stream) if "name" in entry.keys):
        name, kind = (owed.pop() if owed else "") + entry.keys["name"], entry.keys.get("type", "")
        if entry.members > _PIECE:
            raise ValueError(f"{name} has {entry.members:,} members. Save A and b by themselves")
        # What a function handle has captured is a copy, and may be out of date.
        owed += [name + "/" + "<captured>" * ("function handle" in kind)] * entry.members
        if "<" not in name and not kind.endswith("scalar struct"):
            is_numeric = kind.endswith(("matrix", "scalar", "bool")) and "permutation" not in kind
            load = functools.partial(_load, stream, entry, budget) if is_numeric else None
            variables[name] = Variable(entry.shape, kind, load)
    return variables
