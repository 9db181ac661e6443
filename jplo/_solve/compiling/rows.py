"""Running a row of stages: traced as one function, or on concrete input stage by stage."""

import functools
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jplo._foundations.control import standard_numerics, while_loop
from jplo._solve.compiling.programs import MOST_IN_MEMORY, Stage, program_for, settings_in_force

T = TypeVar("T")


class Run(Protocol):
    """How a row's driver calls its stages. It passes their records on, and computes nothing."""

    def __call__(self, stage: Stage, *arguments: Any) -> Any:
        """The stage's result."""

    def unless(self, is_done: Any, done: T, more: Callable[[], T], *, is_likely: bool) -> T:
        """`done` if `is_done`, else `more()`. Where that `is_likely`, its stages compile early."""


class Inline:
    """Under a trace: the stages are ordinary functions, and a choice is part of the program."""

    def __call__(self, stage: Stage, *arguments: Any) -> Any:
        return stage(*arguments)

    def unless(self, is_done: Any, done: T, more: Callable[[], T], *, is_likely: bool) -> T:
        # Unlike `lax.cond`, a loop still skips the work under `vmap` when every lane is done.
        return while_loop(lambda c: ~c[0], lambda _: (jnp.array(True), more()), (is_done, done))[1]


class _Rehearsal:
    """On shapes alone, so that each stage compiles while the next ones are traced."""

    def __call__(self, stage: Stage, *arguments: Any) -> Any:
        return program_for(stage, arguments).outputs

    def unless(self, is_done: Any, done: T, more: Callable[[], T], *, is_likely: bool) -> T:
        return more() if is_likely else done


class _Performance:
    """On arrays of one kind. Python makes each choice, so a stage not taken is never compiled."""

    def __init__(self) -> None:
        self.compiled: dict[Stage, jax.stages.Compiled] = {}

    def __call__(self, stage: Stage, *arguments: Any) -> Any:
        if stage not in self.compiled:
            self.compiled[stage] = program_for(stage, arguments).wait()
        return self.compiled[stage](*arguments)

    def unless(self, is_done: Any, done: T, more: Callable[[], T], *, is_likely: bool) -> T:
        return done if np.asarray(is_done) else more()


@functools.lru_cache(maxsize=MOST_IN_MEMORY // 4)
def _performance_for(*signature: Any) -> _Performance:
    return _Performance()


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
    placed = [a for a in jax.tree.leaves(arguments) if isinstance(a, jax.Array) and a.committed]
    if placed and config.jax_default_device is not None:
        return False
    is_home = all(array.devices() == {jax.local_devices()[0]} for array in placed)
    return is_home and jax.sharding.get_abstract_mesh().empty


def _kind_of(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype
    return type(leaf) if isinstance(leaf, int | float | complex) else jax.typeof(leaf)


def run_in_stages(driver: Callable[..., T], *arguments: Any) -> T:
    """`driver(run, *arguments)` on concrete input. The driver may call each stage once."""
    leaves, tree = jax.tree.flatten(arguments)
    performance = _performance_for(driver, tree, settings_in_force(), *map(_kind_of, leaves))
    if not performance.compiled:
        driver(_Rehearsal(), *arguments)
    return driver(performance, *arguments)


class OneStage(Generic[T]):
    """`jax.jit` for a row of one stage, which the disk keeps."""

    def __init__(self, function: Callable[..., T]) -> None:
        self.stage = Stage(function, runs_once=False)
        self._traced = jax.jit(standard_numerics(function))

    def _drive(self, run: Run, *arguments: Any) -> T:
        return run(self.stage, *arguments)

    def __call__(self, *arguments: Any) -> T:
        if runs_in_stages(arguments):
            return run_in_stages(self._drive, *arguments)
        return self._traced(*arguments)
