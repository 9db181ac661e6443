"""The paper's Examples 1, 2 and 3 at full size, and the checks against its authors' program."""

import functools
from typing import Any

import numpy as np
from scipy.stats import fisher_exact

import jplo
from experiments.common import FIELDS, KEY, outside, panels, publish, run_parts, save

METHODS = ("auto", "lifted", "sparta", "swf", "sprsf")
UNREFINED_TRIALS = 8


def _compare(name: str, **grid: Any) -> dict[str, list[jplo.SweepResult]]:
    figure, axes = panels(2)
    results = {}
    for field, ax in zip(FIELDS, axes, strict=True):
        results[field] = [jplo.sweep(KEY, 50, field=field, method=m, **grid) for m in METHODS]
        label = f"lifted-unrefined ({UNREFINED_TRIALS} trials)"
        options = {"trials": UNREFINED_TRIALS, "method": "lifted-unrefined", "label": label}
        results[field].append(jplo.sweep(KEY, 50, field=field, **options, **grid))
        jplo.plots.success_curves(results[field], ax)
    save(figure, name)
    return results


def _edge(result: jplo.SweepResult, values: np.ndarray, level: float) -> str:
    """The last of `values`, easiest first, before the success rate first falls below `level`."""
    rates = np.ravel(result.success_rate)[np.searchsorted(np.sort(values), values)]
    count = int(np.cumprod(rates >= level).sum())
    return str(values[count - 1]) if count else "none"


def _publish_edges(name: str, results: dict[str, list[jplo.SweepResult]], values: Any) -> None:
    rows = [
        [pair[0].method, *(_edge(r, values, level) for r in pair for level in (0.5, 0.85))]
        for pair in zip(*results.values(), strict=True)
    ]
    publish(name, ["method", "real, 50%", "real, 85%", "complex, 50%", "complex, 85%"], rows)


def example_1() -> None:
    """Success against m at k = 5."""
    m = np.arange(5, 201, 5)
    _publish_edges("example-1", _compare("example_1", m=m, k=5), m[::-1])


def example_2() -> None:
    """Success against k at m = 100."""
    k = np.arange(2, 51, 2)
    _publish_edges("example-2", _compare("example_2", m=100, k=k), k)


def example_3() -> None:
    """Accuracy against SNR. `paper` is given the noise, and takes μ and λ by the paper's rule."""
    figure, axes = panels(2)
    rows = []
    for field, ax in zip(FIELDS, axes, strict=True):
        sweep = functools.partial(jplo.sweep, KEY, 50, 100, 5, np.arange(10, 51, 5), field=field)
        results = [sweep(trials=20, method=method) for method in METHODS]
        paper = jplo.Paper(adaptive=True, admm_tolerance=1e-4, tolerance=1e-4)
        label = f"paper ({UNREFINED_TRIALS} trials)"
        results.append(sweep(trials=UNREFINED_TRIALS, method=paper, label=label))
        jplo.plots.accuracy_curves(results, ax)
        for result in results:
            decibels = -20 * np.log10(result.error[0, 0, ::4]).mean(1)
            rows.append([field, result.method, *(f"{value:.1f}" for value in decibels)])
    save(figure, "example_3")
    publish("example-3", ["field", "method", "10 dB", "30 dB", "50 dB"], rows)


def authors_program() -> None:
    """`paper` with the authors' settings and step counts, on the first problem of each size."""
    rows = []
    for path in sorted(outside("reference").glob("*.npz")):
        run = np.load(path)
        A, b, count = run["A"][0], run["b"][0], int(run["dca_steps"][0])
        theirs = jplo.Paper(rescale=False, dca_steps=count, tolerance=0, admm_tolerance=0)
        distance = jplo.relative_error(jplo.solve(A, b, 5, theirs).x, run["authors_x"][0])
        rows.append([path.stem, count, f"{distance:.0e}"])
    publish("authors-program", ["problem", "DCA steps", "distance to their answer"], rows)


def sparta() -> None:
    """Our SPARTA beside its authors' program (20 trials) and their published curve."""
    rows = []
    theirs = {"real": {30: 0, 40: 6, 60: 10, 100: 17}, "complex": {40: 3, 50: 2, 70: 7, 100: 13}}
    cases = [(50, 5, field, 20, counts) for field, counts in theirs.items()]
    cases.append((1000, 10, "real", 100, {200: 39, 300: 70, 400: 87, 500: 94}))
    for d, k, field, total, counts in cases:
        result = jplo.sweep(KEY, d, list(counts), k, None, 200, field, "sparta")
        for (m, count), ours in zip(counts.items(), np.ravel(result.successes), strict=True):
            p = fisher_exact([[ours, 200 - ours], [count, total - count]]).pvalue
            rows.append([field, d, m, f"{ours / 200:.2f}", f"{count / total:.2f}", f"{p:.2f}"])
    publish("sparta", ["field", "d", "m", "ours", "theirs", "p (Fisher's exact test)"], rows)


if __name__ == "__main__":
    run_parts(example_1, example_2, example_3, authors_program, sparta)
