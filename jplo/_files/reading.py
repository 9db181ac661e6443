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
    locate: Callable[[int, int], str] | None = None
    """In a table, the line and column of an entry."""
    marks_gaps: bool = False
    """Whether NaN is the file's word that a value is not to be used."""
    measured: str | None = None
    """Either "amplitude" or "db", if the file says so."""
    as_weights: Callable[[], "Reading"] | None = None
    """For a mask that marks the bad pixels, the reading that is 1 at the good ones."""
    find_imaginary_part: Callable[[], str | None] = lambda: None
    """Another array of the file, of the same shape, that is named as that."""

    @property
    def size(self) -> int:
        """How many entries it has."""
        return math.prod(self.shape)

    def where(self, place: tuple[Any, ...]) -> str:
        """The file, and an entry's place in it."""
        if self.locate is not None:
            return f"{self.file}, {self.locate(*place)}"
        return f"{self.file}, {self.name}[{', '.join(map(str, place))}] (counted from 0)"

    def __str__(self) -> str:
        passed = f"; passed over {', '.join(self.passed_over)}" * bool(self.passed_over)
        return f"{self.file}, {self.name}, {shape_in_words(self.shape)}{passed}"
