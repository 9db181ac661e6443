"""Frozen dataclasses that are pytrees, and option fields that check themselves."""

import ast
import dataclasses
import math
import numbers
import operator
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that shapes the compiled program, so that changing it compiles again."""
    return dataclasses.field(default=default, metadata={"static": True})


def aside() -> Any:
    """A field that is no part of the pytree: it is None in any copy that JAX makes."""
    return dataclasses.field(default=None, compare=False, metadata={"aside": True})


def option(
    default: Any, kind: type = float, *, positive: bool = False, is_static: bool = False
) -> Any:
    """A non-negative numeric option, traced unless `is_static`. See `Options`."""
    metadata = {"kind": kind, "positive": positive, "static": is_static}
    return dataclasses.field(default=default, metadata=metadata)


class Options:
    """A `pytree` that checks each concrete `option`, and gives it one type.

    So 0 and 0.0 share a program.
    """

    def __post_init__(self: Any) -> None:
        for field in dataclasses.fields(self):
            kind, value = field.metadata.get("kind"), getattr(self, field.name)
            if kind is None or (value is None and field.default is None):
                continue
            if isinstance(value, jax.Array | np.ndarray) and not field.metadata["static"]:
                if isinstance(value, jax.core.Tracer) or value.ndim > 0:
                    continue
                value = value.item()
            positive = field.metadata["positive"]
            if not (
                isinstance(value, numbers.Real)
                and math.isfinite(value)
                and kind(value) == value
                and (kind(value) > 0 if positive else kind(value) >= 0)
            ):
                raise ValueError(
                    f"{type(self).__name__}: {field.name} must be a "
                    f"{'positive' if positive else 'non-negative'} "
                    f"{'integer' if kind is int else 'number'}, not {value!r}."
                )
            object.__setattr__(self, field.name, kind(value))


def check_shapes(options: Any) -> None:
    """Refuse an array for an `option`. It may only hold one until `vmap` has taken its axes."""
    for field in dataclasses.fields(options) if issubclass(type(options), Options) else ():
        if "kind" in field.metadata and (shape := np.shape(getattr(options, field.name))):
            raise ValueError(
                f"{type(options).__name__}: {field.name} must be one number, but it has shape "
                f"{shape}. To try several values, use jax.vmap or a loop."
            )


def unchecked(cls: type[T], **fields: Any) -> T:
    """A `pytree` made without its `__init__`: no checks, no copy to the device, any batch axes."""
    node = object.__new__(cls)
    vars(node).update(fields)
    return node


def with_fields(node: T, **changes: Any) -> T:
    """`dataclasses.replace` for a `pytree`, without its `__init__`, which takes far longer."""
    return unchecked(type(node), **(vars(node) | changes))


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields, apart from the `static` ones, are leaves.

    JAX rebuilds pytrees around placeholders, so unflattening bypasses `__init__` and its checks.
    Leaves that a later release appends have their defaults in older pickles and exports.
    """
    built: Any = dataclasses.dataclass(frozen=True, init="__init__" not in vars(cls))(cls)
    fields = [field for field in dataclasses.fields(built) if not field.metadata.get("aside")]
    fixed = tuple(field.name for field in fields if field.metadata.get("static"))
    traced = tuple(field.name for field in fields if field.name not in fixed)
    keys = [jax.tree_util.GetAttrKey(name) for name in traced]
    for field in fields:
        if field.default_factory is not dataclasses.MISSING:
            setattr(built, field.name, field.default_factory())

    # One getter is several times as fast as a loop. With two names more, it always gives a tuple.
    names, count = fixed + traced, len(fixed)
    read = operator.attrgetter(*names, "__class__", "__class__")

    def flatten(node: T) -> tuple[Any, tuple[Any, ...]]:
        values = read(node)
        return values[count:-2], values[:count]

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, statics = flatten(node)
        return list(zip(keys, children, strict=True)), statics

    def unflatten(values: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(built)
        vars(node).update(zip(names, (*values, *children), strict=False))
        return node

    jax.tree_util.register_pytree_with_keys(built, flatten_with_keys, unflatten, flatten)
    return built


def exportable(cls: type[T]) -> type[T]:
    """Let `jax.export` serialise a NamedTuple, or a `pytree` whose static fields are literals."""
    name = f"jplo.{cls.__name__}"  # Stored files hold it, so it must not follow the module.
    if cls.__base__ is tuple:
        return jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    return jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=name,
        serialize_auxdata=lambda statics: repr(statics).encode(),
        deserialize_auxdata=lambda text: ast.literal_eval(text.decode()),
    )


def cast_floats(tree: T, real_dtype: Any) -> T:
    """Give every real or complex leaf the precision of `real_dtype`."""

    def cast(leaf: Any) -> Any:
        dtype = jax.numpy.result_type(leaf)
        if not jax.numpy.issubdtype(dtype, np.inexact):
            return leaf
        is_complex = jax.numpy.issubdtype(dtype, np.complexfloating)
        return jax.numpy.asarray(leaf, field_dtype(real_dtype, is_complex))

    return jax.tree.map(cast, tree)


def field_dtype(real_dtype: Any, is_complex: bool) -> np.dtype:
    """The real or complex dtype with the precision of `real_dtype`."""
    return np.result_type(real_dtype, np.complex64) if is_complex else np.dtype(real_dtype)


@exportable
@pytree
class Static:
    """Any hashable value, as an argument that shapes a program."""

    value: Any = static()
