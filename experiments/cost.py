"""Methods at equal cost. It needs an idle machine."""

import functools

import numpy as np

import jplo
from experiments.common import KEY, panels, publish, run_parts, save

BUDGETS = {
    "auto, effort 0.01 to 3": [{"effort": effort} for effort in (0.01, 0.03, 0.1, 0.3, 1, 3)],
    "lifted, 20 to 2,000 iterations": [
        {"method": jplo.Lifted(max_iterations=n)} for n in (20, 60, 200, 600, 2000)
    ],
    "sparta, 10 to 1,000 iterations": [{"method": jplo.Sparta(n)} for n in (10, 30, 100, 1000)],
}


def equal_cost() -> None:
    """Success against the mean time, as each method's budget grows. One cell, 200 trials."""
    figure, axes = panels(2)
    axes[1].sharex(axes[0])
    for m, ax in zip((22, 50), axes, strict=True):
        for (label, budgets), marker in zip(BUDGETS.items(), "os^", strict=True):
            turns = [
                [jplo.sweep(KEY, 50, m, 5, trials=200, **b) for b in budgets] for _ in range(3)
            ]
            points = np.median([[(r.seconds, r.success_rate) for r in turn] for turn in turns], 0)
            ax.semilogx(*points.reshape(-1, 2).T, marker=marker, label=label)
        ax.set(xlabel="mean seconds a trial", ylabel="success rate", ylim=(-0.03, 1.03))
        ax.set_title(f"real, d = 50, m = {m}, k = 5", fontsize="medium")
    figure.legend(handles=list(axes[0].lines), loc="outside lower center", ncols=3, frameon=False)
    save(figure, "equal_cost")


def time_of_cells() -> None:
    """Each cell's `seconds` from one wide sweep, over those from a sweep of that cell alone."""
    m, rows = [15, 25, 50, 100, 200], []
    for method in "auto", "lifted", "sparta":
        sweep = functools.partial(jplo.sweep, KEY, 50, k=5, trials=200, method=method)
        alone = [min(sweep(m=one).seconds.item() for _ in range(2)) for one in m]
        shared = np.minimum(*(sweep(m=m).seconds.ravel() for _ in range(2)))
        pairs = zip(shared, alone, strict=True)
        rows.append([f"`{method}`", *(f"{1e3 * a:.2g} / {1e3 * b:.2g}" for a, b in pairs)])
    publish("cell-times", ["ms, together / alone", *(f"m = {one}" for one in m)], rows)


if __name__ == "__main__":
    run_parts(equal_cost, time_of_cells)
