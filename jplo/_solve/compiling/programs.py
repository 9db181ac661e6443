"""One stage for one kind of arguments: found in memory or on disk, or compiled in a thread."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jplo._foundations.control import standard_numerics
from jplo._solve.compiling import cache
from jplo._solve.compiling.description import describe
from jplo._solve.compiling.mappings import make_room_for_a_program, when_crowded
from jplo._solve.compiling.options import options_for
from jplo._solve.compiling.parcels import packed, unpacked

MOST_IN_MEMORY = 512

_listener: ContextVar[Callable[[bool], object]] = ContextVar("listener", default=lambda _: None)
_finding = threading.RLock()


@dataclasses.dataclass(frozen=True)
class Stage:
    """A pure function of pytrees that can be compiled by itself."""

    function: Callable[..., Any]
    runs_once: bool
    """It has no long loop, so compiling it quickly matters more than the speed of its code."""

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def stage(*, runs_once: bool) -> Callable[[Callable[..., Any]], Stage]:
    """Declare a function a `Stage`."""
    return lambda function: Stage(function, runs_once)


class Program(NamedTuple):
    """A stage that is compiled, or on its way."""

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


@contextlib.contextmanager
def on_compiling(listener: Callable[[bool], object]) -> Iterator[None]:
    """Call `listener(True)` when this thread starts on or waits for a compilation; False after."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def settings_in_force() -> tuple[Any, ...]:
    """The settings of JAX that change jplo's programs, and that a running process can switch."""
    config: Any = jax.config
    return config.jax_enable_x64, config.jax_default_device, config.jax_threefry_partitionable


def _type_of(leaf: Any) -> jax.ShapeDtypeStruct:
    known = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(known.shape, known.dtype, weak_type=known.weak_type)


def program_for(stage: Stage, arguments: tuple[Any, ...]) -> Program:
    """The stage's program for arrays, or for shapes that stand for them. It does not wait."""
    leaves, tree = jax.tree.flatten(arguments)
    with _finding:  # Threads that want the same program share one compilation.
        program = _program(stage, tree, tuple(map(_type_of, leaves)), settings_in_force())
        if program.compiled.done() and program.compiled.exception():
            _program.cache_clear()  # The failure is reported once more, and then tried afresh.
    return program


@functools.lru_cache(maxsize=MOST_IN_MEMORY)
def _program(stage: Stage, tree: Any, types: tuple[Any, ...], settings: Any) -> Program:
    make_room_for_a_program()
    arguments, future = tree.unflatten(types), Future[jax.stages.Compiled]()
    name = f"{stage.function.__module__}.{stage.function.__qualname__}"
    description = describe(tree, types)
    entry = None if description is None else cache.entry_for(name + description)
    if entry is not None and (compiled := cache.load(entry, arguments)) is not None:
        future.set_result(compiled)
        return Program(compiled.out_info, future)

    _listener.get()(True)

    @standard_numerics
    @functools.wraps(stage.function)
    def traced(*arguments: Any) -> Any:
        results = stage(*unpacked(arguments))
        # A weak type would not survive the way to the next stage.
        return packed(jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), results))

    # Tracing stays in this thread, where the caller's settings hold. XLA needs no interpreter.
    lowered = jax.jit(traced).lower(*arguments)
    work = lowered, options_for(_size_of(arguments), stage.runs_once), entry, future
    threading.Thread(target=_compile, args=work, name=f"jplo compiles {name}").start()
    return Program(lowered.out_info, future)


when_crowded(_program.cache_clear)


def _size_of(arguments: tuple[Any, ...]) -> int:
    """The entries of the A that a stage works on. One of its records knows them."""
    return max(getattr(argument, "problem_size", 0) for argument in arguments)


def _compile(
    lowered: jax.stages.Lowered, options: dict[str, Any], entry: Path | None, future: Future[Any]
) -> None:
    try:
        _watch_jax_cache()
        compiled = lowered.compile(options)
        # A program that came from JAX's own cache serialises without its machine code.
        if entry is not None and not getattr(_this_thread, "hit_jax_cache", False):
            cache.store(entry, compiled)
    except BaseException as error:
        future.set_exception(error)
    else:
        future.set_result(compiled)


_this_thread = threading.local()


def _note_event(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.hit_jax_cache = True


@functools.cache
def _watch_jax_cache() -> None:
    jax.monitoring.register_event_listener(_note_event)
