"""Measured quantum states, a measured fibre matrix, and Hubble patches."""

import jax
import numpy as np

import jplo
from experiments.common import KEY, SEED, outside, panels, publish, run_parts, save


def states() -> None:
    """Fidelity to the state that each experiment aimed at."""
    sets = {
        "bell_36": ("Bell counts", "QuantumMeasurements.jl"),
        "ions3_d8": ("3 ions", "gme-activation-experiment"),
        "ions6_d64": ("6 ions", "gme-activation-experiment"),
    }
    figure, axes = panels(3, width=3.6)
    rows = []
    for (name, (title, credit)), ax in zip(sets.items(), axes, strict=True):
        data = np.load(outside(f"data/{name}.npz"))
        b, x = np.atleast_2d(data["b"], data["x"])
        rows.append([title, len(b)])
        for k, label, marker in (
            ((abs(x) > 1e-9).sum(1), "k given", "o"),
            (None, "k unknown", "x"),
        ):
            fidelity = jplo.fidelity(jplo.solve_batch(data["A"], b, k).x, x)
            ax.plot(fidelity, marker, markersize=4, label=f"auto, {label}")
            rows[-1].append(f"{fidelity.mean():.4f}")
        ax.set(
            xlabel="state", ylabel="fidelity", ylim=(0.8, 1.005), title=f"{title}\ndata: {credit}"
        )
        ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        ax.title.set_fontsize("medium")
    axes[0].legend()
    save(figure, "states")
    publish("states", ["data", "states", "k given", "k unknown"], rows)


def ten_ions() -> None:
    """d = 1024 through a Kronecker operator, 1 ms after the quench, from the first settings."""
    data = np.load(outside("data/ions10.npz"))
    counts = np.array([np.bincount(shots, minlength=1024) for shots in data["outcomes"][1]])
    settings, sparsities = (
        (10, 20, 50, 100, 200, 500),
        {"k = 56": 56, "k unknown": None, "no sparsity": 1024},
    )
    figure, (ax,) = panels(1)
    rows = []
    for (label, k), marker in zip(sparsities.items(), "os^", strict=True):
        operators = (jplo.Kronecker(data["U"][1, :n]) for n in settings)
        found = [
            jplo.solve(A, counts[:n] / 150, k).x for A, n in zip(operators, settings, strict=True)
        ]
        fidelity = jplo.fidelity(np.array(found), data["x"][1])
        ax.semilogx(settings, fidelity, marker=marker, label=f"auto, {label}")
        rows.append([label, *(f"{value:.2f}" for value in fidelity)])
        print(rows[-1], flush=True)
    ax.set(xlabel="settings, 150 shots each", ylabel="fidelity to the ideal state", ylim=(0, 1))
    ax.set_title("10 ions at 1 ms (data: Brydges et al. 2019)", fontsize="medium")
    ax.set_xticks(settings, map(str, settings))
    ax.legend()
    save(figure, "ten_ions")
    publish("ten-ions", ["settings", *settings], rows)


def fibre_and_hubble() -> None:
    """Rows of the fibre's matrix; and Hubble patches under Gaussian matrices."""
    figure, axes = panels(3, width=3.8)
    matrix = np.load(outside("data/fibre.npz"))["A"]
    fibre = jplo.sweep(KEY, 110, [30, 50, 75, 100, 150], 5, None, 200, "complex", ensemble=matrix)
    jplo.plots.success_curves(fibre, axes[0])
    axes[0].set_title("fibre rows, k = 5 (data: Matthès et al. 2021)", fontsize="medium")

    patches = np.load(outside("data/hubble_32x32.npz"))["x"]
    k = np.count_nonzero(patches, axis=1)
    patches, k = patches[(k >= 10) & (k <= 40)], k[(k >= 10) & (k <= 40)]
    A = np.random.default_rng(SEED).standard_normal((len(k), 512, 1024))
    found = jax.device_get(jplo.solve_batch(A, np.einsum("nmd,nd->nm", A, patches) ** 2, k).x)
    recovered = np.mean(jplo.relative_error(found, patches) < 1e-3)
    shown = {"Hubble patch (NASA)": patches, "auto, from m = 512": found}
    for ax, (title, images) in zip(axes[1:], shown.items(), strict=True):
        ax.imshow(images[k.argmax()].reshape(32, 32), cmap="gray")
        ax.set_title(title, fontsize="medium")
        ax.set_axis_off()
    save(figure, "fibre_and_hubble")
    rows = [
        [
            "150 random rows of the fibre's matrix, k = 5",
            200,
            f"{fibre.success_rate[-1].item():.3f}",
        ],
        ["Hubble patches, 10 ≤ k ≤ 40, m = 512", len(k), f"{recovered:.3f}"],
    ]
    publish("fibre-and-hubble", ["problem", "trials", "recovered"], rows)


if __name__ == "__main__":
    run_parts(states, ten_ions, fibre_and_hubble)
