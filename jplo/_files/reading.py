"""An array that a file could supply, before it is loaded."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from jplo._files.variable import shape_in_words

NAMED, NEARLY_NAMED, GUESSED = range(3)


class Reading(NamedTuple):
    """One way to take one array from a file."""

    file: str
    name: str
    shape: tuple[int, ...]
    load: Callable[[], Any]
    identity: Hashable
    """Equal for all readings of one variable or table."""
    standing: int = NAMED
    is_real: bool = True
    """False if it is declared complex."""
    passed_over: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    """What the user must hear if this reading is taken."""
    line_of: Callable[[int], int | None] = lambda row: None
    """Where in the file a row with an empty cell stands."""
    find_imaginary_part: Callable[[], str | None] = lambda: None
    """Another array of the file, of the same shape, that is named as that."""

    @property
    def size(self) -> int:
        """How many entries it has."""
        return math.prod(self.shape)

    def __str__(self) -> str:
        passed = f"; passed over {', '.join(self.passed_over)}" * bool(self.passed_over)
        return f"{self.file}, {self.name}, {shape_in_words(self.shape)}{passed}"
