"""The paper's theoretical claims, put to the test."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jplo
from experiments.common import KEY, panels, publish, run_parts, save
from jplo import theory

MODEL = "lifted-unrefined"
LAWS = "c in c·k·log(ed/k)", "scatter", "c in c·k²·log d", "scatter", "free power of k"


def _distance(trial: jplo.Trial, solution: jplo.Solution) -> jax.Array:
    """‖X − x x*‖_F."""
    return jnp.linalg.norm(solution.details.X - jnp.outer(trial.x, trial.x.conj()))


def _error_and_rise(trial: jplo.Trial, solution: jplo.Solution) -> dict[str, jax.Array]:
    values = solution.details.objective
    return {"error": _distance(trial, solution), "rise": jnp.diff(values).max() / values[0]}


def lifted_model() -> None:
    """Rank one, the error's scaling and the falling objective, with `paper` on complex data."""
    figure, axes = panels(3, width=3.8)
    d, mu, rises = 16, 0.05, []
    tight = {"adaptive": True, "admm_iterations": 10_000, "admm_tolerance": 1e-9, "rescale": False}

    def solve(trial: jplo.Trial, mu: float, lam: float) -> jplo.PaperDetails:
        details = jplo.solve(trial.A, trial.b, d, jplo.Paper(mu, lam, **tight)).details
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

    grid = d, [60, 120, 240], [2, 4, 8], None, 1, "complex", jplo.Paper(**tight)
    over = {"sparsity_weight": [1e-3, 1e-2, 1e-1]}
    cells = jplo.sweep(KEY, *grid, over=over, metrics=_error_and_rise).to_frame()
    weight, k, m, error = cells[["sparsity_weight", "k", "m", "error"]].to_numpy().T
    rises += list(cells.rise)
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


def _crossings(method: str, signal: str, d: list[int], k: np.ndarray, most: int) -> jplo.Boundary:
    m = np.unique(np.geomspace(6, most, 25).round())
    return jplo.find_boundary(KEY, m=m, k=k, trials=10, method=method, signal=signal, over={"d": d})


def _laws(found: jplo.Boundary) -> list[object]:
    """How many crossings lie within the grid, and how each law fits them."""
    grid = *np.meshgrid(found.k, found.result.axes["d"], indexing="ij"), found.m50
    k, sizes, m50 = (values[found.m50 > 0] for values in grid)
    by_size = np.c_[np.log(k), sizes[:, None] == np.unique(sizes)]
    power = np.linalg.lstsq(by_size, np.log(m50))[0][0]
    laws = k * np.log(np.e * sizes / k), k**2 * np.log(sizes)
    return [len(k), *(value for law in laws for value in _scatter(m50, law)), f"{power:.2f}"]


def sample_complexity() -> None:
    """The m at 50% success against k and d, for real data, with default options."""
    figure = Figure(figsize=(11.4, 7), layout="constrained")
    k, rows = np.array([3, 6, 12, 24]), []
    for signal, axes in zip(("gaussian", "flat"), figure.subplots(2, 3, sharey=True), strict=True):
        for index, method in enumerate((MODEL, "auto", "sparta", "swf", "sprsf")):
            style, sizes = {"marker": "os^Dv"[index], "color": f"C{index}"}, [50, 150, 500]
            found = _crossings(
                method, signal, sizes, k, {MODEL: 640, "auto": 400}.get(method, 3000)
            )
            for place, ax in enumerate(axes):
                ax.set(xlabel="nonzeros k", title=f"{signal} nonzeros, d = {sizes[place]}")
                ax.loglog(k, found.m50[:, place], label=method, **style)
                ax.vlines(k, *found.m50_interval[:, place].T, color=style["color"])
                ax.set_xticks(k, map(str, k))
                ax.set_xticks([], minor=True)
            rows.append([signal, f"`{method}`", 1 if method == "auto" else "–", *_laws(found)])
        axes[0].set_ylabel("m at 50% success")
    handles = figure.axes[0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
    save(figure, "theory_counts")
    publish("theory-counts", ["nonzeros", "method", "effort", "points", *LAWS], rows)


def law() -> None:
    """The model's m at 50% success over a hundredfold range of d, for Gaussian nonzeros."""
    figure, axes = panels(2)
    k, sizes, rows = np.array([3, 6, 12, 20, 30]), [50, 200, 1000, 5000], []
    found = _crossings(MODEL, "gaussian", sizes, k, 640)
    for place, (d, marker) in enumerate(zip(sizes, "os^D", strict=True)):
        m50, by_law = found.m50[:, place], k * np.log(np.e * d / k)
        bars = abs(found.m50_interval[:, place].T - m50)
        axes[0].errorbar(by_law, m50, bars, fmt=marker, label=f"d = {d:,}")
        axes[1].errorbar(k, m50 / by_law, bars / by_law, fmt=f"{marker}-")
        rows.append([d, *(f"{m:.0f}" for m in m50)])
    fit = _laws(found)
    axes[0].plot([10, 200], float(fit[1]) * np.array([10, 200]), "k--", label=f"slope {fit[1]}")
    axes[0].set(xlabel="k·log(ed/k)", ylabel="m at 50% success", xscale="log", yscale="log")
    axes[0].legend(title=MODEL)
    axes[1].set(xlabel="nonzeros k", ylabel="m at 50% success / (k·log(ed/k))", ylim=(0, None))
    save(figure, "theory_law")
    publish("theory-law", ["d", *(f"k = {one}" for one in k)], rows)
    publish("theory-law-fit", ["points", *LAWS], [fit])


def _error_and_norms(trial: jplo.Trial, solution: jplo.Solution) -> dict[str, jax.Array]:
    """The error of X, and what Theorem 1.2 bounds it by."""
    (A, b, x, _, _), details = trial, solution.details
    norms = [abs(x).sum(), details.sparsity_weight, jnp.linalg.norm(b - abs(A @ x) ** 2)]
    found = {"norms": jnp.array(norms), "converged": details.converged}
    return found | {"distance": _distance(trial, solution)}


def error_under_noise() -> None:
    """Theorem 1.2 at d = 1,000, on complex data, at the paper's μ and λ. Five trials a cell."""
    rows, constants = [], 13_400 * 1.2 ** np.arange(40)
    for grid in (200, 10, [15, 30, 45]), ([400, 800], 10, 30), (400, [5, 20], 30):
        found = jplo.sweep(KEY, 1000, *grid, 5, "complex", MODEL, metrics=_error_and_norms)
        for m, k, snr in itertools.product(*(axis.tolist() for axis in found.axes.values())):
            cell = found.sel(m=m, k=k, snr_db=snr).metrics
            distance, norms = cell["distance"].ravel(), cell["norms"].reshape(-1, 3)
            bounds = [min(theory.error_bound(m, k, *one, a=a) for a in constants) for one in norms]
            errors = np.median([distance, distance * m**0.5 / norms[:, 2]], 1)
            least, converged = f"{min(bounds / distance):,.0f}×", cell["converged"].sum()
            rows.append([m, k, f"{snr:.0f} dB", *(f"{e:.2g}" for e in errors), least, converged])
    header = "‖X − x x\\*‖_F", "over ‖w‖/√m", "least bound / error", "converged of 5"
    publish("theory-noise", ["m", "k", "SNR", *header], rows)


if __name__ == "__main__":
    run_parts(lifted_model, law, error_under_noise, sample_complexity)
