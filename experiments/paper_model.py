"""`lifted-unrefined`: its speed, and whether its answer is the model's."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import jplo
from experiments.common import CORES, FIELDS, publish, run_parts
from experiments.processes import Case, in_words, installed, measure, rows_of

SEED = 2029
KEY = jax.random.key(SEED)
UNREFINED = "lifted-unrefined"
TIGHT = jplo.Lifted(refine=False, tolerance=1e-9, max_iterations=6000)
ROWS = (
    ("real", 50, 100, 5),
    ("complex", 50, 100, 5),
    ("real", 1000, 200, 10),
    ("real", 1000, 800, 10),
    ("real", 1000, 130, 10),
    ("complex", 1000, 200, 10),
    ("real", 3000, 600, 30),
)
GRIDS = {
    "1: k = 5, m = 5 to 200": {"m": list(range(5, 201, 5))},
    "2: m = 100, k = 2 to 50": {"m": 100, "k": list(range(2, 51, 2))},
    "3: m = 100, k = 5, 10 to 50 dB": {"m": 100, "snr_db": list(range(10, 51, 5))},
}
LARGE = [Case(row, ("fresh_problems", [*row, False], 20, SEED, True, UNREFINED)) for row in ROWS]
SWEEPS = [
    Case(
        (name, field),
        ("sweep_at_50", SEED, grid | {"field": field, "trials": 4, "method": UNREFINED}),
        2,
    )
    for name, grid in GRIDS.items()
    for field in FIELDS
]


def large() -> None:
    """`solve` on 20 trials a row. It needs an idle Linux machine, as the next two do."""
    publish("unrefined-large", ["field", "d", "m", "k", "mean time", "recovered"], rows_of(LARGE))


def speed() -> None:
    """The paper's examples as sweeps, on 4 trials a cell."""
    rows = [row[:3] for row in rows_of(SWEEPS)]
    publish("unrefined-speed", ["example", "field", "time"], rows)


def calls() -> None:
    """A warm start and a gradient, on 20 problems; and 20,000 rows."""
    with installed() as package:
        requests = ("model_calls", 20, SEED), ("tall_model", 20000)
        (timed,), (tall,) = (measure(Case((), request), package) for request in requests)
    rows = [[name, in_words(seconds)] for name, seconds in timed["each"].items()]
    errors = np.array(timed["errors"])
    near = f"within 1% in {(errors < 0.01).sum()} of {len(errors)}, median {np.median(errors):.0e}"
    rows.append(["its slope in a random direction, against finite differences", near])
    words = f"{in_words(tall['seconds'])}, {tall['bytes'] / 1e9:.1f} GB beyond A"
    rows.append(
        ["a first `solve` at m = 20,000", words + ", not recovered" * (not tall["recovered"])]
    )
    publish("unrefined-calls", ["real, d = 1,000, m = 200, k = 10", "measured"], rows)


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
    run_parts(large, speed, calls, agreement, whole_problem)
