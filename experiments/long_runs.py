"""The boundary search against a full grid, and what a chunk costs on a cluster."""

import tempfile

import numpy as np

import jplo
from experiments.common import KEY, panels, publish, run_parts, save, timed


def _first_crossing(m: np.ndarray, rates: np.ndarray, level: float) -> float:
    """Where the grid's own rates, made monotone, pass `level`. It assumes no curve."""
    from scipy.optimize import isotonic_regression

    rising = isotonic_regression(rates).x
    above = int(np.argmax(rising >= level))
    return float(np.interp(level, rising[above - 1 : above + 1], m[above - 1 : above + 1]))


def boundary() -> None:
    """`auto`, real, d = 50, m = 4, 6, …, 80, with 100 trials a cell."""
    grid = {"d": 50, "m": np.arange(4, 81, 2), "k": [3, 5, 8, 12, 16], "trials": 100}
    found, full = jplo.find_boundary(KEY, **grid), jplo.sweep(KEY, **grid)
    figure, (ax,) = panels(1)
    jplo.plots.boundary_curves(found, ax)
    save(figure, "boundary")
    rows = []
    for i, k in enumerate(found.k):
        rows.append([k, f"{found.result.finished[:, i].mean():.0%}"])
        for level, m, ends in (
            (0.5, found.m50, found.m50_interval),
            (0.9, found.m90, found.m90_interval),
        ):
            theirs = _first_crossing(grid["m"], np.asarray(full.success_rate[:, i, 0]), level)
            rows[-1] += [f"{m[i]:.1f} [{ends[i, 0]:.1f}, {ends[i, 1]:.1f}]", f"{theirs:.1f}"]
    publish(
        "boundary", ["k", "share of trials", "m at 50%", "full grid", "m at 90%", "full grid"], rows
    )


def chunk_cost() -> None:
    """Wall time for each of 500 chunks that hold one trivial trial."""
    from distributed import Client, LocalCluster

    def per_chunk(client: object, saves: bool) -> str:
        def run() -> None:
            with tempfile.TemporaryDirectory() as folder:
                options = {"client": client, "out": folder if saves else None, "chunk_size": 1}
                jplo.sweep(KEY, 4, 8, 1, None, 500, method=jplo.Swf(1), devices=1, **options)

        return f"{timed(run, repeats=3)[0] / 500 * 1e3:.1f} ms"

    rows = [["this process", per_chunk(None, False), per_chunk(None, True)]]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        rows.append(
            ["two Dask workers on loopback", per_chunk(client, False), per_chunk(client, True)]
        )
    publish("chunk-cost", ["where", "a chunk", "a chunk, saved"], rows)


if __name__ == "__main__":
    run_parts(boundary, chunk_cost)
