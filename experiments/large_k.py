"""Many nonzeros, equal moduli and dense x. `known_k` needs an idle Linux machine."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import jplo
from experiments.common import CORES, SEED, panels, publish, run_parts, save
from experiments.processes import Case, rows_of
from experiments.timed_calls import draw, fresh_problems

ROWS = (
    ("complex", 512, 220, 20, True),
    ("complex", 512, 260, 40, False),
    ("real", 1000, 160, 10, True),
    ("real", 1000, 320, 50, False),
    ("complex", 256, 590, 256, False),
    ("real", 256, 350, 256, False),
    ("complex", 50, 100, 34, False),
)
HEADER = "field", "d", "m", "k", "nonzeros"
METHODS = "auto", "factored", "message-passing"
SPARSITIES = 5, 10, 20, 40, 64, 128, 256, 512
STAIRS = {128: 12, 256: 8, 512: 6}
"""Else 20. A failure at a large k takes many seconds, but the transition there is sharp."""


def label_of(row: tuple[Any, ...]) -> tuple[Any, ...]:
    """The cells under `HEADER`."""
    return (*row[:4], "equal moduli" if row[4] else "Gaussian")


KNOWN_K = [Case(label_of(row), ("fresh_problems", row, 100, SEED), cores=2) for row in ROWS]


def known_k() -> None:
    """`auto` on 100 trials a row."""
    publish("large-k", [*HEADER, "mean time", "recovered"], rows_of(KNOWN_K))


def unknown_k() -> None:
    """The same rows with k unknown, also with a tenth more measurements. 20 trials each."""
    cells = [(f, d, round(m * more), *rest) for f, d, m, *rest in ROWS for more in (1, 1.1)]
    with ThreadPoolExecutor(CORES) as pool:
        runs = list(pool.map(lambda cell: fresh_problems(cell, 20, SEED, False), cells))
    rates = [f"{run['recovered'] / run['trials']:.2f}" for run in runs]
    lines = [[*label_of(row), *rates[2 * i : 2 * i + 2]] for i, row in enumerate(ROWS)]
    publish("large-k-unknown", [*HEADER, "at m", "at 1.1·m"], lines)


def _halfway(method: str, k: int, d: int = 512) -> float:
    """m at 50% success, by a staircase: down after a success, and up after a failure."""
    m = 1.7 * k * (1 + np.log(d / k)) + 0.6 * k**2 / d
    height, visited = 8 * int(1.5 * m / 8), []
    stairs = STAIRS.get(k, 20)
    for stair in range(stairs):
        A, b, x = draw([SEED, k, stair], "complex", d, height, k, False)
        found = jplo.solve(A, b, k, method, weights=np.arange(height) < m)
        visited.append(m)
        step = 1.1 if stair < stairs // 3 else 1.04
        m = min(m / step if jplo.relative_error(found.x, x) < 1e-3 else m * step, height)
    print(method, k, np.round(visited), flush=True)
    return float(np.mean(visited[stairs // 3 :]))


def halfway() -> None:
    """m at 50% success for complex x of length 512, with Gaussian nonzeros and k given."""
    k = np.array(SPARSITIES)
    cases = [(method, int(one)) for one in k for method in METHODS]
    with ThreadPoolExecutor(CORES) as pool:
        found = np.reshape(list(pool.map(lambda case: _halfway(*case), cases)), (len(k), -1))
    published = 2 * k * np.log2(512 / k)
    unique = np.asarray(jplo.theory.measurements_for_uniqueness(k, "complex", 512))
    figure, (ax,) = panels(1, width=6.0)
    for method, m, style in zip(METHODS, found.T, ("o-", "s--", "^:"), strict=True):
        ax.loglog(m, k, style, label=method)
    ax.loglog(published[k <= 64], k[k <= 64], "k-", label="prGAMP, published: 2k·log₂(d/k)")
    ax.loglog(unique, k, "-", color="0.6", label="every x is unique: 4k − 2")
    ax.set(xlabel="m at 50% success", ylabel="k", title="complex, d = 512")
    ax.set_yticks(k, map(str, k))
    ax.set_xticks(ticks := [20, 50, 100, 200, 500, 1000, 2000], map(str, ticks))
    ax.minorticks_off()
    ax.legend(fontsize="small")
    save(figure, "large_k")
    lines = [
        [f"`{method}`", *np.round(m).astype(int)]
        for method, m in zip(METHODS, found.T, strict=True)
    ]
    lines.append(
        [
            "2k·log₂(d/k)",
            *(f"{m:.0f}" if one <= 64 else "" for m, one in zip(published, k, strict=True)),
        ]
    )
    publish("halfway", ["k", *k], [*lines, ["uniqueness count", *unique]])


if __name__ == "__main__":
    run_parts(known_k, unknown_k, halfway)
