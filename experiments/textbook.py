"""The textbook methods for diffraction, in plain NumPy, as yardsticks."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter


def _with_moduli(z: np.ndarray, amplitudes: np.ndarray, seen: np.ndarray | bool) -> np.ndarray:
    return z * np.where(seen, amplitudes / (abs(z) + 1e-300), 1)


def shrinkwrap(
    b: np.ndarray, seen: np.ndarray, threshold: float, seed: object, nonnegative: bool = False
) -> tuple[np.ndarray, float]:
    """One start on a centred pattern: 1,500 reflections, then 40 of error reduction; its error."""
    a, seen = np.fft.ifftshift(np.sqrt(np.maximum(b, 0))), np.fft.ifftshift(seen)

    def fitting(x: np.ndarray) -> np.ndarray:
        return np.fft.ifftn(_with_moduli(np.fft.fftn(x), a, seen))

    def within(x: np.ndarray) -> np.ndarray:
        return support * (np.maximum(x.real, 0) if nonnegative else x)

    echoes = abs(np.fft.ifftn(seen * a**2))
    support = echoes > 0.04 * echoes.max()
    z = np.fft.ifftn(seen * a * np.exp(2j * np.pi * np.random.default_rng(seed).random(a.shape)))
    for step in range(1, 1501):
        p = within(z)
        fitted = fitting(2 * p - z)
        z += 0.8 * (fitted - p)
        if step % 20 == 0:
            level = gaussian_filter(abs(fitted), 3 - 2 * step / 1500, mode="wrap")
            support = level > threshold * level.max()
    x = within(z)
    for _ in range(40):
        x = within(fitting(x))
    return x, float(np.linalg.norm(seen * (abs(np.fft.fftn(x)) - a)) / np.linalg.norm(seen * a))


def alternating_projections(
    forward: Callable[[np.ndarray], np.ndarray],
    back: Callable[[np.ndarray], np.ndarray],
    amplitudes: np.ndarray,
    shape: tuple[int, ...],
    steps: int,
) -> np.ndarray:
    """From a flat start. `back` is the least-squares inverse of `forward`."""
    x = np.ones(shape, complex)
    x *= np.linalg.norm(amplitudes) / np.linalg.norm(forward(x))
    for _ in range(steps):
        z = forward(x)
        x = x + back(_with_moduli(z, amplitudes, True) - z)
    return x


def charge_flipping(b: np.ndarray, seen: np.ndarray, seed: object, steps: int = 500) -> np.ndarray:
    """Oszlányi and Sütő's method, at a threshold of 1.1 σ, on normalised intensities. The map."""
    half = (..., slice(b.shape[-1] // 2 + 1))
    a, seen, axes = np.sqrt(np.maximum(b[half], 0)), seen[half] > 0, range(b.ndim)
    factors = np.fft.rfftn(np.random.default_rng(seed).standard_normal(b.shape))
    for _ in range(steps):
        total, factors = factors.flat[0], seen * _with_moduli(factors, a, seen)
        factors.flat[0] = total
        density = np.fft.irfftn(factors, b.shape, axes)
        factors = np.fft.rfftn(np.where(density < 1.1 * density.std(), -density, density))
    return density
