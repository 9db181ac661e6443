"""A stage's arguments in words that mean the same in every process."""

import dataclasses
from typing import Any

import jax


class _Foreign(Exception):
    """A user's function or class: its code can change while its name stays."""


def _name(kind: type) -> str:
    if kind not in (tuple, list, dict, type(None)) and not kind.__module__.startswith("jplo."):
        raise _Foreign
    return f"{kind.__module__}.{kind.__qualname__}"


def _static(value: Any) -> Any:
    if type(value) in (type(None), bool, int, float, str):
        return value
    if isinstance(value, jax.Device):
        return value.platform, value.id
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _structure(value)
    name = _name(type(value))
    if dataclasses.is_dataclass(value):
        return name, [_static(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, tuple | list):
        return name, [_static(part) for part in value]
    raise _Foreign


def _structure(tree: Any) -> Any:
    if tree.node_data() is None:
        return "leaf"
    kind, fixed = tree.node_data()
    return _name(kind), _static(fixed), [_structure(child) for child in tree.children()]


def describe(tree: Any, types: tuple[Any, ...]) -> str | None:
    """A pytree's structure and its leaves' types, or None if it holds code that is not jplo's."""
    try:
        return repr((_structure(tree), [(t.shape, str(t.dtype), t.weak_type) for t in types]))
    except _Foreign:
        return None
