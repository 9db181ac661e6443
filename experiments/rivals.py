"""Every method side by side, and the baselines beside their authors' programs."""

import collections
import csv
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy.stats import fisher_exact

import jplo
from experiments.common import (
    CORES,
    FIELDS,
    KEY,
    outside,
    panels,
    publish,
    run_parts,
    save,
)
from experiments.numpy_baseline import authors_problems

D, K, AMPLE = 1000, 10, 800
TOLERANCE = 1e-2
"""The loosest by which any of the authors judge, so that no method fails by its stop rule."""
SEARCHES = {
    # The ends of the range of m that is searched, real and complex; and the trials at each m.
    "auto": ((40, 128), (50, 160), 50),
    "factored": ((40, 128), (50, 160), 50),
    "message-passing": ((40, 128), (50, 160), 50),
    "lifted": ((50, 192), (60, 192), 50),
    "lifted-unrefined": ((50, 192), (60, 192), 25),
    "spr": ((50, 192), (80, 256), 15),
    "hwf": ((60, 256), (100, 384), 12),
    **dict.fromkeys(
        ("newton", "htp", "copram", "sparta", "sprsf", "swf", "thwf"), ((100, 640), (150, 1024), 50)
    ),
}
TURNS, QUICK_SECONDS = 5, 0.05
"""A method that takes less for a trial is timed on 100, in turns. A slower one runs once."""


def authors() -> None:
    """Success counts on the problems that the authors' programs solved."""
    theirs = collections.defaultdict(list)
    with outside("reference/baselines.csv").open() as table:
        for row in csv.DictReader(table):
            cell = row["method"].split("_")[0], row["complex"] == "1", int(row["m"])
            theirs[cell].append(float(row["error"]))

    def wins_in(cell: tuple[str, bool, int]) -> np.ndarray:
        name, is_complex, m = cell
        A, b, x = authors_problems(m, is_complex, len(theirs[cell]))
        answers = [jplo.history(*one, 8, name, rows=1).x[0] for one in zip(A, b, strict=True)]
        errors = np.array([jplo.relative_error(np.array(answers), x), theirs[cell]])
        return errors < (1e-2 if name == "hwf" else 1e-3)

    def compare(kind: tuple[str, bool]) -> list[Any]:
        wins = np.hstack([wins_in(cell) for cell in theirs if cell[:2] == kind])
        p = fisher_exact([[won.sum(), (~won).sum()] for won in wins]).pvalue
        counts = wins.shape[1], *wins.sum(1), (wins[0] == wins[1]).sum()
        return [f"`{kind[0]}`", FIELDS[kind[1]], *counts, f"{p:.2f}"]

    with ThreadPoolExecutor(CORES) as pool:
        rows = list(pool.map(compare, sorted({cell[:2] for cell in theirs if cell[0] != "sam"})))
    header = "method", "field", "trials", "ours", "theirs", "same outcome", "p"
    publish("rivals-authors", header, rows)


def _times(field: str, each_m: dict[str, int]) -> dict[str, tuple[float, str]]:
    """Each method's mean seconds at its m, and those with the share that it recovered."""

    def run(name: str, trials: int) -> jplo.SweepResult:
        # In chunks, so that one program serves any number of trials.
        return jplo.sweep(KEY, D, each_m[name], K, None, trials, field, name, chunk_size=trials)

    runs = {name: [run(name, 2)] for name in each_m}
    quick = [name for name, (first,) in runs.items() if first.seconds.item() < QUICK_SECONDS]
    for name, (first,) in runs.items():
        runs[name] = [] if name in quick else [run(name, 4 if first.seconds.item() > 2 else 20)]
    for name in quick * TURNS:
        runs[name].append(run(name, 100))
    found = {}
    for name, turns in runs.items():
        seconds, last = np.median([turn.seconds for turn in turns]), turns[-1]
        share = f"{int((last.error < TOLERANCE).sum())}/{last.error.size}"
        found[name] = seconds, f"{1e3 * seconds:,.{int(seconds < 0.1)}f} ms, {share}"
    return found


def _comparison(field: str) -> None:
    crossings = {}
    for name, (*ranges, trials) in SEARCHES.items():
        m = np.geomspace(*ranges[field == "complex"], 10).round()
        found = jplo.find_boundary(KEY, D, m, K, None, trials, field, name, tolerance=TOLERANCE)
        crossings[name] = found.m50.item(), *found.m50_interval[0], m[-1]
        print(name, np.round(crossings[name]), flush=True)
    doubled = {name: round(2 * m50) for name, (m50, *_) in crossings.items() if m50 > 0}
    twice, ample = _times(field, doubled), _times(field, dict.fromkeys(SEARCHES, AMPLE))
    least, rows = min(seconds for seconds, _ in ample.values()), []
    for name in sorted(crossings, key=lambda name: doubled.get(name, np.inf)):
        m50, low, high, most = crossings[name]
        needed = f"{m50:.0f} [{low:.0f}, {high:.0f}]" if m50 > 0 else f"none up to {most:.0f}"
        times = twice.get(name, (0, ""))[1], ample[name][1], f"{ample[name][0] / least:,.1f}×"
        rows.append([f"`{name}`", needed, *times])
    header = field, "m at 50%", "at twice that m", f"at m = {AMPLE}", "over the fastest there"
    publish(f"rivals-{field}", header, rows)


def real() -> None:
    """Measurements needed and time, at d = 1,000 and k = 10. It needs an idle machine."""
    _comparison("real")


def complex_() -> None:
    """The same for complex data."""
    _comparison("complex")


def convergence() -> None:
    """Eleven methods on one problem."""
    A, b, x, _, _ = jplo.draw_trial(KEY, D, 512, K)
    names = [name for name in SEARCHES if name not in ("factored", "message-passing", "lifted")]
    histories = [jplo.history(A, b, K, name) for name in names]
    figure, axes = panels(2, width=5.6)
    figure.set_figheight(4.6)
    for ax, against in zip(axes, ("iterations", "seconds"), strict=True):
        jplo.plots.convergence(histories, x, against, ax=ax).get_legend().remove()
    place = {"loc": "outside lower center", "ncols": 6, "frameon": False, "handlelength": 3.5}
    figure.legend(handles=list(axes[0].lines), **place)
    save(figure, "convergence")


if __name__ == "__main__":
    run_parts(authors, real, complex_, convergence)
