"""`jax.jit`, but on concrete input with jplo's own XLA options and its cache on disk."""

import functools
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Generic

import jax

from jplo._compile.programs import PROGRAMS, Program, shapes_of, signature_of
from jplo._foundations.arrays import is_traced
from jplo._foundations.control import standard_numerics
from jplo._foundations.pytree import T

_route: ContextVar[Callable[..., Any] | None] = ContextVar("route", default=None)
"""Within `in_stages`, how each `CachedJit` is called."""


def is_tracing() -> bool:
    """Whether a transformation is under way, even one that has not touched our arguments."""
    try:
        from jax.extend.core import get_opaque_trace_state

        current = get_opaque_trace_state()
        with jax.core.eval_context():
            return current != get_opaque_trace_state()
    except (ImportError, AttributeError):  # JAX promises neither name. This sees `jit`, at least.
        return isinstance(jax.device_put(0), jax.core.Tracer)


def is_concrete(arguments: Any) -> bool:
    """Whether these are plain arrays, and nothing asks for `jit`'s own placement or checks."""
    config: Any = jax.config
    if is_tracing() or config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs:
        return False
    leaves, home = jax.tree.leaves(arguments), config.jax_default_device or jax.local_devices()[0]
    placed = (leaf.devices() for leaf in leaves if getattr(leaf, "committed", False))
    is_plain = not is_traced(leaves) and all(devices == {home} for devices in placed)
    return is_plain and jax.sharding.get_abstract_mesh().empty


class CachedJit(Generic[T]):
    """A pure function of pytrees, one of which has the `problem_size` that decides XLA's options.

    Without `has_loops`, compiling it quickly matters more than the speed of its code.
    """

    def __init__(self, function: Callable[..., T], has_loops: bool = True) -> None:
        self.function, self.has_loops = standard_numerics(function), has_loops
        self.traced = jax.jit(self.function)

    def program(self, *arguments: Any) -> Program:
        """Its program for concrete arguments, or for their shapes. XLA compiles it meanwhile."""
        return PROGRAMS.get(self.function, arguments, self.has_loops)

    def run(self, *arguments: Any) -> T:
        """The result, for arguments that are known to be concrete."""
        return self.program(*arguments).wait()(*arguments)

    def __call__(self, *arguments: Any) -> T:
        if (route := _route.get()) is not None:
            return _by_route(None, route, (self, *arguments))
        return self.run(*arguments) if is_concrete(arguments) else self.traced(*arguments)

    def timed(self, *arguments: Any) -> tuple[T, float | None]:
        """The result, and its seconds without the compiling; None where that cannot be told."""
        if not is_concrete(arguments):
            return self.traced(*arguments), None
        compiled, began = self.program(*arguments).wait(), time.perf_counter()
        return jax.block_until_ready(compiled(*arguments)), time.perf_counter() - began


def in_stages(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, for concrete arguments and a function that only calls `CachedJit`s.

    The first time, it is rehearsed on their shapes. So each stage is traced while XLA compiles the
    one before, which saves a core's worth of waiting.
    """
    _rehearse(function, *signature_of(arguments))
    return _by_route(CachedJit.run, function, arguments)


@functools.lru_cache(maxsize=256)
def _rehearse(function: Callable[..., Any], tree: Any, types: Any, _: Any) -> None:
    _by_route(
        lambda stage, *shapes: stage.program(*shapes).outputs, function, shapes_of(tree, types)
    )


def _by_route(route: Callable[..., Any] | None, function: Callable[..., T], arguments: Any) -> T:
    token = _route.set(route)
    try:
        return function(*arguments)
    finally:
        _route.reset(token)
