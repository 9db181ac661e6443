"""d from 1,000 to 10,000, against a NumPy pursuit. It needs an idle Linux machine."""

import ctypes
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jplo
from experiments.benchmark import probe
from experiments.common import SEED, in_turns, peak_mib, publish, run_parts, timed
from experiments.large_k import label_of
from experiments.numpy_baseline import pursuit
from experiments.processes import Case, in_words, rows_of
from experiments.start_up import LARGE_ROWS
from experiments.timed_calls import draw

HARD_ROWS = (
    ("real", 200, 70, 8, False),
    ("real", 1000, 130, 10, False),
    ("real", 1000, 160, 10, True),
    ("real", 1000, 320, 50, False),
    ("real", 256, 350, 256, False),
    ("complex", 512, 220, 20, True),
    ("complex", 512, 260, 40, False),
    ("complex", 2000, 600, 20, False),
    ("real", 3000, 600, 30, False),
    ("real", 5000, 1000, 40, False),
)
HARD_SEED = 2033
HARD = [Case(label_of(r), ("fresh_problems", r, 20, HARD_SEED), 2, 2, True) for r in HARD_ROWS]
HEADER = "field", "d", "m", "k"
TRIALS, TURNS, SNR_DB = 10, 3, 30
_probe = functools.partial(probe, 1, module="experiments.large_problems")


def _ways(row: tuple[Any, ...], seed: list[int]) -> tuple[dict[str, Any], np.ndarray]:
    (A, b, x), k = draw(seed, *row, False), row[3]
    noise = np.random.default_rng([*seed, 1]).standard_normal(len(b))
    noisy = b + noise * np.sqrt(np.mean(b**2)) * 10 ** (-SNR_DB / 20)
    on_device = jax.device_put(A)
    ways = {
        "product": lambda: A @ x,
        "pursuit": lambda: pursuit(A, b, k),
        "given": lambda: jplo.solve(on_device, b, k),
        "NumPy": lambda: jplo.solve(A, b, k),
        "unknown": lambda: jplo.solve(on_device, b),
        "noisy": lambda: jplo.solve(on_device, noisy, k),
    }
    return ways, x


def times_of(row: tuple[Any, ...], seed: int = SEED) -> list[dict[str, Any]]:
    """Each way's mean seconds, and how many trials it recovered with `success`."""
    trials, counts = [], {}
    for trial in range(TRIALS):
        ways, x = _ways(row, [seed, trial])
        trials.append(in_turns(ways, TURNS))
        for name in ways.keys() - {"product"}:
            found = ways[name]()
            error = jplo.relative_error(getattr(found, "x", found), x)
            is_right = error < (10 ** (-SNR_DB / 20) if name == "noisy" else 1e-3)
            counts[name] = counts.get(name, 0) + int(is_right & getattr(found, "success", True))
    return [{name: np.mean([times[name] for times in trials]) for name in trials[0]}, counts]


def easy() -> None:
    """Rows to spare, on one core."""
    against, others = [], []
    for row in LARGE_ROWS:
        times, counts = _probe("times_of", row)
        cells = [
            f"{in_words(times[way])}, {times[way] / times['product']:.0f} products"
            for way in ("pursuit", "given", "NumPy")
        ]
        ratios = (f"{times[way] / times['pursuit']:.2f}×" for way in ("given", "NumPy"))
        recovered = f"{counts['pursuit']} / {min(counts['given'], counts['NumPy'])}"
        against.append([*row, *cells, *ratios, recovered])
        cells = [
            f"{in_words(times[way])}, {times[way] / times['given']:.2f}×"
            for way in ("unknown", "noisy")
        ]
        others.append([*row, *cells, f"{counts['unknown']} / {counts['noisy']}"])
    header = ["pursuit", "`auto`", "from NumPy", "`auto` / pursuit", "from NumPy / pursuit"]
    publish("large-easy", [*HEADER, *header, "recovered"], against)
    publish("large-unknown", [*HEADER, "k unknown", f"{SNR_DB} dB", "recovered"], others)


def cost_of(row: tuple[Any, ...]) -> list[float]:
    """Warm seconds; and in MiB, A, what a solve adds to the process, and XLA's plan under `jit`."""
    A, b, _ = draw([SEED, 0], *row, False)
    A, solve = jax.device_put(A), functools.partial(jplo.solve, k=row[3])
    seconds, _ = timed(lambda: solve(A, b), 10)
    # Freed memory goes back to the system, and the peak falls to what is left.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = peak_mib()
    jax.block_until_ready(solve(A, b))
    added = peak_mib() - before
    planned = jax.jit(solve).lower(A, b).compile().memory_analysis().temp_size_in_bytes
    return [seconds, A.nbytes / 2**20, added, planned / 2**20]


def memory() -> None:
    """Working memory, and its growth from a tenth of the last row's entries."""
    rows = [*LARGE_ROWS, ("real", 3162, 949, 20)]
    costs = np.array([_probe("cost_of", row) for row in rows])
    lines = [
        [
            *row,
            in_words(seconds),
            f"{size:.0f} MiB",
            *(f"{n:.1f} MiB, {n / size:.2f}×" for n in used),
        ]
        for row, (seconds, size, *used) in zip(rows, costs, strict=True)
    ]
    lines.append(["growth", "", "", "", *(f"{ratio:.1f}×" for ratio in costs[-2] / costs[-1])])
    publish("large-memory", [*HEADER, "time", "A", "`solve`", "planned under `jit`"], lines)


def hard() -> None:
    """Near the transition, on 20 trials a row."""
    publish("large-hard", [*HEADER, "nonzeros", "mean time", "recovered"], rows_of(HARD))


if __name__ == "__main__":
    run_parts(easy, memory, hard)
