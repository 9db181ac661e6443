"""What a file can supply for each role: A, b, the weights and so on."""

import abc
import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jplo._files.budget import Budget
from jplo._files.parts import complex_from, names_imaginary_part, pairs_among
from jplo._files.reading import GUESSED, NAMED, NEARLY_NAMED, Reading
from jplo._files.variable import Variable

_MOST_LISTED = 40


@contextlib.contextmanager
def naming_the_file(path: Path) -> Iterator[None]:
    """Each format's library has errors of its own for damage."""
    try:
        yield
    except ImportError:
        raise
    except MemoryError as error:
        raise ValueError(f"Cannot read {path}: this process has too little memory.") from error
    except Exception as error:
        cause = str(error).rstrip(".") or type(error).__name__
        raise ValueError(f"Cannot read {path}: {cause}.") from error


def listed(names: Sequence[str]) -> str:
    """For an error message."""
    more = f" and {len(names) - _MOST_LISTED:,} more" * (len(names) > _MOST_LISTED)
    return ", ".join(names[:_MOST_LISTED]) + more or "nothing"


class Source(abc.ABC):
    """A file, and the arrays that it declares."""

    def __init__(self, path: Path, budget: Budget) -> None:
        self.path, self.budget = path, budget

    def guarded(self, load: Callable[[], Any]) -> Callable[[], Any]:
        """`load`, done once, with errors that name the file."""
        return functools.cache(naming_the_file(self.path)(load))

    @abc.abstractmethod
    def contents(self) -> str:
        """What the file holds, for an error message."""

    @abc.abstractmethod
    def named(self, name: str) -> list[Reading]:
        """The readings of what the user asked for. Empty if there is no such thing."""

    @abc.abstractmethod
    def unnamed(self, role: str, others: Sequence[str] = ()) -> list[Reading]:
        """All that could play the role "A", "b", "masks" and so on.

        `others` names what is in use for something else.
        """

    def for_role(self, role: str, name: str | None, others: Sequence[str] = ()) -> list[Reading]:
        """Either of those. A name that is not there raises."""
        if name is None:
            return self.unnamed(role, others)
        if not (readings := self.named(name)):
            raise ValueError(f"There is no {name!r}. {self.contents()}")
        return readings

    def patterns(self, name: str | None, others: Sequence[str]) -> list[Reading]:
        """All that could be b where no A settles its shape."""
        return self.for_role("b", name, others)

    def pairs(
        self, a_role: str, a_name: str | None, b_name: str | None, others: Sequence[str]
    ) -> list[tuple[Reading, Reading]]:
        """All that could be A and b."""
        matrices, vectors = (
            self.for_role(a_role, a_name, others),
            self.for_role("b", b_name, others),
        )
        return [(A, b) for A in matrices for b in vectors if A.identity != b.identity]


def _joined(real: Variable, imaginary: Variable) -> Variable:
    def load() -> Any:
        assert real.load and imaginary.load
        return complex_from(real.load(), imaginary.load())

    return Variable(real.shape, "complex", load, 2 * (real.peak_bytes + imaginary.peak_bytes))


