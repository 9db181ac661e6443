"""The wait for a first answer, and batches, against the last release in the same run.

It needs git and Linux. The two take turns on the same cores. Each time is the best of its turns.
"""

import collections
import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from experiments.common import ROOT, publish, run_parts

RELEASES = {"0.1.0": "0c6622a", "0.2.0": "03b769d"}
LAST = "0.2.0"
SOLVE_TURNS, LARGE_TURNS, SWEEP_TURNS, TRACED_TURNS, WARM_TURNS = 4, 3, 2, 2, 15
LARGE_ROWS = (
    ("real", 1000, 800, 10),
    ("complex", 1000, 1000, 20),
    ("real", 5000, 3000, 40),
    ("real", 10000, 3000, 20),
)


@contextlib.contextmanager
def installed(release: str) -> Iterator[tuple[Path, Path]]:
    """The release and this checkout, each installed outside it, for this environment's JAX."""
    with tempfile.TemporaryDirectory() as folder:
        old, new = Path(folder, "old.tar"), Path(folder, "new")
        subprocess.run(["git", "archive", "-o", old, RELEASES[release]], cwd=ROOT, check=True)
        shutil.copytree(ROOT, new, ignore=shutil.ignore_patterns(".*", "build", "runs"))
        targets = Path(folder, "release"), Path(folder, "checkout")
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        for target, source in zip(targets, (old, new), strict=True):
            subprocess.run([*pip, target, source], check=True, capture_output=True)
        yield targets


def run_script(package: Path, script: str, *request: Any) -> dict[str, Any]:
    """What one of our scripts prints, when it runs on that installed jplo."""
    environment = os.environ | {"PYTHONPATH": str(package), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", str(ROOT / "experiments" / script), json.dumps(request)]
    found = json.loads(subprocess.check_output(command, env=environment))
    assert Path(found["package"]).is_relative_to(package)
    return found


@contextlib.contextmanager
def _new_process(package: Path, cache: str, core_count: int) -> Iterator[Callable[..., Any]]:
    """A function that has `timed_calls` answer a request, on that installed jplo."""
    ignored = ("JAX_", "JPLO_", "XLA_", "OPENBLAS_")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(ignored)}
    environment |= {
        "PYTHONPATH": str(package),
        "XDG_CACHE_HOME": cache,
        "OPENBLAS_NUM_THREADS": "1",
    }
    cores = ",".join(map(str, sorted(os.sched_getaffinity(0))[:core_count]))
    script = ROOT / "experiments" / "timed_calls.py"
    command = ["taskset", "-c", cores, sys.executable, "-P", str(script)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, cwd=cache, **pipes) as process:

        def ask(*request: Any) -> dict[str, Any]:
            print(json.dumps(request), file=process.stdin, flush=True)
            found = json.loads(process.stdout.readline())
            assert Path(found["package"]).is_relative_to(package)
            return found

        yield ask


def _best(runs: list[dict[str, Any]]) -> dict[str, Any]:
    return {key: min(run[key] for run in runs) for key in runs[0]}


