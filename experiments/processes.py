"""Timing an installed jplo in processes of its own. It needs Linux, and for a commit, git."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from experiments.common import ROOT


class Case(NamedTuple):
    """One row of a table: a request to `timed_calls`, and how it is repeated."""

    label: tuple[Any, ...]
    request: tuple[Any, ...]
    cores: int = 1
    turns: int = 1
    is_warm: bool = False
    """If so, one process takes all the turns. Otherwise each has a new one, and an empty cache."""
    earlier: tuple[Any, ...] | None = None
    """What another process has asked before, and so left in that cache."""


@contextlib.contextmanager
def installed(commit: str | None = None) -> Iterator[Path]:
    """That commit, or else this checkout, installed outside it for this environment's JAX."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "source.tar" if commit else "source"), Path(folder, "target")
        if commit:
            subprocess.run(["git", "archive", "-o", source, commit], cwd=ROOT, check=True)
        else:
            shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "runs"))
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        subprocess.run([*pip, target, source], check=True, capture_output=True)
        yield target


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
            assert Path(found.pop("package")).is_relative_to(package)
            return found

        yield ask


def _from_cold(case: Case, package: Path) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as cache:
        for request in filter(None, (case.earlier, case.request)):
            with _new_process(package, cache, case.cores) as ask:
                found = ask(*request)
    return found


def measure(case: Case, *packages: Path) -> list[dict[str, Any]]:
    """Each package's quickest answer. They take turns, so that a noisy machine slows all alike."""
    with contextlib.ExitStack() as stack:
        if case.is_warm:
            cache = stack.enter_context(tempfile.TemporaryDirectory())
            askers = [stack.enter_context(_new_process(p, cache, case.cores)) for p in packages]
            turns = [[ask(*case.request) for ask in askers] for _ in range(case.turns)]
        else:
            turns = [[_from_cold(case, package) for package in packages] for _ in range(case.turns)]
    return [min(runs, key=lambda run: run["seconds"]) for runs in zip(*turns, strict=True)]


def in_words(seconds: float) -> str:
    """A time, with its unit."""
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.{int(seconds < 0.02)}f} ms"


def rows_of(cases: list[Case]) -> list[list[Any]]:
    """For this checkout, each case's label, its time, and what it recovered if that is told."""
    rows = []
    with installed() as package:
        for case in cases:
            (run,) = measure(case, package)
            recovered = [f"{run['recovered']} of {run['trials']}"] if "trials" in run else []
            rows.append([*case.label, in_words(run["seconds"]), *recovered])
            print(rows[-1], flush=True)
    return rows
