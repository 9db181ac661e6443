"""Whether two things are the same: options by their description, functions by their trace."""

import dataclasses
import hashlib
import inspect
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

_ADDRESS = re.compile(r" at 0x\w+")


def is_key(value: Any) -> bool:
    """Whether it is an array of typed JAX keys."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_literal(atom: Any) -> bool:
    """Whether this part of a jaxpr is a number. JAX promises no place to import that class from."""
    return type(atom).__name__ == "Literal"


def _as_numpy(value: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(value) if is_key(value) else value)


def _held_values(part: Any) -> Iterator[Any]:
    """The numbers in a jaxpr, or in a parameter of one. Its text leaves the arrays out."""
    if isinstance(part, tuple | list):
        for element in part:
            yield from _held_values(element)
    elif is_literal(part):
        yield part.val
    elif hasattr(part, "eqns"):
        yield from getattr(part, "consts", ())
        yield from _held_values([[*eqn.invars, *eqn.params.values()] for eqn in part.eqns])
        yield from _held_values(getattr(part, "jaxpr", part).outvars)


def digest_of(jaxprs: Iterable[Any], title: str | None = None, in_colour: bool = False) -> str:
    """A hash of the operations in jaxprs that hold no tracer, and of every number inside.

    A callback counts by its name. Without a `title`, its address follows the hash, after a space.
    `in_colour` hashes the text that JAX would print on a terminal.
    """
    digest, addresses = hashlib.sha256((title or "").encode()), []
    for jaxpr in jaxprs:
        # Stored digests know the rule that loops over a batch by the name of JAX's own.
        text = jaxpr.pretty_print(use_color=in_colour).replace(
            "one_by_one.<locals>.add_axis", "sequential_vmap.<locals>.rule"
        )
        digest.update(_ADDRESS.sub("", text).encode())
        addresses += _ADDRESS.findall(text) * (title is None)
        with jax.ensure_compile_time_eval():
            for value in _held_values(jaxpr):
                digest.update(_as_numpy(value).tobytes())
    return digest.hexdigest() + "".join(addresses)


@dataclasses.dataclass(frozen=True)
class Recognised:
    """A caller's function as a static field: equal to another only if both compute the same."""

    function: Any = dataclasses.field(compare=False)
    identity: object

    @classmethod
    def of(cls, function: Any, jaxprs: list[Any]) -> "Recognised":
        """`jaxprs` trace each way in which the program will call it."""
        if any(isinstance(held, jax.core.Tracer) for held in _held_values(jaxprs)):
            return cls(function, object())
        return cls(function, digest_of(jaxprs))


def parts_of(value: Any) -> dict[Any, Any]:
    """The fields of a record, or the entries of a container, or what a function holds."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(value, "_asdict") or isinstance(value, dict):
        return value if isinstance(value, dict) else value._asdict()
    if isinstance(value, tuple | list):
        return dict(enumerate(value))
    if hasattr(value, "func"):
        return {"function": value.func, "args": value.args, "keywords": value.keywords}
    # A function: what it closes over holds its options, as with optax.
    return dict(enumerate(cell.cell_contents for cell in getattr(value, "__closure__", None) or ()))


def describe(value: Any, levels: int | None = 13) -> Any:
    """`value` as JSON that is the same in every process, and differs when an option does.

    Run folders store it. Below so many `levels` only names are given, since closures can be cyclic.
    """
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, Recognised):
        return describe(value.function, levels)
    if isinstance(value, float | jax.Device):
        return value if isinstance(value, float) and math.isfinite(value) else str(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = _as_numpy(value)
        if array.ndim == 0 and not np.iscomplexobj(array):
            return describe(array.item())
        return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()}
    name = getattr(value, "__qualname__", type(value).__qualname__)
    if levels == 0:
        return name
    below = levels and levels - 1
    return {"type": name, **{str(n): describe(part, below) for n, part in parts_of(value).items()}}


def holds_own_code(value: Any) -> bool:
    """Whether it holds a class or a function that is not jplo's, and so may change at any time."""
    value = value.function if isinstance(value, Recognised) else value
    if value is None or isinstance(value, int | float | str | np.generic | np.ndarray | jax.Array):
        return False
    owner = value if inspect.isfunction(value) else type(value)
    is_known = owner in (tuple, list, dict, jax.Device) or str(owner.__module__).startswith("jplo.")
    return not is_known or any(map(holds_own_code, parts_of(value).values()))
