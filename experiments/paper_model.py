"""`lifted-unrefined`: its speed, and whether its answer is the model's."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import jplo
from experiments.common import CORES, publish, run_parts
from experiments.processes import Case, rows_of

SEED = 2029
KEY = jax.random.key(SEED)
UNREFINED = "lifted-unrefined"
TIGHT = jplo.Lifted(refine=False, tolerance=1e-9, max_iterations=6000)
ROWS = (
    ("real", 1000, 200, 10),
    ("real", 1000, 130, 10),
    ("complex", 1000, 200, 10),
    ("real", 3000, 600, 30),
    ("real", 10000, 400, 10),
)
GRIDS = {
    "real, k = 5, m = 20 to 200": {"field": "real", "m": [20, 25, 30, 35, 40, 60, 100, 200]},
    "complex, k = 5, m = 25 to 200": {"field": "complex", "m": [25, 30, 35, 40, 60, 100, 200]},
    "real, m = 100, k = 10 to 40": {"field": "real", "m": 100, "k": [10, 20, 30, 40]},
    "complex, m = 100, k = 10 to 25": {"field": "complex", "m": 100, "k": [10, 20, 25]},
}
LARGE = [Case(row, ("fresh_problems", [*row, False], 40, SEED, True, UNREFINED), 2) for row in ROWS]
SWEEPS = [
    Case((f"`{method}`", name), ("sweep_at_50", SEED, grid | {"trials": 20, "method": method}), 2)
    for method in (UNREFINED, "lifted")
    for name, grid in GRIDS.items()
]


def large() -> None:
    """`solve` on 40 trials a row. It needs an idle Linux machine, as `speed` does."""
    publish("unrefined-large", ["field", "d", "m", "k", "mean time", "recovered"], rows_of(LARGE))


def speed() -> None:
    """Sweeps at d = 50, on 20 trials a cell."""
    publish("unrefined-speed", ["method", "d = 50", "time", "recovered"], rows_of(SWEEPS))


def _kkt_residual(trial: jplo.Trial, X: Any, details: jplo.PaperDetails) -> float:
    """The largest, over the gradient at zero."""
    weights = details.sparsity_weight, details.rank_weight
    residuals = jplo.theory.kkt_residuals(trial.A, trial.b, X, *weights)
    return max(residuals) / np.linalg.norm(jplo.steps.lift_adjoint(trial.A, trial.b))


def _compare(field: str, m: int, snr_db: float | None, number: int) -> list[float]:
    A, b, x, noise, _ = trial = jplo.draw_trial(KEY, 50, m, 5, snr_db, number, field)
    methods = UNREFINED, TIGHT, "paper"
    usual, _, printed = answers = [jplo.solve(A, b, 5, one, noise=noise) for one in methods]
    points = *(answer.details.X for answer in answers), np.outer(x, x.conj())
    residuals = (_kkt_residual(trial, X, printed.details) for X in points)
    return [*(jplo.relative_error(usual.x, other) for other in (printed.x, x)), *residuals]


def agreement() -> None:
    """Beside `paper`, on three problems a row. Each figure is the median, and the largest."""
    cells = [("real", 50, None), ("complex", 70, None), ("real", 100, 30.0)]
    with ThreadPoolExecutor(CORES) as pool:
        found = list(pool.map(lambda c: _compare(*c), [(*c, n) for c in cells for n in range(3)]))
    rows = [
        [field, m, snr or "none", *(f"{np.median(v):.0e}, {v.max():.0e}" for v in values.T)]
        for (field, m, snr), values in zip(cells, np.reshape(found, (3, 3, -1)), strict=True)
    ]
    header = "field", "m", "SNR", "distance to `paper`", "distance to x", "KKT residual"
    publish(
        "unrefined-agreement", [*header, "at tolerance 1e-9", "of `paper`", "of x itself"], rows
    )


def _whole(snr_db: float | None, columns: int | None) -> list[Any]:
    A, b, x, noise, _ = trial = jplo.draw_trial(KEY, 200, 100, 5, snr_db)
    methods = (
        dataclasses.replace(one, columns=columns) for one in (jplo.Lifted(refine=False), TIGHT)
    )
    usual, tight = (jplo.solve(A, b, 5, one, noise=noise).details for one in methods)
    points = [usual.X, tight.X] + [np.outer(x, x)] * (columns is None)
    residuals = [f"{_kkt_residual(trial, X, usual):.0e}" for X in points]
    report = int((usual.columns >= 0).sum()), f"{usual.price:.2f}", bool(usual.converged)
    return [snr_db or "none", columns or "default", *report, *residuals, ""][:8]


def whole_problem() -> None:
    """The optimality conditions on all 200 columns, also for a whole set, and one too small."""
    with ThreadPoolExecutor(CORES) as pool:
        rows = list(pool.map(_whole, (None, 30.0, 30.0, 30.0), (None, 200, None, 10)))
    header = "SNR", "`columns`", "in the set", "`price`", "`converged`", "KKT residual"
    publish("unrefined-whole", [*header, "at tolerance 1e-9", "of x itself"], rows)


if __name__ == "__main__":
    run_parts(large, speed, agreement, whole_problem)
