"""Fourier data: sparse signals, images behind a beamstop, crystals, and other structured A."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.ndimage import gaussian_filter

import jplo
from experiments.common import SEED, panels, publish, run_parts, save, timed
from experiments.processes import in_words
from jplo._imaging.frames import framed
from jplo._imaging.reflect import Chains, reflect
from jplo._solve.inputs.arguments import gather
from jplo._solve.stages import prepared


class Case(NamedTuple):
    """A problem, and how an answer to it is scored."""

    A: Any
    b: np.ndarray
    options: dict[str, Any]
    error: Callable[[np.ndarray], float]


def _up_to_symmetry(A: Any, x: np.ndarray) -> Callable[[np.ndarray], float]:
    return lambda found: float(jplo.relative_error(jplo.align(found, x.ravel(), A), x.ravel()))


def spikes(rng: np.random.Generator, k: int) -> Case:
    """GESPAR's setting: 64 samples, a 128-point FFT, and nonzeros ±U[3, 4]."""
    A, x = jplo.Fourier(64, 128), np.zeros(64)
    x[rng.choice(64, k, replace=False)] = rng.choice([-1, 1], k) * rng.uniform(3, 4, k)
    return Case(A, abs(np.fft.fft(x, 128)) ** 2, {"k": k, "field": "real"}, _up_to_symmetry(A, x))


def behind_beamstop(rng: np.random.Generator, x: np.ndarray, photons: float | None = None) -> Case:
    """Twice oversampled, without the nine central pixels. `photons` is the mean over the rest."""
    n = len(x)
    A, seen = jplo.Fourier((n, n), (2 * n, 2 * n), centred=True), np.ones((2 * n, 2 * n), bool)
    seen[n - 1 : n + 2, n - 1 : n + 2] = False
    b, options = np.fft.fftshift(abs(np.fft.fft2(x, seen.shape)) ** 2), {}
    if photons:
        scale, options = photons / b[seen].mean(), {"noise": "poisson"}
        b, x = rng.poisson(scale * b).astype(float), x * scale**0.5
    return Case(
        A, seen * b, options | {"nonnegative": True, "weights": seen}, _up_to_symmetry(A, x)
    )


def image(rng: np.random.Generator, n: int, photons: float | None = None) -> Case:
    """Uniform random pixels."""
    return behind_beamstop(rng, rng.random((n, n)), photons)


def crystal(rng: np.random.Generator, atoms: int) -> Case:
    """Atoms of two weights between the pixels of a 128 × 128 cell. The error is 1 − correlation."""
    q = np.fft.fftfreq(128)
    waves = np.exp(-2j * np.pi * 128 * rng.random((2, atoms, 1)) * q)
    F = (rng.choice([1, 2], (atoms, 1)) * waves[0]).T @ waves[1]
    F = np.fft.fft2(np.fft.ifft2(F * np.exp(-6.4 * np.add.outer(q**2, q**2))).real)
    F[0, 0] = 0
    b = rng.poisson(100 * abs(F) ** 2 / np.mean(abs(F) ** 2)).astype(float)

    def error(found: np.ndarray) -> float:
        G = np.fft.fft2(np.reshape(found, (128, 128)))
        G[0, 0] = 0
        finer = (np.fft.ifft2(np.fft.fftshift(F * H), (512, 512)) for H in (G, G.conj()))
        peak = 512**2 * max(abs(overlaps).max() for overlaps in finer)
        return 1 - peak / max(np.linalg.norm(F) * np.linalg.norm(G), 1e-300)

    options = {"k": 8 * atoms, "nonnegative": True, "weights": F != 0}
    return Case(jplo.Fourier((128, 128)), b, options, error)


_FRAMES, _WINDOW = (np.arange(0, 256, 8)[:, None] + np.arange(32)) % 256, np.hanning(33)[:-1]


def _short_time_transform(x: Any) -> Any:
    return jax.numpy.fft.rfft(x[_FRAMES] * _WINDOW)


def spectrogram(rng: np.random.Generator) -> Case:
    """256 real samples, a Hann window of 32, and a hop of 8."""
    A, x = jplo.Function(_short_time_transform, 256), rng.standard_normal(256)
    b = abs(np.fft.rfft(x[_FRAMES] * _WINDOW)) ** 2
    return Case(A, b, {"k": 256, "field": "real"}, _up_to_symmetry(A, x))


_SQUARES = np.add.outer(np.fft.fftfreq(16) ** 2, np.fft.fftfreq(16) ** 2)
_CHIRPS = np.exp(-1j * np.pi * np.array([0, 3, 9, 22])[:, None, None] * _SQUARES)


