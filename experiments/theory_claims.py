"""The paper's theoretical claims, put to the test."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from matplotlib.figure import Figure

import jplo
from experiments.common import CORES, KEY, panels, publish, run_parts, save
from jplo import theory

MODEL = "lifted-unrefined"
LAWS = "c in c·k·log(ed/k)", "scatter", "c in c·k²·log d", "scatter", "free power of k"


def lifted_model() -> None:
    """Rank one, the error's scaling and the falling objective, with `paper` on complex data."""
    figure, axes = panels(3, width=3.8)
    d, mu, rises = 16, 0.05, []

    def solve(trial: jplo.Trial, mu: float, lam: float) -> jplo.PaperDetails:
        method = jplo.Paper(
            mu, lam, adaptive=True, admm_iterations=10_000, admm_tolerance=1e-9, rescale=False
        )
        details = jplo.solve(trial.A, trial.b, d, method).details
        rises.append(np.diff(details.objective).max() / details.objective[0])
        return details

    shares, gaps, kkt = np.geomspace(1e-5, 10, 7) * 1.01, [], []
    for number in range(8):
        trial = jplo.draw_trial(KEY, d, 60, 3, 20.0, number, "complex")
        norms = abs(trial.x).sum(), mu, np.linalg.norm(trial.b - abs(trial.A @ trial.x) ** 2)
        assert theory.rank_one_condition(trial.b, *norms)
        weights = shares * float(theory.rank_one_weight(trial.A, *norms))
        answers = [solve(trial, mu, lam) for lam in weights]
        gaps.append([theory.rank_gap(answer.X) for answer in answers])
        kkt.append(max(theory.kkt_residuals(trial.A, trial.b, answers[3].X, mu, weights[3])))
        values = answers[3].objective[: answers[3].dca_steps]
        axes[2].semilogy(
            np.arange(1, len(values)), np.maximum(values - values[-1], 1e-16)[:-1], ".-"
        )
    axes[0].loglog(shares, np.maximum(np.abs(gaps), 1e-16).T, ".-")
    axes[0].axvline(1, color="k", linestyle="--")
    axes[0].set(xlabel="λ over the lemma's bound", ylabel="tr X − ‖X‖_F", title="paper: rank")
    axes[2].set(xlabel="DCA step", ylabel="objective above its last value", title="paper: descent")

    points = []
    for m in (60, 120, 240):
        for k in (2, 4, 8):
            for number, weight in enumerate((1e-3, 1e-2, 1e-1)):
                trial = jplo.draw_trial(KEY, d, m, k, None, number, "complex")
                X = solve(trial, weight, weight * k / (2**0.5 - 1)).X
                points.append((weight, k, m, np.linalg.norm(X - np.outer(trial.x, trial.x.conj()))))
    weight, k, m, error = np.array(points).T
    axes[1].loglog(weight * k / m, error, "o", markersize=4)
    axes[1].axline((1e-4, 1e-4), (1e-3, 1e-3), color="k", linestyle="--")
    axes[1].set(xlabel="μk/m", ylabel="‖X − x x*‖_F", title="paper: noiseless error")
    save(figure, "theory_model")
    powers = np.linalg.lstsq(np.c_[np.log([weight, k, m]).T, np.ones(len(m))], np.log(error))[0]
    rows = [
        ["largest rank gap above the lemma's λ", f"{np.abs(gaps)[:, shares > 1].max():.0e}"],
        ["largest rank gap at a hundredth of it", f"{np.abs(gaps)[:, 3].max():.0e}"],
        ["largest KKT residual there", f"{max(kkt):.0e}"],
        [
            "powers of μ, k and m in the error (claimed: 1, 1, −1)",
            ", ".join(f"{p:.2f}" for p in powers[:3]),
        ],
        [
            f"largest rise of the objective in {len(rises)} solves, over its first value",
            f"{max(*rises, 0):.0e}",
        ],
    ]
    publish("theory-model", ["what", "measured"], rows)


def _scatter(values: np.ndarray, law: np.ndarray) -> list[str]:
    """The best factor c in values ≈ c·law, and the root mean square of the log ratio left over."""
    ratios = np.log(values / law)
    return [f"{np.exp(ratios.mean()):.2f}", f"{ratios.std():.2f}"]


def _crossings(method: str, signal: str, d: int, k: np.ndarray, most: int) -> jplo.Boundary:
    m = np.unique(np.geomspace(6, most, 25).round())
    found = jplo.find_boundary(KEY, d, m, k, None, 10, method=method, signal=signal)
    print(method, signal, d, found.m50.round(), flush=True)
    return found


def _laws(sizes: np.ndarray, k: np.ndarray, m50: np.ndarray) -> list[str]:
    by_size = np.c_[np.log(k), sizes[:, None] == np.unique(sizes)]
    power = np.linalg.lstsq(by_size, np.log(m50))[0][0]
    laws = k * np.log(np.e * sizes / k), k**2 * np.log(sizes)
    return [*(value for law in laws for value in _scatter(m50, law)), f"{power:.2f}"]