def _cold(
    packages: tuple[Path, Path], turns: int, core_count: int, *requests: list[Any]
) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Each request in a new process, now and in the release. Each turn starts with no cache."""
    runs = collections.defaultdict(list)
    for _ in range(turns):
        for package in packages:
            with tempfile.TemporaryDirectory() as cache:
                for number, request in enumerate(requests):
                    with _new_process(package, cache, core_count) as ask:
                        runs[number, package].append(ask(*request))
    return [
        tuple(_best(runs[n, package]) for package in packages[::-1]) for n in range(len(requests))
    ]


def _times(now: float, old: float, unit: str = "s") -> list[str]:
    shown = (f"{1e3 * t:,.0f} ms" if unit == "ms" else f"{t:.2f} s" for t in (now, old))
    return [*shown, f"{now / old:.2f}×"]


_COLUMNS = ["now", LAST, f"now / {LAST}"]


def first_solve() -> None:
    """A first `solve`; nearby ones in a second process; and a first noisy one."""
    first, nearby, rows = ["solves", [100], 5], ["solves", list(range(97, 104)), 4], []
    names = "first `solve`", "second process, m = 97 to 103, k = 4", "first `solve` of noisy data"
    with installed(LAST) as packages:
        for cores in 1, 2:
            found = _cold(packages, SOLVE_TURNS, cores, first, nearby)
            found += _cold(packages, 2, cores, [*first, 0.02])
            for name, (now, old) in zip(names, found, strict=True):
                rows.append([name, cores, *_times(now["cold"], old["cold"])])
    publish("first-solve", ["what", "cores", *_COLUMNS], rows)


def first_large() -> None:
    """A first `solve` with rows to spare, on one core."""
    rows = []
    with installed(LAST) as packages:
        for row in LARGE_ROWS:
            ((now, old),) = _cold(packages, LARGE_TURNS, 1, ["large_solve", *row])
            rows.append([*row, *_times(now["cold"], old["cold"])])
    publish("first-large", ["field", "d", "m", "k", *_COLUMNS], rows)


def first_traced() -> None:
    """The first call under the caller's own `jit`, on one core."""
    rows = []
    with installed(LAST) as packages:
        for way in "jit(solve)", "jit(vmap(solve))", "jit(grad(…))":
            for field, m in ("real", 20), ("complex", 70):
                ((now, old),) = _cold(packages, TRACED_TURNS, 1, ["batch", way, field, m])
                rows.append([f"`{way}`", field, m, *_times(now["seconds"], old["seconds"])])
    publish("first-traced", ["what", "field", "m", *_COLUMNS], rows)


def batches() -> None:
    """128 problems, warm, on one core. `vmap` is set against the release's `solve_batch`."""
    sizes = ("real", 20), ("real", 60), ("complex", 30), ("complex", 70)
    cases = [("jit(vmap(solve))", "solve_batch", size) for size in sizes]
    cases += [("jit(vmap(grad(…)))", "jit(vmap(grad(…)))", ("real", 20, 30.0))]
    cases += [("a Python loop", "a Python loop", size) for size in sizes[1::2]]
    rows = []
    with (
        installed(LAST) as (release, checkout),
        tempfile.TemporaryDirectory() as cache,
        _new_process(checkout, cache, 1) as ask_now,
        _new_process(release, cache, 1) as ask_old,
    ):
        for ours, theirs, size in cases:
            turns = [
                (ask_now("batch", ours, *size), ask_old("batch", theirs, *size))
                for _ in range(1 + WARM_TURNS)
            ]
            now, old = (_best(list(runs)) for runs in zip(*turns, strict=True))
            name = ours if " " in ours else f"`{ours}`"
            name += "" if ours == theirs else f" against `{theirs}`"
            recovered = f"{now['recovered']} / {old['recovered']}" if "recovered" in now else ""
            rows.append([name, *size[:2], *_times(now["seconds"], old["seconds"], "ms"), recovered])
    publish("batches", ["what", "field", "m", *_COLUMNS, "recovered"], rows)


def first_sweep() -> None:
    """Example 1: cold, in a second process, and warm."""
    with installed(LAST) as packages:
        first, second = _cold(packages, SWEEP_TURNS, 2, ["example_1", 2], ["example_1", 2])
    warm = (min(a["warm"], b["warm"]) for a, b in zip(first, second, strict=True))
    rows = [
        ["empty cache", *_times(*(run["cold"] for run in first))],
        ["second process", *_times(*(run["cold"] for run in second))],
        ["warm", *_times(*warm)],
    ]
    publish("first-sweep", ["what", *_COLUMNS], rows)
    print(f"Recovered of 3,200: {first[0]['recovered']} now, {first[1]['recovered']} by {LAST}.")


if __name__ == "__main__":
    run_parts(first_solve, first_large, first_traced, first_sweep, batches)
