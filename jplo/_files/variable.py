"""An array in a file, known by its declared shape before it is loaded."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple


class Variable(NamedTuple):
    """`load` is None for anything that is not a numeric array."""

    shape: tuple[int, ...]
    kind: str
    load: Callable[[], Any] | None
    itemsize: int = 16

    @property
    def declared_bytes(self) -> int:
        """What it would take in memory, once it is dense and in double precision."""
        return math.prod(self.shape) * max(self.itemsize, 8)

    def __str__(self) -> str:
        return f"{' × '.join(map(str, self.shape)) or 'scalar'} {self.kind}"
