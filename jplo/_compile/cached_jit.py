"""`jax.jit`, but on concrete input with jplo's own XLA options and its cache on disk."""

import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax

from jplo._compile.programs import PROGRAMS, Program
from jplo._foundations.control import standard_numerics

T = TypeVar("T")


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
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.core.Tracer):
            return False
        if getattr(leaf, "committed", False):
            home = config.jax_default_device or jax.local_devices()[0]
            if leaf.devices() != {home}:
                return False
    return jax.sharding.get_abstract_mesh().empty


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
        return self.program(*arguments)(*arguments)

    def __call__(self, *arguments: Any) -> T:
        return self.run(*arguments) if is_concrete(arguments) else self.traced(*arguments)

    def timed(self, *arguments: Any) -> tuple[T, float | None]:
        """The result, and its seconds without the compiling; None where that cannot be told."""
        if not is_concrete(arguments):
            return self.traced(*arguments), None
        compiled, began = self.program(*arguments).wait(), time.perf_counter()
        return jax.block_until_ready(compiled(*arguments)), time.perf_counter() - began
