"""The compiled programs of this process: found in memory or on disk, or compiled in a thread."""

import contextlib
import functools
import gc
import json
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jplo._compile import disk_cache
from jplo._compile.xla_options import compile_quickly
from jplo._foundations.identity import describe, holds_own_code

_MOST_IN_MEMORY = 512
_CROWDED = 3 / 4
_LEAST_GROWTH = 1 / 16
"""Shares of the memory mappings. The second spares our programs if others fill the process."""


_NUMPY = np.ndarray, np.generic

_listener: ContextVar[Callable[[bool], object]] = ContextVar("listener", default=lambda _: None)


@contextlib.contextmanager
def on_compiling(listener: Callable[[bool], object]) -> Iterator[None]:
    """Call `listener(True)` when this thread starts on or waits for a compilation; False after."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


class Program(NamedTuple):
    """One function for one type of arguments, compiled or still compiling."""

    outputs: Any
    """Their shapes, which are known at once."""
    compiled: Future[jax.stages.Compiled]

    def wait(self) -> jax.stages.Compiled:
        """The machine code, once it is there."""
        if not self.compiled.done():
            _listener.get()(True)
        try:
            return self.compiled.result()
        finally:
            _listener.get()(False)


def memory_mappings() -> tuple[int, int]:
    """How many the process has, and may have. Both are 0 where the system does not say."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n"), limit
    except (OSError, ValueError):
        return 0, 0


class Programs:
    """The one owner of jplo's compiled programs. Whatever it forgets is loaded again on demand."""

    def __init__(self) -> None:
        self._programs: dict[Any, Program] = {}
        self._lock = threading.RLock()
        self._mappings_left = 0

    def get(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], has_loops: bool
    ) -> Program:
        """The program for arrays, or for shapes that stand for them. It does not wait for XLA."""
        _, tree, types, _ = key = (function, *signature_of(arguments))
        with self._lock:  # Threads that want the same program share one compilation.
            program = self._programs.get(key)
            if program is None or program.compiled.done() and program.compiled.exception():
                self._make_room()
                program = self._programs[key] = _load_or_compile(function, tree, types, has_loops)
        return program

    def _make_room(self) -> None:
        """Linux allows about 65,000 mappings, a program takes up to 1,000, and then XLA aborts."""
        count, limit = memory_mappings()
        if count > max(_CROWDED * limit, self._mappings_left + _LEAST_GROWTH * limit):
            self._programs.clear()
            gc.collect()
            self._mappings_left, _ = memory_mappings()
        elif len(self._programs) >= _MOST_IN_MEMORY:
            del self._programs[next(iter(self._programs))]


PROGRAMS = Programs()


def signature_of(arguments: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...], tuple[Any, ...]]:
    """All that tells a function's programs apart: the structure, the types and JAX's settings."""
    (leaves, tree), config = jax.tree.flatten(arguments), cast(Any, jax.config)
    settings = config.jax_enable_x64, config.jax_threefry_partitionable, config.jax_default_device
    return tree, tuple(map(_type_of, leaves)), settings


def _type_of(leaf: Any) -> tuple[Any, ...]:
    """Shape, dtype, and whether that is weak. `jax.typeof` alone would slow each small solve."""
    if (aval := getattr(leaf, "aval", None)) is None and isinstance(leaf, _NUMPY):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    aval = jax.typeof(leaf) if aval is None else aval
    return aval.shape, aval.dtype, aval.weak_type


def shapes_of(tree: Any, types: tuple[Any, ...]) -> Any:
    """Arguments of this signature, with no numbers in them."""
    return tree.unflatten(jax.ShapeDtypeStruct(s, t, weak_type=weak) for s, t, weak in types)


def _load_or_compile(
    function: Callable[..., Any], tree: Any, types: tuple[Any, ...], has_loops: bool
) -> Program:
    arguments = shapes_of(tree, types)
    name, future = f"{function.__module__}.{function.__qualname__}", Future[jax.stages.Compiled]()
    described, entry = tree.unflatten(map(str, types)), None
    # The name of a user's function does not say what it computes.
    if not holds_own_code(described):
        entry = disk_cache.entry_for(name + json.dumps(describe(described, levels=None)))
    if entry is not None and (compiled := disk_cache.load(entry, arguments)) is not None:
        future.set_result(compiled)
        return Program(compiled.out_info, future)

    @functools.wraps(function)
    def program(*arguments: Any) -> Any:
        # With no weak type among the results, the next stage needs only one program.
        return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), function(*arguments))

    _listener.get()(True)
    # Tracing stays in this thread, where the caller's settings hold. XLA needs no interpreter.
    lowered = jax.jit(program).lower(*arguments)
    entries_of_a = max(getattr(argument, "problem_size", 0) for argument in arguments)

    def compile_and_store() -> None:
        try:
            disk_cache.watch_jax_cache()
            compiled = compile_quickly(lowered, entries_of_a, has_loops)
            if entry is not None:
                disk_cache.store(entry, compiled)
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(compiled)

    threading.Thread(target=compile_and_store, name=f"jplo compiles {name}").start()
    return Program(lowered.out_info, future)
