"""Telling whether two traced functions compute the same."""

import dataclasses
import hashlib
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal


def is_key(value: Any) -> bool:
    """Whether it is an array of typed JAX keys."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _held_values(part: Any) -> Iterator[Any]:
    """The numbers in a jaxpr, or in a parameter of one. Its text leaves the arrays out."""
    if isinstance(part, tuple | list):
        for element in part:
            yield from _held_values(element)
    elif isinstance(part, Literal):
        yield part.val
    elif hasattr(part, "eqns"):
        yield from getattr(part, "consts", ())
        yield from _held_values([[*eqn.invars, *eqn.params.values()] for eqn in part.eqns])
        yield from _held_values(getattr(part, "jaxpr", part).outvars)


def digest_of(jaxprs: Iterable[Any], is_portable: bool = False) -> str:
    """A hash of their operations and of every number inside. They must hold no tracer.

    A callback counts by its address; or by its name alone, for a digest that another process reads.
    """
    digest = hashlib.sha256()
    for jaxpr in jaxprs:
        text = str(jaxpr)
        digest.update((re.sub(r" at 0x\w+", "", text) if is_portable else text).encode())
        with jax.ensure_compile_time_eval():
            for value in _held_values(jaxpr):
                digest.update(
                    np.asarray(jax.random.key_data(value) if is_key(value) else value).tobytes()
                )
    return digest.hexdigest()


@dataclasses.dataclass(frozen=True)
class Recognised:
    """A caller's function as a static field: equal to another only if both compute the same."""

    function: Callable[..., Any] = dataclasses.field(compare=False)
    identity: object

    @classmethod
    def of(cls, function: Callable[..., Any], uses: Iterable[Callable[[], Any]]) -> "Recognised":
        """`uses` call it in each way that the program will."""
        jaxprs = [jax.make_jaxpr(use)() for use in uses]
        if any(isinstance(held, jax.core.Tracer) for held in _held_values(jaxprs)):
            return cls(function, object())
        return cls(function, digest_of(jaxprs))
