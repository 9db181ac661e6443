"""What a sweep returns."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jplo._foundations.extras import import_extra
from jplo._foundations.metrics import RECOVERY_ERROR
from jplo._foundations.pytree import aside, exportable, pytree, static

Z_95 = 1.959964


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

    Attributes:
        error: the relative error, after the best global phase.
        residual: ‖|A x|² − b‖ / ‖b‖.
        iterations: the method's inner iterations.
        finished: which trials ran. Only a stored run can have gaps; its error is NaN there.
        m: the grid's numbers of measurements.
        k: its sparsities.
        snr_db: its SNRs, infinite for no noise.
        d: the length of x.
        field: "real" or "complex".
        method: the method's name or label.
        revision: for each trial, that of the method that solved it; 0 in a gap.
        seconds: for each cell, a trial's mean time on one device, without compiling. It is the
            run's measured time, split by rows and iterations. NaN for trials of release 0.1.0.
            It is no leaf, so it is None under `jit` and after `jax.tree.map`.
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

    @property
    def successes(self) -> Any:
        """In each cell, how many trials have an error below 1e-3."""
        return (self.error < RECOVERY_ERROR).sum(-1)

    @property
    def success_rate(self) -> Any:
        """In each cell, the share of finished trials with an error below 1e-3; NaN if none."""
        if isinstance(self.error, np.ndarray):
            with np.errstate(invalid="ignore"):
                return self.successes / self.finished.sum(-1)
        return jnp.true_divide(self.successes, self.finished.sum(-1))

    def success_interval(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of each success rate's 95% Wilson interval."""
        return wilson_interval(self.successes, self.finished.sum(-1))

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


def revisions_in(result: SweepResult) -> list[int]:
    """Those of the method that solved its trials, rising."""
    return [] if result.revision is None else [int(n) for n in np.unique(result.revision) if n]