def _propagate(x: Any) -> Any:
    return jax.numpy.fft.ifft2(jax.numpy.fft.fft2(x) * _CHIRPS)


def weak_object(rng: np.random.Generator) -> Case:
    """16 × 16 pixels at four Fresnel distances, with 10,000 photons a pixel."""
    phase = gaussian_filter(rng.standard_normal((16, 16)), 2, mode="wrap")
    x = 117 * (0.7 + 0.3 * rng.random((16, 16))) * np.exp(0.7j * phase / phase.std())
    A, b = jplo.Function(_propagate, (16, 16)), abs(np.fft.ifft2(np.fft.fft2(x) * _CHIRPS)) ** 2
    return Case(A, rng.poisson(b).astype(float), {"k": 256}, _up_to_symmetry(A, x))


def half_a_pattern(rng: np.random.Generator, n: int = 256) -> Case:
    """A tenth of the pixels are lit. Half the rows of one coded pattern, at 30 dB."""
    x = rng.uniform(0.1, 1, (n, n)) * (rng.random((n, n)) < 0.1)
    masks, seen = np.exp(2j * np.pi * rng.random((1, n, n))), rng.permutation(n * n) % 2 == 0
    b = abs(np.fft.fft2(masks * x)).ravel() ** 2
    b += np.sqrt(np.mean(b**2)) * 10**-1.5 * rng.standard_normal(n * n)
    A, options = jplo.CodedDiffraction(masks), {"k": int((x > 0).sum()), "nonnegative": True}
    return Case(A, seen * b, options | {"weights": seen}, _up_to_symmetry(A, x))


def outcomes(
    draw: Callable[..., Case], trials: int, *settings: Any, seed: int = SEED
) -> np.ndarray:
    """The error, the status and the seconds of each trial. The first one also compiles."""
    found = []
    for trial in range(trials):
        case = draw(np.random.default_rng([seed, trial]), *settings)
        if trial == 0 and draw is spikes:  # A failure has stages of its own to compile.
            jplo.solve(case.A, np.sqrt(case.b), **case.options)
        began = time.perf_counter()
        solution = jax.device_get(jplo.solve(case.A, case.b, **case.options))
        seconds = time.perf_counter() - began
        found.append((case.error(solution.x), solution.status, seconds))
    return np.array(found).T


def table() -> None:
    """Each kind of problem, with default options."""
    rows = []
    for name, right_below, *request in (
        ("64 samples, k = 15", 1e-3, spikes, 100, 15),
        ("64 samples, k = 20", 1e-3, spikes, 100, 20),
        ("48 × 48 image", 1e-3, image, 10, 48),
        ("128 × 128 image", 1e-3, image, 10, 128),
        ("48 × 48 image, 1,000 photons a pixel", 0.3, image, 5, 48, 1000),
        ("crystal, 100 atoms", 0.1, crystal, 10, 100),
        ("crystal, 140 atoms", 0.1, crystal, 10, 140),
        ("crystal, 175 atoms", 0.1, crystal, 10, 175),
        ("spectrogram", 1e-3, spectrogram, 20),
        ("weak object", 0.1, weak_object, 20),
        ("half of a coded pattern", 10 ** (-28 / 20), half_a_pattern, 3),
    ):
        errors, statuses, seconds = outcomes(*request)
        is_right, is_success = errors < right_below, statuses <= jplo.Status.NOISE_LEVEL
        counts = is_right.sum(), (is_right & is_success).sum(), (~is_right & is_success).sum()
        rows.append(
            [
                name,
                f"{right_below:.2g}",
                len(errors),
                *counts,
                f"{np.median(errors):.1g}",
                in_words(seconds[1:].mean()),
            ]
        )
        print(rows[-1], flush=True)
    header = [
        "problem",
        "right below",
        "trials",
        "right",
        "right and `success`",
        "wrong and `success`",
    ]
    publish("fourier", [*header, "median error", "mean time"], rows)


