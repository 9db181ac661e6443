"""What a sweep returns."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from jplo._foundations.arrays import is_concrete_array, is_traced
from jplo._foundations.extras import import_extra
from jplo._foundations.metrics import RECOVERY_ERROR
from jplo._foundations.pytree import aside, exportable, pytree, static
from jplo._sweeps.summary import aligned, setting

Z_95 = 1.959964
_AXES = "m", "k", "snr_db"
_MOST_ROWS, _MOST_COLUMNS = 8, 10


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
    """One method's trials. The first four arrays have shape (m, k, SNRs or 1, trials).

    A trial is one random problem, and a cell is one m, k and SNR of the grid.

    Attributes:
        error: the relative error, after the best global phase, and any shift or reflection that
            A cannot show.
        residual: ‖|A x|² − b‖ / ‖b‖.
        iterations: the method's inner iterations.
        finished: which trials ran. Only a stored run can have gaps; its error is NaN there.
        m: the grid's numbers of measurements.
        k: its sparsities.
        snr_db: its SNRs, infinite for no noise.
        d: the length of x.
        field: "real" or "complex".
        method: the method's name or label.
        revision: for each trial, the version number of the method that solved it; 0 in a gap.
        seconds: for each cell, the method's mean time for a trial on one device, without
            compiling, drawing or scoring. It is measured for the run, and split by rows and
            iterations. NaN for trials of release 0.1.0.
        settings: what all trials share, such as the signal and the noise, as in `run.json`.

    The last two are not pytree leaves, so they are None under `jit` and after `jax.tree.map`.
    """

    error: Any
    residual: Any
    iterations: Any
    finished: Any
    m: Any
    k: Any
    snr_db: Any
    d: int = static()
    field: str = static()
    method: str = static()
    revision: Any = None
    seconds: Any = aside()
    settings: dict[str, Any] | None = aside()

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
        return _summary_of(self)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` over m, k, snr_db and trial. It needs the extra `xarray`."""
        xarray = import_extra("xarray", "xarray")
        axes = ("m", "k", "snr_db", "trial")
        names = ("error", "residual", "iterations", "finished")
        variables: dict[str, Any] = {n: (axes, np.asarray(getattr(self, n))) for n in names}
        variables["success_rate"] = (axes[:3], np.asarray(self.success_rate))
        for name, values in ("revision", self.revision), ("seconds", self.seconds):
            if values is not None:
                variables[name] = (axes[: np.ndim(values)], np.asarray(values))
        coordinates: dict[str, Any] = {name: np.asarray(getattr(self, name)) for name in axes[:3]}
        coordinates |= {"trial": np.arange(self.error.shape[-1]), "method": self.method}
        return xarray.Dataset(variables, coordinates, {"d": self.d, "field": self.field})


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


def _some_of(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _summary_of(result: SweepResult) -> str:
    """What was run, and the success rates of some of its cells."""
    title = f"SweepResult of {result.method}: {result.field}, d = {result.d}"
    arrays = [getattr(result, name) for name in ("error", "finished", *_AXES)]
    if not all(map(is_concrete_array, arrays)) or np.ndim(result.error) != 4:
        return f"{title}, errors of shape {getattr(result.error, 'shape', '?')}"
    error, finished, *axes = map(np.asarray, arrays)
    if error.dtype.kind != "f" or error.shape != finished.shape or not finished.any():
        return f"{title}, no finished trial"
    with np.errstate(invalid="ignore"):
        rates = (error < RECOVERY_ERROR).sum(-1) / finished.sum(-1)
    along = int(np.argmax(rates.shape))
    others, rates = [n for n in range(3) if n != along], np.moveaxis(rates, along, -1)
    columns, cells = _some_of(rates.shape[-1], _MOST_COLUMNS), list(np.ndindex(rates.shape[:2]))
    rows = [[_AXES[along], *(f"{value:g}" for value in axes[along][columns])]]
    for cell in (cells[index] for index in _some_of(len(cells), _MOST_ROWS)):
        label = ", ".join(setting(_AXES[n], axes[n][i]) for n, i in zip(others, cell, strict=True))
        rows.append([label, *(f"{rate:.2f}".replace("nan", "-") for rate in rates[cell][columns])])
    shown, errors = len(columns) * (len(rows) - 1), error[finished.astype(bool)]
    return "\n".join(
        [
            f"{title}, {errors.size:,} trials, median error {np.median(errors):.2g}",
            f"Success rate (error < {RECOVERY_ERROR:g}): {np.mean(errors < RECOVERY_ERROR):.2f} "
            + (
                f"in all, and in {shown} of {rates.size:,} cells"
                if shown < rates.size
                else "in all"
            ),
            aligned(rows),
        ]
    )
