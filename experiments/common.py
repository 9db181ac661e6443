"""What the experiments share: the process, seeds, and where results go.

Importing it sets the process up, so import it before making any array.
"""

import os
import re
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401  Loaded so that its BLAS is limited too.
import threadpoolctl
from matplotlib.figure import Figure

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", CORES)
threadpoolctl.threadpool_limits(1, user_api="blas")

ROOT = Path(__file__).resolve().parents[1]
SEED = 2026
"""Of the figures, unless a module has its own. Nothing was tuned on it."""
KEY = jax.random.key(SEED)
FIELDS = ("real", "complex")


def outside(name: str) -> Path:
    """A file of outside data, from `shared/` beside the checkout or from $JPLO_SHARED."""
    path = Path(os.environ.get("JPLO_SHARED", ROOT.parent / "shared")) / name
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing. docs/experiments.md names its source.")
    return path


def panels(count: int, width: float = 5.0) -> tuple[Figure, Any]:
    """A figure with `count` axes in a row."""
    figure = Figure(figsize=(width * count, 3.7), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def save(figure: Figure, name: str) -> None:
    """Write a figure of the docs."""
    figure.savefig(ROOT / "docs" / "figures" / f"{name}.png", dpi=100)


def publish(name: str, header: Sequence[object], rows: Sequence[Sequence[object]]) -> None:
    """Print a table, and put it between its markers if the docs have them."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    place = re.compile(f"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for page in (ROOT / "docs").glob("*.md"):
        text = page.read_text(encoding="utf-8")
        if place.search(text):
            page.write_text(place.sub(lambda _: table + "\n", text, count=1), encoding="utf-8")


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest of `repeats` runs in seconds, and the result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = jax.block_until_ready(work())
        times.append(time.perf_counter() - began)
    return min(times), result


def in_turns(ways: dict[str, Any], turns: int) -> dict[str, float]:
    """Each way's best seconds. Taking turns lets a noisy machine slow every way alike."""
    jax.block_until_ready([way() for way in ways.values()])
    times = [[timed(way)[0] for way in ways.values()] for _ in range(turns)]
    return dict(zip(ways, np.min(times, axis=0).tolist(), strict=True))


def peak_mib() -> float:
    """This process's peak resident memory. Linux only."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def draw_many(count: int, *cell: Any, field: str, **options: Any) -> Any:
    """The first `count` trials of the cell (d, m, k, snr_db), stacked."""
    import jplo

    return jax.vmap(lambda trial: jplo.draw_trial(KEY, *cell, trial, field, **options))(
        np.arange(count)
    )


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all. One that lacks its data is skipped."""
    names = [part.__name__ for part in parts]
    if not set(sys.argv[1:]) <= set(names):
        sys.exit(f"The parts are: {', '.join(names)}.")
    for part in parts:
        if part.__name__ in (sys.argv[1:] or names):
            try:
                part()
            except FileNotFoundError as error:
                print(f"Skipped {part.__name__}: {error}")
