"""What a sweep returns."""

import dataclasses
import functools
import math
import numbers
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jplo._foundations.arrays import is_concrete_array, is_traced
from jplo._foundations.metrics import RECOVERY_ERROR
from jplo._foundations.pytree import Static, aside, exportable, pytree, static, with_fields
from jplo._sweeps.axes import GRID, VARIED, Over, is_number, values_of
from jplo._sweeps.frames import as_dataset, as_frame
from jplo._sweeps.summary import summary_of

Z_95 = 1.959964
KEYWORD = "problem."
"""Among the settings, this stands before a keyword of the caller's problem."""
_BY_CELL = "error", "residual", "iterations", "finished", "revision", "seconds", "metrics"


def wilson_interval(successes: Any, trials: Any) -> tuple[np.ndarray, np.ndarray]:
    """The 95% Wilson interval of a success rate. With no trials it is (0, 1)."""
    successes, trials = np.asarray(successes, float), np.asarray(trials, float)
    centre = (successes + Z_95**2 / 2) / (trials + Z_95**2)
    spread = successes * (trials - successes) / np.maximum(trials, 1) + Z_95**2 / 4
    half = Z_95 * np.sqrt(spread) / (trials + Z_95**2)
    return np.clip(centre - half, 0, 1), np.clip(centre + half, 0, 1)


