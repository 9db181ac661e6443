"""A record on its way between two programs, as a few arrays rather than dozens.

JAX spends microseconds on each array that leaves a program: in all, as much as a small solve.
"""

import math
from collections import defaultdict
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.pytree import pytree, static

T = TypeVar("T", bound=type)

_LARGEST_JOINED = 1024
"""A longer array travels alone, to save its copy."""
_LEAST_LENT = 2**13

_handed_on: set[type] = set()


def handed_on(record: T) -> T:
    """Mark a record that only other stages read, so that it can travel as a `Parcel`."""
    _handed_on.add(record)
    return record


@pytree
class _Lent:
    """Stands for a leaf of the program's own arguments, which XLA would copy to return it."""

    index: int = static()


@pytree
class Parcel:
    """A record's leaves, joined by dtype."""

    arrays: list[Any]
    tree: Any = static()
    places: tuple[tuple[int, int | None, tuple[int, ...], str], ...] = static()
    """Each leaf's array, its offset there unless it is alone, its shape and its dtype."""
    problem_size: int = static()


def _pack(record: Any, lent: dict[int, _Lent]) -> Parcel:
    leaves, tree = jax.tree.flatten(record)
    groups: dict[Any, list[Array]] = defaultdict(list)
    places = []
    has_doubles = any(leaf.dtype == jnp.float64 for leaf in leaves)
    for_integers = jnp.dtype(jnp.float64 if has_doubles else jnp.int32)  # Both hold ours exactly.
    for number, leaf in enumerate(leaves):
        dtype = leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else for_integers
        is_alone = leaf.size > _LARGEST_JOINED
        name = number if is_alone else dtype.name
        offset = sum(part.size for part in groups[name])
        groups[name].append(leaf if is_alone else leaf.astype(dtype).ravel())
        place = list(groups).index(name), None if is_alone else offset
        places.append((*place, leaf.shape, leaf.dtype.name))
    arrays = [parts[0] if len(parts) == 1 else jnp.concatenate(parts) for parts in groups.values()]
    carried = [lent.get(id(array), array) for array in arrays]
    return Parcel(carried, tree, tuple(places), getattr(record, "problem_size", 0))


def _unpack(parcel: Parcel) -> Any:
    def leaf(index: int, offset: int | None, shape: tuple[int, ...], dtype: str) -> Array:
        array = parcel.arrays[index]
        if offset is None:
            return array
        return array[offset : offset + math.prod(shape)].reshape(shape).astype(dtype)

    return parcel.tree.unflatten(leaf(*place) for place in parcel.places)


def packed(results: Any, arguments: tuple[Any, ...]) -> Any:
    """`results`, with each record that is `handed_on` as a parcel, for `completed` to finish."""
    leaves = enumerate(jax.tree.leaves(arguments))
    lent = {id(leaf): _Lent(index) for index, leaf in leaves if leaf.size >= _LEAST_LENT}

    def is_marked(node: Any) -> bool:
        return type(node) in _handed_on

    return jax.tree.map(lambda n: _pack(n, lent) if is_marked(n) else n, results, is_leaf=is_marked)


def completed(results: Any, arguments: tuple[Any, ...]) -> Any:
    """A program's results, with the large arrays that it only passed on from these arguments."""
    leaves = jax.tree.leaves(arguments)
    return jax.tree.map(
        lambda node: leaves[node.index] if isinstance(node, _Lent) else node,
        results,
        is_leaf=lambda node: isinstance(node, _Lent),
    )


def unpacked(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments, with each parcel as its record again."""
    return tuple(_unpack(one) if isinstance(one, Parcel) else one for one in arguments)


def outlined(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments, with each parcel as its record of places, which can be described."""
    return tuple(
        one.tree.unflatten(map(str, one.places)) if isinstance(one, Parcel) else one
        for one in arguments
    )
