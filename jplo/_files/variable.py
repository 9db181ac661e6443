"""An array in a file, known by its declared shape before it is loaded."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jplo._files.parts import complex_from, fields_of_pair
from jplo._foundations.pytree import T

_BYTES_OF_A_NONZERO = 40
"""Its value and its place, as stored and then as the solver holds them."""


class Variable(NamedTuple):
    """`load` is None for anything that is not a numeric array."""

    shape: tuple[int, ...]
    kind: str
    load: Callable[[], Any] | None = None
    peak_bytes: float = 0
    """The memory that loading takes, with any conversion to floats."""
    notes: tuple[str, ...] = ()
    """What `load` does to the stored numbers, because the file says so."""
    doubts: tuple[str, ...] = ()
    """What the file says of them, and `load` does not follow."""
    marks_gaps: bool = False
    """Whether NaN is the file's word that a value is not to be used."""
    is_signal: bool = False
    is_auxiliary: bool = False
    """Whether the file names it as the measurement; or as an axis, a mask or the like."""
    measured: str | None = None
    """Either "amplitude" or "db", if the file says so."""
    load_as_weights: Callable[[], Any] | None = None
    """For a mask that marks the bad pixels: which ones are good."""

    @classmethod
    def of(cls, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Any]) -> "Variable":
        """A dense array of any dtype. A real and an imaginary field make a complex number."""
        size = math.prod(shape)
        if fields := fields_of_pair(dtype):

            def joined() -> np.ndarray:
                stored = load()
                return complex_from(*(stored[field] for field in fields))

            return cls(shape, "complex", joined, size * (dtype.itemsize + 16))
        if dtype.kind not in "biufc":
            kind = "pickled objects, which are never loaded" if dtype.hasobject else dtype.name
            return cls(shape, "records; save them as plain arrays" if dtype.names else kind)
        is_ready = dtype.kind in "fc" and dtype.isnative
        return cls(shape, dtype.name, load, size * (dtype.itemsize + 8 * (not is_ready)))

    @classmethod
    def sparse(cls, shape: tuple[int, ...], nonzeros: float, load: Callable[[], Any]) -> "Variable":
        """A sparse matrix."""
        return cls(shape, "sparse", load, _BYTES_OF_A_NONZERO * nonzeros + 8 * sum(shape))

    def __str__(self) -> str:
        return f"{shape_in_words(self.shape)} {self.kind}"


def or_unreadable(declare: Callable[..., T], *arguments: Any) -> T | Variable:
    """What `declare` gives. A fault in one variable is told to whoever asks for that one alone."""
    try:
        return declare(*arguments)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # Each format's library has errors of its own.
        return Variable((), f"unreadable: {error}")


def shape_in_words(shape: tuple[int, ...]) -> str:
    """As in 32 × 16."""
    return " × ".join(map(str, shape)) or "scalar"