@exportable
@pytree
class SweepResult:
    """One method's trials. The first four arrays have shape (m, k, SNRs or 1, *over, trials).

    A trial is one random problem, and a cell is one value of each axis.

    Attributes:
        error: the relative error, after the best global phase, and any shift or reflection that
            A cannot show.
        residual: ‖|A x|² − b‖ / ‖b‖.
        iterations: the method's inner iterations.
        finished: which trials ran. Only a stored run can have gaps; its error is NaN there.
        m: the grid's numbers of measurements.
        k: its sparsities.
        snr_db: its SNRs, infinite for no noise.
        d: the length of x, or None if that is an axis.
        field: "real" or "complex".
        method: the method's name or label.
        revision: for each trial, the version number of the method that solved it; 0 in a gap.
        seconds: for each cell, the method's mean time for a trial on one device, without
            compiling, drawing or scoring. It is measured for the run, and split by rows and
            iterations. NaN for trials of release 0.1.0.
        settings: what all trials share, such as the signal and the noise, as in `run.json`.
        over: the further axes, as the pytree holds them. Read them from `axes`.
        metrics: for each name, an array with the shape of `error` and then the metric's own. In
            a gap it is NaN, or for whole numbers and booleans zero.
        options: the method's, as in `run.json`.
        selected: the values at which `sel` took axes away.

    `seconds`, `settings` and the last two are not pytree leaves, so they are None under `jit` and
    after `jax.tree.map`.
    """

    error: Any
    residual: Any
    iterations: Any
    finished: Any
    m: Any
    k: Any
    snr_db: Any
    d: Any = static()
    field: str = static()
    method: str = static()
    revision: Any = None
    seconds: Any = aside()
    settings: dict[str, Any] | None = aside()
    over: OrderedDict[str, Any] = dataclasses.field(default_factory=OrderedDict)
    metrics: dict[str, Any] = dataclasses.field(default_factory=dict)
    options: dict[str, Any] | None = aside()
    selected: dict[str, Any] | None = aside()

    @property
    def axes(self) -> dict[str, Any]:
        """The values of each axis but the trials', in the order of the arrays."""
        over = {
            name: np.array(held.value, object) if isinstance(held, Static) else held
            for name, held in self.over.items()
        }
        return {name: getattr(self, name) for name in GRID} | over

    def sel(self, **values: Any) -> "SweepResult":
        """The trials at these values of some axes, as in `sel(sparsity_weight=1e-3, m=[20, 40])`.

        One value takes an axis of `over` away. A list keeps it, and m, k and snr_db always stay.
        """
        return functools.reduce(_selected, values.items(), self)

    @property
    def successes(self) -> Any:
        """In each cell, how many trials have an error below 1e-3."""
        return successes_at(self, RECOVERY_ERROR)

    @property
    def success_rate(self) -> Any:
        """In each cell, the share of finished trials with an error below 1e-3; NaN if none."""
        return self.success_rate_at(RECOVERY_ERROR)

    def success_rate_at(self, tolerance: float) -> Any:
        """In each cell, the share of finished trials with an error below `tolerance`."""
        successes, trials = successes_at(self, tolerance), self.finished.sum(-1)
        if isinstance(successes, np.ndarray):
            with np.errstate(invalid="ignore"):
                return successes / trials
        return jnp.true_divide(successes, trials)

    def success_interval(self, *, tolerance: float = RECOVERY_ERROR) -> tuple[np.ndarray, ...]:
        """The lower and upper ends of each success rate's 95% Wilson interval."""
        return wilson_interval(successes_at(self, tolerance), self.finished.sum(-1))

    def __repr__(self) -> str:
        return summary_of(self)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` over the axes and the trial. It needs the extra `xarray`."""
        return as_dataset(self)

    def to_frame(self, *, tolerance: float = RECOVERY_ERROR) -> Any:
        """A `pandas.DataFrame` with a row for each cell. It needs the extra `pandas`.

        Beside the method, field, d and each axis it has `trials`, `successes` at this `tolerance`,
        `success_rate`, the ends `success_low` and `success_high` of its 95% Wilson interval,
        `median_error`, `seconds`, and the mean of each metric that is one number.
        """
        return as_frame(self, tolerance)


def held_axes(over: Over) -> OrderedDict[str, Any]:
    """As `SweepResult.over` holds them: numbers as arrays, so that they may be traced."""

    def held(values: tuple[Any, ...]) -> Any:
        if is_traced(values):
            return jnp.stack(values)
        return np.array(values) if all(map(is_number, values)) else Static(tuple(values))

    return OrderedDict((name, held(values)) for name, values in over.items())


def _place_of(wanted: Any, values: list[Any], name: str) -> int:
    wanted = math.inf if wanted is None and name == "snr_db" else wanted
    if wanted in values:
        return values.index(wanted)
    for place, value in enumerate(values):
        # Single precision has rounded the values of a result that passed through JAX.
        if (
            is_number(wanted)
            and isinstance(value, float)
            and math.isclose(wanted, value, rel_tol=1e-6)
        ):
            return place
    raise ValueError(f"The sweep has no {name} = {wanted!r}. Choose from {values}.")


def _selected(result: SweepResult, choice: tuple[str, Any]) -> SweepResult:
    (name, wanted), axes = choice, result.axes
    if name not in axes:
        raise ValueError(f"Unknown axis {name!r}. The sweep has {', '.join(axes)}.")
    if np.ndim(result.m) > 1:
        raise ValueError("This is a batch of sweeps. Take one of them first, with jax.tree.map.")
    values = values_of(axes[name], name)
    places = [_place_of(one, values, name) for one in values_of(wanted, name)]
    stays = name in GRID or np.ndim(wanted) > 0
    index = (slice(None),) * list(axes).index(name) + (np.array(places) if stays else places[0],)
    arrays = {n: getattr(result, n) for n in _BY_CELL}
    changes = jax.tree.map(lambda a: (a if is_traced(a) else np.asarray(a))[index], arrays)
    if name in GRID:
        return with_fields(result, **changes, **{name: np.asarray(axes[name])[places]})
    over = OrderedDict(result.over | held_axes({name: tuple(values[place] for place in places)}))
    if not stays:
        del over[name]
        value = values[places[0]]
        changes |= {"selected": (result.selected or {}) | {name: value}}
        changes |= {"d": value} if name == "d" else {}
        for part in "settings", "options":
            known = getattr(result, part)
            varied = [n for n in (name, KEYWORD + name) if (known or {}).get(n) == VARIED]
            changes[part] = known and known | dict.fromkeys(varied, value)
    return with_fields(result, **changes, over=over)


def check_tolerance(tolerance: Any) -> None:
    """Raise unless it is a relative error at which trials can be told apart."""
    value = tolerance.item() if is_concrete_array(tolerance) and not tolerance.ndim else tolerance
    if not is_traced(value) and not (isinstance(value, numbers.Real) and float(value) > 0):
        raise ValueError(f"tolerance must be one positive number, such as 0.01, not {tolerance!r}.")


def successes_at(result: SweepResult, tolerance: float) -> Any:
    """In each cell, how many trials have an error below `tolerance`."""
    check_tolerance(tolerance)
    return (result.error < tolerance).sum(-1)


def revisions_in(result: SweepResult) -> list[int]:
    """Those of the method that solved its trials, rising."""
    return [] if result.revision is None else [int(n) for n in np.unique(result.revision) if n]
