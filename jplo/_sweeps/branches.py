"""A caller's function, called at many shapes, as a switch whose branches share their common work.

XLA compiles each branch apart. But most of a draw depends on m alone, on k alone, or on neither.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jplo._foundations.control import switch
from jplo._foundations.identity import is_literal
from jplo._foundations.pytree import T

_Known = dict[int, list[Any]]
"""The results of operations, by their numbers."""


class _Branch:
    """A traced branch. Operations that do the same to the same values get one number, in any."""

    def __init__(self, function: Callable[[], Any], numbers: dict[Any, int]) -> None:
        self.traced, shapes = jax.make_jaxpr(function, return_shape=True)()
        self.tree, jaxpr = jax.tree.structure(shapes), self.traced.jaxpr
        self.constants = dict(zip(jaxpr.constvars, self.traced.consts, strict=True))
        self.origins: dict[Any, tuple[int, int]] = {}
        self.operations: dict[int, Any] = {}
        for eqn in jaxpr.eqns:
            work = eqn.primitive, tuple(eqn.params.items()), *map(self._name, eqn.invars)
            number = numbers.setdefault(object() if eqn.effects else work, len(numbers))
            self.operations.setdefault(number, eqn)
            self.origins |= {var: (number, place) for place, var in enumerate(eqn.outvars)}

    def _name(self, atom: Any) -> Any:
        if is_literal(atom):
            return atom.aval, np.asarray(atom.val).tobytes()
        return id(self.constants[atom]) if atom in self.constants else self.origins[atom]

    def _read(self, known: _Known, atom: Any) -> Any:
        if is_literal(atom) or atom in self.constants:
            return atom.val if is_literal(atom) else self.constants[atom]
        number, place = self.origins[atom]
        return known[number][place]

    def run(self, known: _Known, others: Iterable["_Branch"] = ()) -> _Known:
        """What is `known`, with the results of all operations that it shares with the others."""
        known = dict(known)
        shared = set(self.operations).intersection(*(other.operations for other in others))
        for number, eqn in self.operations.items():
            if number in shared and number not in known:
                inputs = (self._read(known, atom) for atom in eqn.invars)
                with eqn.ctx.manager:
                    found = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
                known[number] = list(found) if eqn.primitive.multiple_results else [found]
        return known

    def result(self, known: _Known) -> Any:
        """That of the function."""
        read = functools.partial(self._read, self.run(known))
        return jax.tree.unflatten(self.tree, map(read, self.traced.jaxpr.outvars))


def switch_over(
    function: Callable[[int, int], T],
    rows: tuple[int, ...],
    row: Any,
    columns: tuple[int, ...] = (0,),
    column: Any = 0,
) -> T:
    """`function(row, column)` for traced values among the rising `rows` and `columns`.

    It gets them as Python ints. What depends on the column alone should be small.
    """
    numbers: dict[Any, int] = {}
    grid = [[_Branch(functools.partial(function, r, c), numbers) for c in columns] for r in rows]
    row, column = (jnp.array(rows) < row).sum(), (jnp.array(columns) < column).sum()
    common = grid[0][0].run({}, (branch for line in grid for branch in line))

    def of_column(place: int) -> _Known:
        known = grid[0][place].run(common, (line[place] for line in grid))
        return {number: values for number, values in known.items() if number not in common}

    def of_row(place: int) -> T:
        known = grid[place][0].run(common | by_column, grid[place])
        return switch(column, lambda other: grid[place][other].result(known), len(columns))

    places = range(len(columns) * (len(rows) > 1))
    shapes = {
        n: v for p in places for n, v in jax.eval_shape(functools.partial(of_column, p)).items()
    }

    def blank() -> _Known:
        return jax.tree.map(jnp.zeros_like, shapes)

    by_column = (
        switch(column, lambda place: blank() | of_column(place), len(places)) if shapes else {}
    )
    return switch(row, of_row, len(rows))
