"""A caller's function from a trial and its `Solution` to named arrays."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._foundations.control import standard_numerics
from jplo._foundations.identity import Recognised
from jplo._foundations.pytree import with_fields
from jplo._foundations.solution import Solution
from jplo._sweeps.branches import switch_over
from jplo._sweeps.layout import Group, Layout
from jplo._sweeps.problems import Trial, unpadded
from jplo._sweeps.setup import Setup
from jplo._sweeps.solving import solve_trial
from jplo._sweeps.threefry import usual_randomness
from jplo._sweeps.trials import Cell

_WITHHELD: Any = object()
"""In place of a trial's rows. Any use of it raises."""


def _measured(
    function: Callable[..., Any], m: int | None, trial: Trial, solution: Solution
) -> dict[str, Array]:
    """The metrics of the trial with its m rows, or for None with no rows."""
    if m is None:
        noise = _WITHHELD if getattr(trial.noise, "ndim", 0) else trial.noise
        found = function(trial._replace(A=_WITHHELD, b=_WITHHELD, noise=noise), solution)
    else:
        found = function(unpadded(trial, m), solution)
    if not isinstance(found, Mapping):
        raise TypeError(
            f"metrics must return a dictionary of named arrays, not a {type(found).__name__}."
        )
    for name, value in found.items():
        is_numeric = isinstance(value, int | float | complex | np.generic | np.ndarray | Array)
        if not (isinstance(name, str) and name.isprintable() and is_numeric):
            raise TypeError(
                f"Each metric must be a number or an array under a name, but {name!r} is a "
                f"{type(value).__name__}."
            )
    return {name: jnp.asarray(value, jnp.result_type(value)) for name, value in found.items()}


def measure(
    function: Callable[..., Any], group: Group, m: Array, trial: Trial, solution: Solution
) -> dict[str, Array]:
    """The metrics of a padded trial. The function never sees the padding."""
    if not group.scored_m:
        return _measured(function, None, trial, solution)
    return switch_over(lambda m, _: _measured(function, m, trial, solution), group.scored_m, m)


@functools.partial(jax.jit, static_argnums=3)
def _arguments(setup: Setup, cell: Cell, layout: Layout, group: Group) -> tuple[Trial, Solution]:
    return solve_trial(setup, cell, layout, group, jnp.array(False), lambda *both: both).metrics


@usual_randomness()
@standard_numerics
def with_metrics(layout: Layout, setup: Setup, is_noiseless: bool) -> Layout:
    """The layout once its metrics are traced: with their types, and where they are called."""
    assert layout.metrics is not None
    function, groups, traces = layout.metrics.function, [], []
    cell = Cell(np.int32(1), np.int32(1), None if is_noiseless else np.float64(0), np.int32(0))
    for group in layout.groups:
        shapes = _arguments.eval_shape(setup, cell, with_fields(layout, metrics=None), group)

        def traced(m: int | None, shapes: Any = shapes) -> tuple[Any, Any]:
            use = functools.partial(_measured, function, m)
            return jax.make_jaxpr(use, return_shape=True)(*shapes)

        # Most need no rows, and then one call serves every m. A real fault shows again below.
        with contextlib.suppress(Exception):
            traces.append(traced(None))
            group = group._replace(scored_m=())
        traces += map(traced, group.scored_m)
        groups.append(group)
    types = [tuple((n, a.shape, a.dtype.name) for n, a in one.items()) for _, one in traces]
    check_types(types)
    metrics = Recognised.of(function, [jaxpr for jaxpr, _ in traces])
    return with_fields(layout, groups=tuple(groups), metrics=metrics, metric_types=types[0])


def check_types(types: list[Any]) -> None:
    """Refuse metrics whose names, shapes or dtypes are not the same in all cells."""
    for other in types:
        if differing := set(other) ^ set(types[0]):
            name = min(differing)[0]
            first, second = (
                next((f"{t} of shape {shape}" for n, shape, t in one if n == name), "absent")
                for one in (types[0], other)
            )
            raise ValueError(
                f"The metric {name!r} changes its shape or type over the grid: it is {first} in "
                f"one cell, and {second} in another. Reduce it, or pad it to one shape."
            )
