"""The key, the recipe and the method of a table's trials, of which each row may have its own."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._foundations.arrays import is_traced
from jplo._foundations.batching import take
from jplo._foundations.pytree import pytree, static, with_fields
from jplo._methods.protocol import Method
from jplo._solve.inputs.seed import Seed
from jplo._sweeps.recipe import Recipe


@pytree
class Setup:
    """One of each, or several of one structure. Then the leaves that differ are stacked."""

    seed: Seed
    recipe: Recipe
    method: Method
    is_stacked: tuple[bool, ...] = static(())
    """For each leaf. Empty if none is."""

    @classmethod
    def stack(cls, setups: Sequence["Setup"]) -> "Setup":
        """From single ones."""
        columns = list(zip(*map(jax.tree.leaves, setups), strict=True))
        differs = [any(leaf is not column[0] for leaf in column) for column in columns]
        leaves = [
            (jnp if is_traced(column) else np).asarray(column) if stacks else column[0]
            for column, stacks in zip(columns, differs, strict=True)
        ]
        return _with_leaves(setups[0], leaves, differs)

    def at(self, point: Array) -> "Setup":
        """A single one again."""
        leaves = [take(leaf, point) if stacked else leaf for leaf, stacked in self._marked()]
        return _with_leaves(self, leaves, [])

    def joined(self, is_batched: Sequence[bool], size: int, points: int) -> "Setup":
        """A batch of stacks of so many points, as one stack. Some leaves may lack that axis."""
        leaves, marks = [], []
        for (leaf, stacked), batched in zip(self._marked(), is_batched, strict=True):
            if stacked or batched:
                leaf = jnp.expand_dims(leaf, [0] * (not batched) + [1] * (not stacked))
                leaf = jnp.broadcast_to(leaf, (size, points, *leaf.shape[2:]))
                leaf = leaf.reshape(size * points, *leaf.shape[2:])
            leaves.append(leaf)
            marks.append(stacked or batched)
        return _with_leaves(self, leaves, marks)

    def _marked(self) -> Any:
        return itertools.zip_longest(jax.tree.leaves(self), self.is_stacked, fillvalue=False)


def _with_leaves(like: Setup, leaves: list[Any], is_stacked: list[bool]) -> Setup:
    setup = jax.tree.unflatten(jax.tree.structure(like), leaves)
    return with_fields(setup, is_stacked=tuple(is_stacked) * any(is_stacked))