def sample_complexity() -> None:
    """The m at 50% success against k and d, for real data, with default options."""
    figure = Figure(figsize=(11.4, 7), layout="constrained")
    k, rows = np.array([3, 6, 12, 24]), []
    for signal, axes in zip(("gaussian", "flat"), figure.subplots(2, 3, sharey=True), strict=True):
        for index, method in enumerate((MODEL, "auto", "sparta", "swf", "sprsf")):
            style, points = {"marker": "os^Dv"[index], "color": f"C{index}"}, []
            for ax, d in zip(axes, (50, 150, 500), strict=True):
                ax.set(xlabel="nonzeros k", title=f"{signal} nonzeros, d = {d}")
                most = {MODEL: 640, "auto": 400}.get(method, 3000)
                found = _crossings(method, signal, d, k, most)
                ax.loglog(k, found.m50, label=method, **style)
                ax.vlines(k, *found.m50_interval.T, color=style["color"])
                ax.set_xticks(k, map(str, k))
                ax.set_xticks([], minor=True)
                points += [(d, *point) for point in zip(k, found.m50, strict=True) if point[1] > 0]
            effort = 1 if method == "auto" else "–"
            rows.append([signal, f"`{method}`", effort, len(points), *_laws(*np.array(points).T)])
        axes[0].set_ylabel("m at 50% success")
    handles = figure.axes[0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
    save(figure, "theory_counts")
    publish("theory-counts", ["nonzeros", "method", "effort", "points", *LAWS], rows)


def law() -> None:
    """The model's m at 50% success over a hundredfold range of d, for Gaussian nonzeros."""
    figure, axes = panels(2)
    k, rows, points = np.array([3, 6, 12, 20, 30]), [], []
    for d, marker in zip((50, 200, 1000, 5000), "os^D", strict=True):
        found, by_law = _crossings(MODEL, "gaussian", d, k, 640), k * np.log(np.e * d / k)
        bars = abs(found.m50_interval.T - found.m50)
        axes[0].errorbar(by_law, found.m50, bars, fmt=marker, label=f"d = {d:,}")
        axes[1].errorbar(k, found.m50 / by_law, bars / by_law, fmt=f"{marker}-")
        points += [(d, *point) for point in zip(k, found.m50, strict=True) if point[1] > 0]
        rows.append([d, *(f"{m:.0f}" for m in found.m50)])
    fit = _laws(*np.array(points).T)
    axes[0].plot([10, 200], float(fit[0]) * np.array([10, 200]), "k--", label=f"slope {fit[0]}")
    axes[0].set(xlabel="k·log(ed/k)", ylabel="m at 50% success", xscale="log", yscale="log")
    axes[0].legend(title=MODEL)
    axes[1].set(xlabel="nonzeros k", ylabel="m at 50% success / (k·log(ed/k))", ylim=(0, None))
    save(figure, "theory_law")
    publish("theory-law", ["d", *(f"k = {one}" for one in k)], rows)
    publish("theory-law-fit", ["points", *LAWS], [[len(points), *fit]])


def _noisy_error(m: int, k: int, snr_db: float, number: int) -> list[float]:
    """‖X − x x*‖_F, Theorem 1.2's bound on it, ‖w‖/√m, and whether the solve converged."""
    A, b, x, noise, _ = jplo.draw_trial(KEY, 1000, m, k, snr_db, number, "complex")
    details = jplo.solve(A, b, k, MODEL, noise=noise).details
    w, mu = float(np.linalg.norm(b - abs(A @ x) ** 2)), float(details.sparsity_weight)
    bounds = (
        theory.error_bound(m, k, abs(x).sum(), mu, w, a=a) for a in 13_400 * 1.2 ** np.arange(40)
    )
    distance = np.linalg.norm(details.X - np.outer(x, x.conj()))
    return [distance, min(bounds), w / m**0.5, details.converged]


def error_under_noise() -> None:
    """Theorem 1.2 at d = 1,000, on complex data, at the paper's μ and λ. Five trials a cell."""
    cells = [(200, 10, snr_db) for snr_db in (15.0, 30.0, 45.0)]
    cells += [(400, 10, 30.0), (800, 10, 30.0), (400, 5, 30.0), (400, 20, 30.0)]
    jobs = [(*cell, number) for cell in cells for number in range(5)]
    with ThreadPoolExecutor(CORES) as pool:
        found = np.reshape(list(pool.map(lambda job: _noisy_error(*job), jobs)), (len(cells), 5, 4))
    rows = []
    for cell, (distance, bound, level, converged) in zip(
        cells, found.transpose(0, 2, 1), strict=True
    ):
        medians = (f"{np.median(values):.2g}" for values in (distance, distance / level))
        rows.append(
            [
                *cell[:2],
                f"{cell[2]:.0f} dB",
                *medians,
                f"{min(bound / distance):,.0f}×",
                int(sum(converged)),
            ]
        )
    header = "‖X − x x\\*‖_F", "over ‖w‖/√m", "least bound / error", "converged of 5"
    publish("theory-noise", ["m", "k", "SNR", *header], rows)


if __name__ == "__main__":
    run_parts(lifted_model, law, error_under_noise, sample_complexity)