def _numpy_reflections(case: Case, most_steps: int) -> int:
    """Plain RRR on a crystal, until its gap has fallen as `projections` requires. The steps."""
    a, seen = np.sqrt(case.b[:, :65]), case.options["weights"][:, :65]
    z, k, gaps = np.random.default_rng(0).random((128, 128)) * a.max() / 1e4, case.options["k"], []
    for step in range(1, most_steps + 1):
        p = np.where(z >= max(0, np.partition(z.ravel(), -k)[-k]), z, 0)
        G = np.fft.rfft2(2 * p - z)
        move = np.fft.irfft2(G * np.where(seen, a / (abs(G) + 1e-300), 1)) - p
        z += 0.5 * move
        gaps.append(np.vdot(move, move))
        if step % 50 == 0 and step > 100:
            means = np.reshape(gaps, (-1, 50)).mean(1)[1:]
            if 0.9 * means[-2] < means[-1] < 0.7 * means.max():
                break
    return step


def _step_seconds(A: Any, b: np.ndarray, options: dict[str, Any], steps: int) -> float:
    """A long round of projections less a short one, each with all else that a solve does."""

    def with_round_of(count: int) -> float:
        method = jplo.Projections(effort=1e-6, steps=count)
        return timed(lambda: jplo.solve(A, b, method=method, **options), repeats=4)[0]

    return (with_round_of(steps + 1) - with_round_of(1)) / steps


def speed() -> None:
    """Against plain NumPy RRR on crystals of 175 atoms. Pin it to one core, with taskset."""
    cases = [crystal(np.random.default_rng([SEED, trial]), 175) for trial in range(6)]
    plain = np.array([timed(lambda c=c: _numpy_reflections(c, 20_000)) for c in cases])
    jplo.solve(cases[0].A, cases[0].b, **cases[0].options)
    ours = np.mean([timed(lambda c=c: jplo.solve(c.A, c.b, **c.options))[0] for c in cases])
    # Shuffled, the pattern has no answer, so the later work is alike for any round.
    shuffled = np.random.default_rng(0).permutation(cases[0].b)
    step = _step_seconds(cases[0].A, shuffled, cases[0].options, 10_000)
    pairs = (
        ("a step", step, plain[:, 0].sum() / plain[:, 1].sum()),
        ("a solve", ours, plain[:, 0].mean()),
    )
    rows = [
        [n, f"{1e3 * a:,.2f} ms", f"{1e3 * b:,.2f} ms", f"{b / a:.1f}× as fast"]
        for n, a, b in pairs
    ]
    publish("crystal-speed", ["what", "jplo", "NumPy", "jplo against NumPy"], rows)


def _growth_at(n: int) -> list[float]:
    """Seconds for a step and for its two FFTs, and the bytes of a solve's working memory."""
    case = image(np.random.default_rng(SEED), n)
    steps = 100_000 // n
    data = gather(case.A, case.b, **case.options)
    problem = framed(prepared(data), data)
    x, one = np.ones((1, n * n), np.float32), np.ones((1, 1), np.float32)
    chains = Chains(problem.frame.forward(x), one, x, one, one)
    run = jax.jit(
        lambda problem, chains: reflect(problem, n * n * one, chains, np.float32(0.8), steps)
    )
    step = timed(lambda: run(problem, chains), repeats=6)[0] / steps
    pair = jax.jit(lambda z: jax.numpy.fft.irfft2(jax.numpy.fft.rfft2(z)))
    field = jax.numpy.asarray(case.b, np.float32)
    solve = jax.jit(lambda b: jplo.solve(case.A, b, **case.options).x)
    memory = solve.lower(case.b).compile().memory_analysis().temp_size_in_bytes
    return [step, timed(lambda: pair(field), repeats=200)[0], memory]


def growth() -> None:
    """At ten times the pixels. Pin it to one core, with taskset."""
    small, large = _growth_at(80), _growth_at(256)
    units = ("a step, ms", 1e-3), ("two FFTs, ms", 1e-3), ("memory, MiB", 2**20)
    rows = [
        [name, f"{a / unit:.3g}", f"{b / unit:.3g}", f"{b / a:.1f}×"]
        for (name, unit), a, b in zip(units, small, large, strict=True)
    ]
    publish("fourier-growth", ["", "80 × 80", "256 × 256", "at 10.2 times the pixels"], rows)


def sparsity() -> None:
    """Success against k in GESPAR's setting, 30 trials a point."""
    figure, (ax,) = panels(1)
    k = [5, 10, 15, 18, 20, 22, 24, 26, 28, 30]
    ax.plot(k, [np.mean(outcomes(spikes, 30, one)[0] < 1e-3) for one in k], "o-", label="auto")
    ax.set(
        xlabel="k", ylabel="share recovered", ylim=(-0.03, 1.03), title="d = 64, a 128-point FFT"
    )
    ax.legend()
    save(figure, "fourier_sparsity")


if __name__ == "__main__":
    run_parts(table, speed, growth, sparsity)
