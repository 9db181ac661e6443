"""A method that holds more than arrays, such as a function or a network, as a pytree for `jit`."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jplo._foundations.identity import Recognised
from jplo._foundations.pytree import pytree, static
from jplo._methods.protocol import Method, name_of

_ARRAYS = jax.Array, np.ndarray, np.generic


@pytree
class PartlyStatic:
    """A method whose other leaves are part of the program. Its attributes are the method's."""

    traced: tuple[Any, ...]
    fixed: tuple[Recognised | None, ...] = static()
    """Each leaf stands in one of the two, and None in the other."""
    structure: Any = static()

    @property
    def name(self) -> str:
        return name_of(as_given(self))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(as_given(self), name)


def as_given(method: Any) -> Method:
    """The caller's own object."""
    if not isinstance(method, PartlyStatic):
        return method
    pairs = zip(method.traced, method.fixed, strict=True)
    return method.structure.unflatten(a if fixed is None else fixed.function for a, fixed in pairs)


def _are_traced(method: Method) -> Iterator[bool]:
    def is_network(node: Any) -> bool:
        return node is not method and callable(node) and not isinstance(node, jax.tree_util.Partial)

    for node in jax.tree.leaves(method, is_network):
        # A network's Python numbers are settings that its code branches on, as in dropout.
        kinds = _ARRAYS if is_network(node) else (*_ARRAYS, int, float, complex)
        yield from (isinstance(leaf, kinds) for leaf in jax.tree.leaves(node))


def _as_static(leaf: Any) -> Recognised:
    try:
        return Recognised(leaf, (type(leaf), hash(leaf), leaf))
    except TypeError:
        return Recognised(leaf, id(leaf))


def with_static_leaves(method: Method) -> Any:
    """The method itself if JAX can trace all of its leaves, and else a `PartlyStatic`."""
    leaves, structure = jax.tree.flatten(method)
    pairs = list(zip(leaves, _are_traced(method), strict=True))
    if all(is_traced for _, is_traced in pairs):
        return method
    return PartlyStatic(
        tuple(leaf if is_traced else None for leaf, is_traced in pairs),
        tuple(None if is_traced else _as_static(leaf) for leaf, is_traced in pairs),
        structure,
    )
