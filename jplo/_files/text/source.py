"""A table as a source of A, b and the rest."""

import functools
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jplo._files.budget import Budget
from jplo._files.parts import complex_from, pairs_among
from jplo._files.reading import Reading
from jplo._files.sources import Source, listed
from jplo._files.text import columns
from jplo._files.text.columns import Choice
from jplo._files.text.odd_columns import doubt_of_matrix, doubt_of_vectors
from jplo._files.text.pattern import below_axis, beside_axis, doubts_of_margins
from jplo._files.text.table import Table


class Columns(Source):
    """A text file, with each way to take its rows. The flags are the user's word, if any."""

    def __init__(
        self,
        path: Path,
        budget: Budget,
        ways: list[Table],
        has_index: bool | None = None,
        has_header: bool | None = None,
    ) -> None:
        super().__init__(path, budget)
        self._ways, self._has_index, self._has_header = ways, has_index, has_header

    def contents(self) -> str:
        table = self._ways[0]
        if table.headers:
            names = [name or "(no name)" for name in table.headers[-1]]
            return f"{self.path} has the columns {listed(names)}."
        return f"{self.path} has {len(table.body.has_numbers)} columns, and no header."

    def _reading(self, table: Table, choice: Choice) -> Reading:
        chosen, take = choice.columns, functools.partial(table.take, budget=self.budget)
        names = [columns.name_of(table, column) for column in chosen] if table.headers else []
        partner = {chosen[real]: chosen[other] for real, other in pairs_among(names).values()}
        imaginary = set(partner.values())
        kept = [column for column in chosen if column not in imaginary]

        def load() -> Any:
            if not partner:
                return take(kept)
            self.budget.claim("its complex numbers", 16 * table.height * len(kept))
            values = complex_from(take(kept), take([partner.get(c, c) for c in kept]))
            values.imag[:, [column not in partner for column in kept]] = 0
            return values

        return Reading(
            file=str(self.path),
            name=columns.in_words(table, chosen) + " as real and imaginary parts" * bool(partner),
            shape=(table.height, len(kept)),
            load=self.guarded(load),
            identity=self.path,
            passed_over=(*table.passed_over, *choice.passed_over),
            doubts=tuple(f"In {self.path}, {doubt}" for doubt in choice.doubts),
            locate=lambda row, column: f"line {table.line_of(row)}, column {kept[column] + 1}",
        )

    def _select(self, table: Table, selectors: Sequence[str]) -> list[Choice] | None:
        """Columns for all the selectors, under the first numbering in which they make sense."""
        data, found = set(columns.with_data(table, self._has_index).columns), []
        for numbering in columns.numberings(table):
            picks = [columns.selected(table, selector, numbering) for selector in selectors]
            every = [column for pick in picks for column in pick]
            if all(picks):
                is_odd = len(set(every)) < len(every) or not data >= set(every)
                has_b = any(
                    columns.name_of(table, p[0]).lower() == "b" for p in picks if len(p) == 1
                )
                found.append(((is_odd, not has_b), picks))
        if not found:
            return None
        standing, picks = min(found, key=lambda pair: pair[0])
        rivals = [other for rank, other in found if rank == standing and other != picks]
        doubt = (
            "column numbers were counted without the labels or the index, so "
            f"{selectors[0]} is {columns.in_words(table, picks[0])} of the file. Name columns by "
            "their headers to be sure."
        )
        return [Choice(pick, (), (doubt,) * bool(rivals)) for pick in picks]

    def _matrix(self, table: Table, taken: Sequence[int]) -> Choice:
        data = columns.with_data(table, self._has_index)
        kept = [column for column in data.columns if column not in taken]
        if not kept:
            raise ValueError(f"No column is left for A. {self.contents()}")
        doubt = None if self._has_index is False else doubt_of_matrix(table, kept)
        return Choice(kept, data.passed_over, (*data.doubts, *filter(None, [doubt])))

    def _vectors(self, table: Table, role: str, others: Sequence[str]) -> list[Choice]:
        if named := columns.by_name(table, role):
            return [Choice(named)]
        data = columns.with_data(table, self._has_index)
        taken = {column for name in others for column in columns.by_name(table, name)}
        data = data._replace(columns=[c for c in data.columns if c not in taken] or data.columns)
        choices = self._without_an_index(table, data, role)
        if role == "b" and (found := columns.deviations_among(table, choices[0].columns)):
            name = columns.name_of(table, found[0])
            raise ValueError(
                f"In {self.path}, {name!r} is headed as a column of errors, and not of b. Pass "
                f"--noise {shlex.quote(name)} to use it, or name b's columns with --b-var."
            )
        return choices

    def _without_an_index(self, table: Table, data: Choice, role: str) -> list[Choice]:
        first, last = data.columns[0], data.columns[-1]
        if self._has_index is False:
            return [data]
        for end in (first, last) if first != last else ():
            if columns.is_ramp(table.series(end)):
                note = f"{columns.in_words(table, [end])} as an index"
                rest = [column for column in data.columns if column != end]
                return [Choice(rest, (*data.passed_over, note), data.doubts), data]
        doubt = doubt_of_vectors(table, data.columns, role)
        return [data._replace(doubts=(*data.doubts, *filter(None, [doubt])))]

    def _whole_matrix(self, table: Table, others: Sequence[str]) -> Choice:
        """A in a file of its own, which may yet hold b or the weights too."""
        names = table.headers[-1] if table.headers else []
        if len(named := columns.by_name(table, "A")) > 1:
            return Choice(named)
        b = [c for c, name in enumerate(names) if name == "b" and "a" not in names]
        choice = self._matrix(
            table, b + [c for name in others for c in columns.by_name(table, name)]
        )
        notes = (columns.in_words(table, b),) if b else ()
        return choice._replace(passed_over=choice.passed_over + notes)

    def named(self, name: str) -> list[Reading]:
        found = [(table, self._select(table, [name])) for table in self._ways]
        return [self._reading(table, picks[0]) for table, picks in found if picks]

    def for_role(self, role: str, name: str | None, others: Sequence[str] = ()) -> list[Reading]:
        is_whole = (
            name is not None and name.lower() == self.path.stem.lower() and not self.named(name)
        )
        return super().for_role(role, None if is_whole else name, others)

    def unnamed(self, role: str, others: Sequence[str] = ()) -> list[Reading]:
        if role in ("A", "masks"):
            return [self._reading(table, self._whole_matrix(table, others)) for table in self._ways]
        found = ((t, choice) for t in self._ways for choice in self._vectors(t, role, others))
        return [self._reading(table, choice) for table, choice in found]

    def patterns(self, name: str | None, others: Sequence[str]) -> list[Reading]:
        readings = super().patterns(name, others)
        if name is not None or min(readings[0].shape) == 1:
            return readings
        table = self._ways[0] if self._has_header is False else below_axis(self._ways[0])
        choice = self._vectors(table, "b", others)[0]
        choice = choice if self._has_index is False else beside_axis(table, choice)
        choice = choice._replace(doubts=choice.doubts + doubts_of_margins(table))
        return [self._reading(table, choice), *readings]

    def pairs(
        self, a_role: str, a_name: str | None, b_name: str | None, others: Sequence[str]
    ) -> list[tuple[Reading, Reading]]:
        found = []
        for name in filter(None, (a_name, b_name)):
            self.for_role("b", name)
        selectors = [b_name or "b", *filter(self.named, others), *filter(None, [a_name])]
        for table in self._ways:
            if picks := self._select(table, selectors):
                taken = [column for pick in picks for column in pick.columns]
                A = picks[-1] if a_name else self._matrix(table, taken)
                if shared := sorted(set(A.columns) & set(picks[0].columns)):
                    raise ValueError(
                        f"A and b would share {columns.in_words(table, shared)}. {self.contents()}"
                    )
                b = self._reading(table, picks[0])._replace(passed_over=())
                found.append((self._reading(table, A), b))
        if not found:
            raise ValueError(f"Which column is b? Use --b-var, or give b's file. {self.contents()}")
        return found
