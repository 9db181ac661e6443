"""`lifted-unrefined`: its speed, and whether its answer is the model's."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

import jplo
from experiments.common import CORES, KEY, SEED, publish, run_parts
from experiments.start_up import installed, run_script

GRIDS = {
    "real, k = 5, m = 20 to 200": {"field": "real", "m": [20, 25, 30, 35, 40, 60, 100, 200]},
    "complex, k = 5, m = 25 to 200": {"field": "complex", "m": [25, 30, 35, 40, 60, 100, 200]},
    "real, m = 100, k = 10 to 40": {"field": "real", "m": 100, "k": [10, 20, 30, 40]},
    "complex, m = 100, k = 10 to 25": {"field": "complex", "m": 100, "k": [10, 20, 25]},
}


def speed() -> None:
    """In turns with release 0.1.0, on 20 trials a cell. It needs git and an idle Linux machine."""
    found = {}
    with installed("0.1.0") as packages:
        for name, grid in GRIDS.items():
            old, new = (
                run_script(p, "unrefined_sweeps.py", SEED, grid | {"trials": 20}) for p in packages
            )
            recovered = (np.less(run["errors"], 1e-3).sum() for run in (new, old))
            found[name] = np.array([len(new["errors"]), *recovered, new["seconds"], old["seconds"]])
    rows = [
        [name, *(f"{n:.0f}" for n in counts), f"{new:.1f} s", f"{old:.1f} s", f"{old / new:.1f}×"]
        for name, (*counts, new, old) in (found | {"all": sum(found.values())}).items()
    ]
    header = "d = 50", "trials", "recovered", "by 0.1.0", "time", "0.1.0", "as fast"
    publish("unrefined-speed", header, rows)


def _compare(field: str, m: int, snr_db: float | None, number: int) -> list[float]:
    A, b, x, noise, _ = jplo.draw_trial(KEY, 50, m, 5, snr_db, number, field)
    tight = jplo.Lifted(refine=False, tolerance=1e-9, max_iterations=6000)
    methods = "lifted-unrefined", tight, "paper"
    usual, _, printed = answers = [jplo.solve(A, b, 5, one, noise=noise) for one in methods]
    weights = printed.details.sparsity_weight, printed.details.rank_weight
    points = *(answer.details.X for answer in answers), np.outer(x, x.conj())
    scale = np.linalg.norm(jplo.steps.lift_adjoint(A, b))
    residuals = (max(jplo.theory.kkt_residuals(A, b, X, *weights)) / scale for X in points)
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


if __name__ == "__main__":
    run_parts(speed, agreement)
