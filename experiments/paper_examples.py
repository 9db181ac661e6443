"""The paper's Examples 1, 2 and 3 at full size, and the checks against its authors' program."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import fisher_exact

import jplo
from experiments.common import FIELDS, KEY, outside, panels, publish, run_parts, save

MODEL = "Sparse PhaseLiftOff"
OTHERS = ("auto", "lifted", "sparta", "swf", "sprsf")
PAPER_TRIALS = 4
"""As printed, the algorithm takes up to a minute for each."""


def _compare(
    name: str, draw: Callable[..., Any], trials: int, grid: dict[str, Any], few: dict[str, Any]
) -> dict[str, list[jplo.SweepResult]]:
    """Draw both fields. `few` holds each field's points for `paper`."""
    figure, axes = panels(2)
    results = {}
    for field, ax in zip(FIELDS, axes, strict=True):
        sweep = functools.partial(jplo.sweep, KEY, 50, field=field, trials=trials, **grid)
        model = sweep(method="lifted-unrefined", label=MODEL)
        results[field] = [model, *(sweep(method=method) for method in OTHERS)]
        label = f"paper, as printed ({PAPER_TRIALS} trials)"
        printed = sweep(method="paper", label=label, trials=PAPER_TRIALS, **few[field])
        draw([*results[field], printed], ax)
        ax.lines[0].set(linewidth=3.2, markersize=5, zorder=3)
        ax.lines[-1].set(linestyle="none", marker="*", markersize=11, zorder=4)
        for band in ax.collections[-2:]:  # So few trials would give one as high as the axes.
            band.remove()
        ax.get_legend().remove()
    figure.set_figheight(4.2)
    figure.legend(handles=list(axes[0].lines), loc="outside lower center", ncols=4, frameon=False)
    save(figure, name)
    return results


def _edge(result: jplo.SweepResult, values: np.ndarray, level: float) -> str:
    """The last of `values`, easiest first, before the success rate first falls below `level`."""
    rates = np.ravel(result.success_rate)[np.searchsorted(np.sort(values), values)]
    count = int(np.cumprod(rates >= level).sum())
    return str(values[count - 1]) if count else "none"


def _publish_edges(name: str, results: dict[str, list[jplo.SweepResult]], values: Any) -> None:
    rows = [
        [pair[0].method, *(_edge(r, values, level) for r in pair for level in (0.5, 0.8))]
        for pair in zip(*results.values(), strict=True)
    ]
    publish(name, ["method", "real, 50%", "real, 80%", "complex, 50%", "complex, 80%"], rows)


def example_1() -> None:
    """Success against m at k = 5."""
    m, few = np.arange(5, 201, 5), {"real": {"m": [40, 70]}, "complex": {"m": [70]}}
    results = _compare("example_1", jplo.plots.success_curves, 40, {"m": m, "k": 5}, few)
    _publish_edges("example-1", results, m[::-1])


def example_2() -> None:
    """Success against k at m = 100."""
    k, few = np.arange(2, 51, 2), {"real": {"k": [6, 16]}, "complex": {"k": [6]}}
    results = _compare("example_2", jplo.plots.success_curves, 40, {"m": 100, "k": k}, few)
    _publish_edges("example-2", results, k)


def example_3() -> None:
    """Accuracy against SNR. The unrefined model takes μ and λ by the paper's rule."""
    grid, rows = {"m": 100, "k": 5, "snr_db": np.arange(10, 51, 5)}, []
    few = {"real": {"snr_db": [40]}, "complex": {"snr_db": [40]}}
    for field, results in _compare("example_3", jplo.plots.accuracy_curves, 20, grid, few).items():
        for result in results:
            decibels = -20 * np.log10(result.error[0, 0, ::4]).mean(1)
            rows.append([field, result.method, *(f"{value:.1f}" for value in decibels)])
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
