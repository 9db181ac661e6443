"""The paper's theoretical claims, put to the test."""

import numpy as np

import jplo
from experiments.common import KEY, panels, publish, run_parts, save
from jplo import theory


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


def sample_complexity() -> None:
    """The m at 50% success against k and d, for real data."""
    figure, axes = panels(3, width=3.8)
    k, rows = np.array([3, 6, 12, 24]), []
    m = np.unique(np.geomspace(6, 1000, 25).round())
    for index, method in enumerate(("auto", "lifted", "sparta", "swf", "sprsf")):
        style = {"marker": "os^Dv"[index], "color": f"C{index}"}
        points = []
        for ax, d in zip(axes, (50, 300, 2000), strict=True):
            if method == "lifted" and d > 300:
                continue
            effort = 0.2 if method == "auto" else None
            grid = m[m <= 500] if method in ("auto", "lifted") else m
            found = jplo.find_boundary(KEY, d, grid, k, None, 10, method=method, effort=effort)
            ax.loglog(k, found.m50, label="auto, effort 0.2" if effort else method, **style)
            ax.vlines(k, *found.m50_interval.T, color=style["color"])
            ax.set(xlabel="nonzeros k", ylabel="m at 50% success", title=f"real, d = {d}")
            ax.set_xticks(k, map(str, k))
            ax.set_xticks([], minor=True)
            points += [(d, *point) for point in zip(k, found.m50, strict=True) if point[1] > 0]
            print(method, d, found.m50.round(), flush=True)
        sizes, nonzeros, m50 = np.array(points).T
        power = np.linalg.lstsq(
            np.c_[np.log(nonzeros), sizes[:, None] == np.unique(sizes)], np.log(m50)
        )[0][0]
        laws = nonzeros * np.log(sizes / nonzeros), nonzeros**2
        rows.append(
            [method, len(m50), *(v for law in laws for v in _scatter(m50, law)), f"{power:.2f}"]
        )
    axes[0].legend(fontsize="small")
    save(figure, "theory_counts")
    header = [
        "method",
        "points",
        "c in c·k·log(d/k)",
        "scatter",
        "c in c·k²",
        "scatter",
        "free power of k",
    ]
    publish("theory-counts", header, rows)


if __name__ == "__main__":
    run_parts(lifted_model, sample_complexity)