class Variables(Source):
    """A file of named arrays."""

    def __init__(self, path: Path, budget: Budget, variables: dict[str, Variable]) -> None:
        super().__init__(path, budget)
        self._variables, names = dict(variables), list(variables)
        self._parts: dict[str, tuple[str, str]] = {}
        for stem, places in pairs_among(names, by_initial=True).items():
            real, imaginary = (variables[names[place]] for place in places)
            if real.load and imaginary.load and real.shape == imaginary.shape:
                stem = stem if stem and stem not in variables else f"{stem}(complex)"
                self._variables[stem] = _joined(real, imaginary)
                self._parts[stem] = names[places[0]], names[places[1]]

    def contents(self) -> str:
        return f"{self.path} holds: {listed([f'{n} ({v})' for n, v in self._variables.items()])}."

    def _reading(self, name: str, standing: int) -> Reading:
        variable = self._variables[name]

        def loaded_by(load: Callable[[], Any] | None) -> Any:
            if load is None:
                raise ValueError(f"{name} is not an array of numbers ({variable})")
            self.budget.claim(f"{name} ({variable})", variable.peak_bytes)
            return load()

        def as_weights() -> Reading:
            load = self.guarded(lambda: loaded_by(variable.load_as_weights))
            return reading._replace(name=f"{name} (it marks the bad pixels)", load=load)

        def find_imaginary_part() -> str | None:
            alike = (n for n, other in self._variables.items() if other.shape == variable.shape)
            return next((n for n in alike if is_real and names_imaginary_part(name, n)), None)

        shown = " + i·".join(self._parts.get(name, [name]))
        shown += f" ({'; '.join(variable.notes)})" * bool(variable.notes)
        is_real = "complex" not in variable.kind
        reading = Reading(
            str(self.path),
            shown,
            variable.shape,
            self.guarded(lambda: loaded_by(variable.load)),
            id(variable),
            standing,
            is_real,
            doubts=tuple(f"In {self.path}, {doubt}" for doubt in variable.doubts),
            marks_gaps=variable.marks_gaps,
            measured=variable.measured,
            as_weights=as_weights if variable.load_as_weights else None,
            find_imaginary_part=find_imaginary_part,
        )
        return reading

    def _distinct(self, names: Sequence[str]) -> list[str]:
        """One name for each array, however many links lead to it."""
        return list({id(self._variables[name]): name for name in reversed(names)}.values())[::-1]

    def _matches(self, name: str) -> tuple[list[str], list[str]]:
        """Those of that name, with or without their groups; and those in another case."""
        paths = {name, name.lstrip("/"), name.replace(".", "/")}
        exact = [n for n in self._variables if n in paths]
        for spelt in str, str.lower:
            ends = tuple("/" + spelt(path) for path in paths)
            found = self._distinct([n for n in self._variables if spelt("/" + n).endswith(ends)])
            if spelt is str:
                exact = exact or found
        return exact, found

    def named(self, name: str) -> list[Reading]:
        exact, alike = self._matches(name)
        if len(found := exact or alike) == 1:
            return [self._reading(found[0], NAMED)]
        match = re.fullmatch(r"(\d+)(?::(\d+))?", name)
        if not match or len(self._variables) != 1:
            return []
        whole, first, last = (
            self._reading(min(self._variables), NAMED),
            int(match[1]),
            int(match[2] or match[1]),
        )
        if len(whole.shape) != 2 or not 1 <= first <= last <= whole.shape[1]:
            return []
        columns = whole._replace(name=f"columns {name} of {whole.name}", identity=name)
        shape = whole.shape[0], last - first + 1
        return [columns._replace(shape=shape, load=lambda: whole.load()[:, first - 1 : last])]

    def unnamed(self, role: str, others: Sequence[str] = ()) -> list[Reading]:
        exact, alike = self._matches(role)
        if not (exact or alike) and role == "masks":
            exact, alike = self._matches("A")
        exact = [name for name in exact if not self._variables[name].is_auxiliary]
        if len(exact) == 1:
            return [self._reading(exact[0], NAMED)]
        parts = {part for pair in self._parts.values() for part in pair}
        taken = {reading.identity for name in others for reading in self.named(name)}
        free = {n: v for n, v in self._variables.items() if id(v) not in taken}
        numeric = [n for n, v in free.items() if v.load and 0 not in v.shape]
        if role in ("A", "masks", "b"):
            numeric = [name for name in numeric if not free[name].is_auxiliary]
        names = self._distinct([n for n in numeric if n not in parts] or list(self._variables))
        if len(names) == 1:
            return [self._reading(names[0], NAMED)]
        standings = {name: NEARLY_NAMED for name in alike}
        standings |= {name: NAMED for name in numeric if role == "b" and free[name].is_signal}
        return [self._reading(name, standings.get(name, GUESSED)) for name in names]
