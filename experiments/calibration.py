"""The true error against `expected_error`, where the model is right and A is of many kinds."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

import jplo
from experiments.common import FIELDS, outside, panels, publish, run_parts, save
from experiments.slips import gaussian, sparse

SEED = 2036
SNRS = 10, 20, 30, 40, 50
M, D, K = 400, 256, 8
WRONG = 0.3

Draw = Callable[[np.random.Generator, bool], Any]
_ROOT = np.linalg.cholesky(0.99 ** abs(np.subtract.outer(range(D), range(D)))).T
KINDS: dict[str, Draw] = {
    "Gaussian": lambda g, c: gaussian(g, (M, D), c),
    "correlated": lambda g, c: gaussian(g, (M, D), c) @ _ROOT,
    "low-rank": lambda g, c: (
        gaussian(g, (M, 10), c) @ gaussian(g, (10, D), c) + 0.03 * gaussian(g, (M, D), c)
    ),
    "heavy-tailed": lambda g, c: gaussian(g, (M, D), c) / abs(g.standard_normal((M, D))),
    "0/1": lambda g, c: (
        (g.random((M, D)) < 0.5) * (np.exp(2j * np.pi * g.random((M, D))) if c else 1.0)
    ),
    "coded diffraction": lambda g, c: jplo.CodedDiffraction(
        np.exp(2j * np.pi * g.random((2, 16, 16)))
    ),
}


def draw(kind: str, field: str, snr_db: float, trial: int, seed: Any) -> tuple[Any, ...]:
    """A, b, the options and x. Trials take turns at stating k, the noise, both and neither."""
    rng, is_complex = np.random.default_rng(seed), field == "complex"
    A, x = KINDS[kind](rng, is_complex), sparse(rng, D, K, is_complex)()
    b = abs(A @ x if isinstance(A, np.ndarray) else np.fft.fft2(A.masks * x.reshape(16, 16))) ** 2
    noise = np.sqrt(np.mean(b**2)) * 10 ** (-snr_db / 20)
    options = {"k": K if trial % 2 else None, "noise": noise if trial % 4 > 1 else None}
    return A, b.ravel() + noise * rng.standard_normal(b.size), options | {"field": field}, x


def _row(name: str, error: np.ndarray, expected: np.ndarray, success: np.ndarray) -> list[Any]:
    success = success > 0
    ratios, is_right = error[success] / expected[success], error <= WRONG
    counts = len(error), is_right.sum(), (success & is_right).sum(), (success & ~is_right).sum()
    return [name, *counts, f"{(ratios <= 3).mean():.1%}", f"{np.median(ratios):.2f}"]


def calibration(seed: int = SEED, trials: int = 16) -> None:
    """Each kind of A, real and complex, from 10 to 50 dB."""
    found = np.zeros((3, len(KINDS), len(FIELDS), len(SNRS), trials))
    for at in itertools.product(*map(range, found.shape[1:])):
        A, b, options, x = draw(list(KINDS)[at[0]], FIELDS[at[1]], SNRS[at[2]], at[3], [seed, *at])
        fit = jplo.solve(A, b, **options)
        found[:, *at] = jplo.relative_error(fit.x, x), fit.expected_error, fit.success
    figure, axes = panels(2)
    for ax, field, of_field in zip(axes, FIELDS, found.transpose(2, 1, 0, 3, 4), strict=True):
        for kind, (error, expected, _) in zip(KINDS, of_field, strict=True):
            ax.loglog(np.minimum(expected, 3).ravel(), error.ravel(), ".", ms=4, label=kind)
        line = np.array([1e-4, 3])
        ax.loglog(line, line, "k", line, 3 * line, "k:", lw=0.8)
        ax.axvline(0.2, color="0.6", lw=0.8)
        ax.set(title=f"auto, {field}", xlabel="expected error (3 if larger)", ylabel="true error")
    axes[0].legend(fontsize=8)
    save(figure, "expected_error")
    rows = [_row(kind, *found[:, i].reshape(3, -1)) for i, kind in enumerate(KINDS)]
    header = ["A", "trials", "right", "right and `success`", "wrong and `success`"]
    header += ["successes within 3 times the expected", "median of true over expected"]
    publish("calibration", header, [*rows, _row("all", *found.reshape(3, -1))])


def beam_table(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A, b and x of 32 antennas: 8 codes at 50 angles, a drifting gain, and steps of 0.25 dB."""
    x = rng.uniform(0.7, 1.3, 32) * np.exp(2j * np.pi * rng.random(32))
    steering = np.exp(1j * np.pi * np.outer(np.sin(np.linspace(-1.2, 1.2, 50)), range(32)))
    A = (1j ** rng.integers(0, 4, (8, 1, 32)) * steering).reshape(400, 32)
    cycles = np.outer(np.linspace(0, 1, 400), [1, 2.3, 4.1]) + rng.random(3)
    drift = np.sin(2 * np.pi * cycles) @ rng.standard_normal(3)
    b = abs(A @ x) ** 2 * np.exp(0.15 * drift / drift.std())
    return A, 10 ** (np.round(40 * np.log10(b)) / 40), x


def not_noise(seed: int = SEED) -> None:
    """Right answers whose residual has a shape: a simulated beam table, and a measured diffuser."""
    rng = np.random.default_rng(seed)
    beams = [(jplo.solve(A, b), x) for A, b, x in (beam_table(rng) for _ in range(40))]
    sets = {"beam table": [(jplo.relative_error(s.x, x) < 0.15, s.success) for s, x in beams]}
    data = np.load(outside("data/diffuser.npz"))
    A, (seen, unseen) = data["A"].astype(complex), np.split(rng.permutation(350), [300])
    fits = [(jplo.solve(A[seen], b[seen].astype(float)), b[unseen]) for b in data["b"]]
    sets["diffuser"] = [
        (np.corrcoef(abs(A[unseen] @ s.x) ** 2, b)[0, 1] > 0.9, s.success) for s, b in fits
    ]
    rows = []
    for name, outcomes in sets.items():
        right, success = np.array(outcomes).T
        rows.append(
            [name, len(right), right.sum(), (success & right).sum(), (success & ~right).sum()]
        )
    publish(
        "not-noise", ["data", "problems", "right", "right and `success`", "other successes"], rows
    )


if __name__ == "__main__":
    run_parts(calibration, not_noise)
