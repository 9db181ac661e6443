"""Finding A and b in files of any supported format."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jplo._files import binary
from jplo._files.text import Table, read_table
from jplo._files.variable import Variable

DEFAULT_LIMIT_GIB = 2

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TEXT_OVERHEAD = 8
"""Parsing takes about this many times a text file's size."""


class Source:
    """A file, and the variables that it declares. Its format is told by its content."""

    def __init__(self, path: Path, limit_bytes: float, decimal: str | None = None) -> None:
        self.path, self._limit = path, limit_bytes
        self._table: Table | None = None
        with open(path, "rb") as stream:
            head = stream.read(520)
        with self._naming_the_file():
            self.variables = self._list(head, decimal)

    @contextlib.contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except ImportError:
            raise
        except Exception as error:  # Each format's library has errors of its own for damage.
            cause = str(error).rstrip(".") or type(error).__name__
            raise ValueError(f"Cannot read {self.path}: {cause}.") from error

    def _list(self, head: bytes, decimal: str | None) -> dict[str, Variable]:
        if not head:
            raise ValueError("it is empty")
        if head.startswith(b"\x93NUMPY"):
            return binary.npy_variables(self.path)
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return binary.npz_variables(self.path)
        if _HDF5 in (head[:8], head[512:]) or self.path.suffix.lower() in (".h5", ".hdf5"):
            return binary.hdf5_variables(self.path)
        if head.startswith(b"MATLAB 5") or (self.path.suffix.lower() == ".mat" and 0 in head):
            return binary.mat_variables(self.path)
        if head.startswith(b"\x80"):
            raise ValueError("it is a pickle, and those are never loaded. Save it with numpy.savez")
        self._check_size("its text", _TEXT_OVERHEAD * self.path.stat().st_size)
        table = self._table = read_table(self.path.read_bytes(), decimal)
        return {self.path.stem: Variable(table.values.shape, "table", lambda: table.values, 8)}

    def _check_size(self, what: str, size: int) -> None:
        if size > self._limit:
            raise ValueError(
                f"{what} would take {size / 2**30:,.3g} GiB, past the limit of "
                f"{self._limit / 2**30:g} GiB. Raise it with --max-gib"
            )

    def contents(self) -> str:
        """What the file holds, for an error message."""
        if self._table is not None and self._table.names:
            return f"{self.path} has the columns {', '.join(self._table.names)}."
        listed = ", ".join(f"{name} ({variable})" for name, variable in self.variables.items())
        return f"{self.path} holds: {listed or 'nothing'}."

    def numeric(self) -> dict[str, Variable]:
        """The variables that could be A or b."""
        return {name: v for name, v in self.variables.items() if v.load and 0 not in v.shape}

    def _columns(self, selector: str) -> list[int]:
        """A table's columns, by header or as a range from 1, such as 2:5."""
        assert self._table is not None
        names = [name.lower() for name in self._table.names or []]
        if selector.lower() in names:
            return [index for index, name in enumerate(names) if name == selector.lower()]
        if match := re.fullmatch(r"(\d+)(?::(\d+))?", selector):
            first, last = int(match[1]), int(match[2] or match[1])
            if 1 <= first <= last <= self._table.values.shape[1]:
                return list(range(first - 1, last))
        return []

    def find(self, name: str) -> str | None:
        """The variable or column called `name`, in any case or group, if there is just one."""
        if name in self.variables or (self._table is not None and self._columns(name)):
            return name
        alike = [
            n for n in self.variables if n.rpartition("/")[2].lower() == name.lower().lstrip("/")
        ]
        alike += [n for n in self.variables if "/" in n and n == name.lstrip("/")]
        return alike[0] if len(alike) == 1 else None

    def load(self, name: str) -> Any:
        """A variable, or columns of a table."""
        found = self.find(name)
        if found is None:
            raise ValueError(f"There is no {name!r}. {self.contents()}")
        if self._table is not None and self._columns(found):
            return self._table.values[:, self._columns(found)]
        variable = self.variables[found]
        with self._naming_the_file():
            if variable.load is None:
                raise ValueError(f"{found} is not an array of numbers ({variable})")
            self._check_size(f"{found} ({variable})", variable.declared_bytes)
            return variable.load()

    def load_only(self, usual_name: str, option: str) -> Any:
        """The variable with the usual name, or else the file's only one."""
        if self.find(usual_name) is not None:
            return self.load(usual_name)
        candidates = self.numeric() or self.variables
        if len(candidates) != 1:
            raise ValueError(
                f"Which variable is {usual_name}? Name it with {option}. {self.contents()}"
            )
        return self.load(*candidates)

    def load_pair(
        self, a_name: str | None, b_name: str | None, others: list[str]
    ) -> tuple[Any, Any]:
        """A and b from one file. `others` names what is in use for something else."""
        if self._table is not None:
            if not self._columns(b_name or "b"):
                raise ValueError(
                    f"Which column is b? Use --b-var, or give b's file. {self.contents()}"
                )
            taken = [c for name in (b_name or "b", *others) for c in self._columns(name)]
            A = self.load(a_name) if a_name else np.delete(self._table.values, taken, axis=1)
            return A, self.load(b_name or "b")
        a_name, b_name = a_name or self.find("A"), b_name or self.find("b")
        if a_name is None or b_name is None:
            a_name, b_name = self._guess_pair(a_name, b_name, others)
        return self.load(a_name), self.load(b_name)

    def _guess_pair(
        self, a_name: str | None, b_name: str | None, others: list[str]
    ) -> tuple[str, str]:
        """The one matrix, and the one vector with an entry for each of its rows."""
        shapes = {name: v.shape for name, v in self.numeric().items() if name not in others}
        matrices = [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
        pairs = [
            (a, b)
            for a in ([a_name] if a_name else matrices)
            for b in ([b_name] if b_name else shapes)
            if a != b
            and {a, b} <= set(shapes)
            and shapes[a]
            and shapes[b]
            and np.prod(shapes[b]) == max(shapes[b]) == shapes[a][0]
        ]
        if len(pairs) != 1:
            raise ValueError(
                f"Which variables are A and b? Use --a-var and --b-var. {self.contents()}"
            )
        return pairs[0]
