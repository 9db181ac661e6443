"""Running a row of stages: traced as one function, or on concrete input stage by stage."""

import functools
import time
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jplo._foundations.control import standard_numerics, unless
from jplo._solve.compiling.mappings import when_crowded
from jplo._solve.compiling.programs import MOST_IN_MEMORY, Stage, program_for, settings_in_force

T = TypeVar("T")


class Run(Protocol):
    """How a row's driver calls its stages. It passes their records on, and computes nothing."""

    def __call__(self, stage: Stage, *arguments: Any) -> Any:
        """The stage's result."""

    def unless(self, is_done: Any, done: T, more: Callable[["Run"], T]) -> T:
        """`done` if `is_done`, else what the further stages in `more` give."""


class Inline:
    """Under a trace: the stages are ordinary functions, and a choice is part of the program."""

    def __call__(self, stage: Stage, *arguments: Any) -> Any:
        return stage(*arguments)

    def unless(self, is_done: Any, done: T, more: Callable[[Run], T]) -> T:
        return unless(is_done, done, lambda: more(self))


class _Rehearsal:
    """On shapes alone, so that each stage compiles while the next ones are traced."""

    def __init__(self, expects_more: bool) -> None:
        self.expects_more = expects_more

    def __call__(self, stage: Stage, *arguments: Any) -> Any:
        return program_for(stage, arguments).outputs

    def unless(self, is_done: Any, done: T, more: Callable[[Run], T]) -> T:
        return more(self) if self.expects_more else done


class Performance:
    """On arrays of one kind. Python makes each choice, so a stage not taken is never compiled."""

    def __init__(self) -> None:
        self._compiled: dict[Stage, jax.stages.Compiled] = {}
        self._has_branched = False

    def start(self, driver: Callable[..., T], *arguments: Any, expects_more: bool = False) -> T:
        """`driver(self, *arguments)`. With `expects_more`, its further stages compile at once."""
        if not self._compiled:
            driver(_Rehearsal(expects_more), *arguments)
        return driver(self, *arguments)

    def compiled(self, stage: Stage, arguments: tuple[Any, ...]) -> jax.stages.Compiled:
        """The stage's machine code, once it is there."""
        if stage not in self._compiled:
            self._compiled[stage] = program_for(stage, arguments).wait()
        return self._compiled[stage]

    def __call__(self, stage: Stage, *arguments: Any) -> Any:
        return self.compiled(stage, arguments)(*arguments)

    def unless(self, is_done: Any, done: T, more: Callable[[Run], T]) -> T:
        if np.asarray(is_done):
            return done
        if not self._has_branched:
            more(_Rehearsal(expects_more=True))
            self._has_branched = True
        return more(self)


@functools.lru_cache(maxsize=MOST_IN_MEMORY // 4)
def _performance(*signature: Any) -> Performance:
    return Performance()


when_crowded(_performance.cache_clear)


def is_tracing() -> bool:
    """Whether a transformation is under way, even one that has not touched our arguments."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def runs_in_stages(arguments: Any) -> bool:
    """Whether the arguments are concrete, and nothing asks for `jit`'s own placement or checks."""
    config: Any = jax.config
    if is_tracing() or config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs:
        return False
    for leaf in jax.tree.leaves(arguments):
        if getattr(leaf, "committed", False):
            home = config.jax_default_device or jax.local_devices()[0]
            if leaf.devices() != {home}:
                return False
    return jax.sharding.get_abstract_mesh().empty


def _kind_of(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype
    return type(leaf) if isinstance(leaf, int | float | complex) else jax.typeof(leaf)


def performance_for(row: Any, arguments: tuple[Any, ...]) -> Performance:
    """The one that runs `row` on such arguments. Within it, a stage's own must be of one kind."""
    leaves, tree = jax.tree.flatten(arguments)
    return _performance(row, tree, settings_in_force(), *map(_kind_of, leaves))


class OneStage(Generic[T]):
    """`jax.jit` for a row of one stage, which the disk keeps."""

    def __init__(self, function: Callable[..., T]) -> None:
        self.stage = Stage(function, runs_once=False)
        self._traced = jax.jit(standard_numerics(function))

    def __call__(self, *arguments: Any) -> T:
        if runs_in_stages(arguments):
            return performance_for(self, arguments)(self.stage, *arguments)
        return self._traced(*arguments)

    def timed(self, *arguments: Any) -> tuple[T, float | None]:
        """The result, and its seconds without the compiling; None where that cannot be told."""
        if not runs_in_stages(arguments):
            return self._traced(*arguments), None
        performance = performance_for(self, arguments)
        performance.compiled(self.stage, arguments)
        began = time.perf_counter()
        result = jax.block_until_ready(performance(self.stage, *arguments))
        return result, time.perf_counter() - began
