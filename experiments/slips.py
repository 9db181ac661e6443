"""Problems whose data do not fit the model: a few instruments, and the slips made with them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

import jplo

Generator = np.random.Generator


class Scene(NamedTuple):
    """An instrument and a signal. `fields(x)` is A x, with one frame on each leading index."""

    A: Any
    fields: Callable[[np.ndarray], np.ndarray]
    signal: Callable[[], np.ndarray]
    options: dict[str, Any]


def gaussian(rng: Generator, shape: Any, is_complex: bool = True) -> np.ndarray:
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape)) / 2**0.5 if is_complex else values


def sparse(rng: Generator, d: int, k: int, is_complex: bool = True) -> Callable[[], np.ndarray]:
    def draw() -> np.ndarray:
        values = gaussian(rng, k, is_complex)
        x = np.zeros(d, values.dtype)
        x[rng.choice(d, k, replace=False)] = (0.5 + rng.random(k)) * values / abs(values)
        return x

    return draw


def _of_matrix(A: np.ndarray, frames: tuple[int, ...], signal: Any, **options: Any) -> Scene:
    return Scene(A, lambda x: (A @ x).reshape(frames), signal, options)


def _coded(rng: Generator, shape: tuple[int, int, int], signal: Any, **options: Any) -> Scene:
    masks = np.exp(2j * np.pi * rng.random(shape))
    A = jplo.CodedDiffraction(masks)
    return Scene(A, lambda x: np.fft.fft2(masks * x.reshape(shape[1:])), signal, options)


def _spectrogram(rng: Generator) -> Scene:
    frames = (np.arange(0, 128, 8)[:, None] + np.arange(32)) % 128
    A = np.fft.rfft(np.eye(128)[:, frames] * np.hanning(33)[:-1]).reshape(128, -1).T
    return _of_matrix(A, (16, 17), lambda: rng.standard_normal(128), k=128, field="real")


def _near_field(rng: Generator) -> Scene:
    q = np.add.outer(np.fft.fftfreq(8) ** 2, np.fft.fftfreq(8) ** 2)
    chirps = np.exp(-1j * np.pi * np.array([0, 3, 9, 22])[:, None, None] * q)
    A = np.fft.ifft2(np.fft.fft2(np.eye(64).reshape(64, 1, 8, 8)) * chirps).reshape(64, -1).T

    def weak_object() -> np.ndarray:
        phase = gaussian_filter(rng.standard_normal((8, 8)), 1, mode="wrap")
        return ((0.7 + 0.3 * rng.random((8, 8))) * np.exp(0.7j * phase / phase.std())).ravel()

    return _of_matrix(A, (4, 8, 8), weak_object, k=64)


def _far_field(rng: Generator) -> Scene:
    inside = np.add.outer(range(8), 1.4 * np.arange(8)).ravel() < 10.5
    A = np.fft.fft2(np.eye(64).reshape(-1, 8, 8)[inside], (16, 16)).reshape(-1, 256).T
    d = A.shape[1]
    return _of_matrix(A, (1, 16, 16), lambda: rng.random(d), k=d, field="real")


SCENES: dict[str, Callable[[Generator], Scene]] = {
    "complex, sparse": lambda g: _of_matrix(gaussian(g, (128, 64)), (2, 8, 8), sparse(g, 64, 4)),
    "real, sparse": lambda g: _of_matrix(
        gaussian(g, (128, 64), False), (2, 8, 8), sparse(g, 64, 4, False)
    ),
    "complex, dense": lambda g: _of_matrix(
        gaussian(g, (192, 24)), (3, 8, 8), lambda: gaussian(g, 24), k=24
    ),
    "coded, sparse": lambda g: _coded(g, (3, 12, 12), sparse(g, 144, 6)),
    "coded, dense": lambda g: _coded(g, (6, 6, 6), lambda: gaussian(g, 36), k=36),
    "spectrogram": _spectrogram,
    "near field": _near_field,
    "far field": _far_field,
}


class Shot(NamedTuple):
    """One exposure, before the slip."""

    rng: Generator
    scene: Scene
    x: np.ndarray
    b: np.ndarray

    def of(self, x: np.ndarray) -> np.ndarray:
        """The intensities of another signal."""
        return abs(self.scene.fields(x)) ** 2

    def other(self, share: float) -> np.ndarray:
        """An unrelated signal, of this norm relative to x."""
        other = self.scene.signal()
        return other * share * np.linalg.norm(self.x) / np.linalg.norm(other)

    def rows(self, share: float) -> np.ndarray:
        """A mask of the first rows."""
        return np.arange(self.b.size).reshape(self.b.shape) < share * self.b.size


def _out_of_order(s: Shot) -> np.ndarray:
    """The first frame swapped with the middle one. A lone frame has its lines swapped instead."""
    b = s.b.copy() if len(s.b) > 1 else s.b[0].copy()
    b[[0, len(b) // 2]] = b[[len(b) // 2, 0]]
    return b


def _partly_shuffled(s: Shot) -> np.ndarray:
    b, chosen = s.b.copy(), s.rows(0.3)
    b[chosen] = s.rng.permutation(b[chosen])
    return b


def _miscalibrated(s: Shot) -> np.ndarray:
    error = 0.5 * np.sqrt(s.b.mean()) * gaussian(s.rng, s.b.shape)
    return abs(s.scene.fields(s.x) + error) ** 2 / 1.25


def _uneven_gain(s: Shot) -> np.ndarray:
    return s.b * np.linspace(0.2, 1.8, s.b.size).reshape(s.b.shape)


def _imaginary_part(s: Shot) -> np.ndarray:
    other = s.other(0.8)
    other -= s.x * (s.x @ other) / (s.x @ s.x)  # A part along x would only be a global phase.
    return s.of(s.x + 1j * other * 0.8 * np.linalg.norm(s.x) / np.linalg.norm(other))


Slip = Callable[[Shot], np.ndarray]

SLIPS: dict[str, Slip] = {
    "none: local minima alone": lambda s: s.b,
    "frames transposed": lambda s: s.b.swapaxes(-1, -2),
    "frames out of order": _out_of_order,
    "x has an imaginary part": _imaginary_part,
    "a quarter marked −1": lambda s: np.where(s.rows(0.25), -1, s.b),
    "a tenth saturated": lambda s: np.minimum(s.b, np.quantile(s.b, 0.9)),
    "decibels": lambda s: 10 * np.log10(s.b + 1e-12),
    "amplitudes": lambda s: np.sqrt(s.b),
    "two modes": lambda s: s.b + s.of(s.other(0.8)),
    "blurred frames": lambda s: gaussian_filter(s.b, 0.8, mode="wrap", axes=-1),
    "a background": lambda s: s.b + s.b.mean(),
    "A is miscalibrated": _miscalibrated,
    "frames flipped": lambda s: s.b[:, ::-1],
    "one row late": lambda s: np.roll(s.b, 1),
    "intensities squared": lambda s: s.b**2,
    "a camera's gamma": lambda s: s.b.max() * (s.b / s.b.max()) ** (1 / 2.2),
    "a counter that wraps": lambda s: s.b % np.quantile(s.b, 0.85),
    "the mean subtracted": lambda s: s.b - s.b.mean(),
    "dim pixels set to zero": lambda s: np.where(s.b < np.quantile(s.b, 0.6), 0, s.b),
    "the gain drifts": _uneven_gain,
    "x changes halfway": lambda s: np.where(s.rows(0.5), s.b, s.of(s.other(1))),
    "some rows shuffled": _partly_shuffled,
    "cosmic rays": lambda s: s.b + 20 * s.b.mean() * (s.rng.random(s.b.shape) < 0.03),
    "an afterglow": lambda s: 0.6 * s.b + 0.4 * np.roll(s.b, 1),
}


def binned_in_pairs(rng: Generator, k: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """Coded frames from a camera twice as fine along one axis, binned to fit A; and the signal."""
    masks, x = np.exp(2j * np.pi * rng.random((4, 16, 16))), sparse(rng, 256, k)()
    fine = abs(np.fft.fft2(masks * x.reshape(16, 16), (16, 32))) ** 2
    return jplo.CodedDiffraction(masks), fine.reshape(-1, 2).mean(1), x


def on_off_rows(rng: Generator, m: int, d: int, rows: int) -> tuple[np.ndarray, ...]:
    """On/off patterns, their intensities behind each row of a complex matrix, and those rows."""
    A, matrix = 1.0 * (rng.random((m, d)) < 0.5), gaussian(rng, (rows, d))
    return A, abs(matrix @ A.T) ** 2, matrix


_DENSE = {"complex, sparse", "real, sparse", "complex, dense"}
_UNDETECTABLE = {
    "x has an imaginary part": set(SCENES) - {"real, sparse", "spectrogram", "far field"},
    "frames transposed": {"near field"},
    "frames flipped": {"near field", "spectrogram"},
    "one row late": set(SCENES) - _DENSE,
}


def scenes_for(slip_name: str) -> list[str]:
    """All but those in which the slip only gives the data of another signal."""
    return [name for name in SCENES if name not in _UNDETECTABLE.get(slip_name, ())]


def with_gaussian_noise(snr_db: float) -> Slip:
    """Noise of one size in every row."""

    def noisy(s: Shot) -> np.ndarray:
        deviation = np.sqrt(np.mean(s.b**2)) * 10 ** (-snr_db / 20)
        return s.b + deviation * s.rng.standard_normal(s.b.shape)

    return noisy


def with_poisson_noise(snr_db: float) -> Slip:
    """Photon noise of that power, in the units of b."""

    def noisy(s: Shot) -> np.ndarray:
        photons = 10 ** (snr_db / 10) * s.b.sum() / (s.b**2).sum()
        return s.rng.poisson(photons * s.b) / photons

    return noisy


def draw(scene_name: str, slip: Slip, seed: Any) -> tuple[Scene, np.ndarray, np.ndarray]:
    """A scene, its spoilt b, and the x that a user would hope for."""
    rng = np.random.default_rng(seed)
    scene = SCENES[scene_name](rng)
    x = scene.signal() * 10 ** rng.uniform(0, 1)
    shot = Shot(rng, scene, x, abs(scene.fields(x)) ** 2)
    return scene, slip(shot).ravel(), x
