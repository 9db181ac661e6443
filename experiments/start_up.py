"""The wait for a first answer, against release 0.1.0 in the same run. It needs git and Linux.

The two take turns on two cores, each time in a new process. Each time is the best of its turns.
"""

import collections
import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from experiments.common import ROOT, publish, run_parts

RELEASE = "0c6622a"
SOLVE_TURNS, SWEEP_TURNS = 5, 2


@contextlib.contextmanager
def installed() -> Iterator[tuple[Path, Path]]:
    """The release and this checkout, each installed outside it, for this environment's JAX."""
    with tempfile.TemporaryDirectory() as folder:
        old, new = Path(folder, "old.tar"), Path(folder, "new")
        subprocess.run(["git", "archive", "-o", old, RELEASE], cwd=ROOT, check=True)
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


def _in_new_process(package: Path, cache: str, *request: Any) -> dict[str, Any]:
    ignored = ("JAX_", "JPLO_", "XLA_", "OPENBLAS_")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(ignored)}
    environment |= {
        "PYTHONPATH": str(package),
        "XDG_CACHE_HOME": cache,
        "OPENBLAS_NUM_THREADS": "1",
    }
    cores = ",".join(map(str, sorted(os.sched_getaffinity(0))[:2]))
    script = ROOT / "experiments" / "first_calls.py"
    command = ["taskset", "-c", cores, sys.executable, "-P", str(script), json.dumps(request)]
    found = json.loads(subprocess.check_output(command, env=environment, cwd=cache))
    assert Path(found["package"]).is_relative_to(package)
    return found


def _best_of(turns: int, requests: dict[str, list[Any]]) -> dict[str, dict[str, Any]]:
    """Requests named "release…" go to the release. Each turn starts with an empty cache."""
    runs = collections.defaultdict(list)
    with installed() as (release, checkout):
        for _ in range(turns):
            with tempfile.TemporaryDirectory() as cache:
                for name, request in requests.items():
                    package = release if name.startswith("release") else checkout
                    runs[name].append(_in_new_process(package, cache, *request))
    return {
        name: {key: min(r[key] for r in each) for key in each[0]} for name, each in runs.items()
    }


def _publish(name: str, rows: list[tuple[str, float, float]]) -> None:
    lines = [[what, f"{now:.2f} s", f"{old:.2f} s", f"{now / old:.2f}×"] for what, now, old in rows]
    publish(name, ["what", "now", "0.1.0", "now / 0.1.0"], lines)


def first_solve() -> None:
    """A first `solve`; nearby ones in a second process; and a first noisy one."""
    first, nearby = ["solves", [100], 5], ["solves", list(range(97, 104)), 4]
    best = _best_of(SOLVE_TURNS, {"release": first, "first": first, "second": nearby})
    noisy = _best_of(2, dict.fromkeys(["release", "first"], [*first, 0.02]))
    old = best["release"]["cold"]
    rows = [
        ("first `solve`, empty cache", best["first"]["cold"], old),
        ("second process, m = 97 to 103, k = 4", best["second"]["cold"], old),
        (
            "first `solve` of noisy data, empty cache",
            *(noisy[n]["cold"] for n in ("first", "release")),
        ),
    ]
    _publish("first-solve", rows)


def first_sweep() -> None:
    """Example 1: cold, in a second process, and warm."""
    requests = {"release": ["example_1", 4], "first": ["example_1", 2], "second": ["example_1", 2]}
    best = _best_of(SWEEP_TURNS, requests)
    old, first, second = (best[name] for name in requests)
    rows = [
        ("empty cache", first["cold"], old["cold"]),
        ("second process", second["cold"], old["cold"]),
        ("warm", min(first["warm"], second["warm"]), old["warm"]),
    ]
    _publish("first-sweep", rows)
    print(f"Recovered of 3,200: {first['recovered']} now, {old['recovered']} by 0.1.0.")


if __name__ == "__main__":
    run_parts(first_solve, first_sweep)
