"""Simulated objects with the flaws of measured patterns, and the likeness of two pictures."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

import jplo

DETECTOR = 64


class Pattern(NamedTuple):
    """A centred pattern, the modulus that it should give, and the keywords for `solve`."""

    b: np.ndarray
    reference: np.ndarray
    options: dict[str, Any]

    @property
    def operator(self) -> jplo.Fourier:
        """With a box of half the detector."""
        return jplo.Fourier([n // 2 for n in self.b.shape], self.b.shape, centred=True)


def likeness(picture: Any, reference: np.ndarray, shape: tuple[int, ...]) -> float:
    """The correlation of the moduli, at the best shift and twin on a grid of this shape.

    It is taken within the reference's bounding box, grown by half.
    """
    u, v = (
        np.pad(abs(a), [(0, n - s) for n, s in zip(shape, a.shape, strict=True)])
        for a in (np.asarray(picture), reference)
    )
    window = np.zeros(shape, bool)
    spans = [(at.min(), at.max() + 1) for at in np.nonzero(v > 0.1 * v.max())]
    grown = [np.arange(a - (b - a) // 4, b + (b - a) // 4) for a, b in spans]
    window[np.ix_(*(at % n for at, n in zip(grown, shape, strict=True)))] = True
    scores = [0.0]
    for twin in (u, np.flip(u)) if u.any() else ():
        overlaps = np.fft.ifftn(np.fft.fftn(v) * np.fft.fftn(twin).conj()).real
        moved = np.roll(twin, np.unravel_index(overlaps.argmax(), shape), range(len(shape)))
        scores.append(np.corrcoef(moved[window], v[window])[0, 1])
    return float(max(scores))


def _outline(rng: np.random.Generator, r: np.ndarray, c: np.ndarray) -> np.ndarray:
    """A faceted grain, a cluster of discs, a bent ring or a blot, within the unit circle."""
    kind, radius, angle = rng.integers(4), np.hypot(r, c), np.arctan2(r, c)
    if kind == 0:
        normals = 2 * np.pi * (np.arange(6) + rng.random(6)) / 6
        facets = [r * np.cos(n) + c * np.sin(n) < rng.uniform(0.45, 0.9) for n in normals]
        return np.all(facets, 0) & (radius < 1)
    if kind == 1:
        discs = zip(*rng.uniform(-0.55, 0.55, (2, 5)), rng.uniform(0.18, 0.32, 5), strict=True)
        return np.any([np.hypot(r - y, c - x) < size for y, x, size in discs], 0)
    if kind == 2:
        middle = 0.7 + 0.08 * np.cos(rng.integers(2, 4) * angle + rng.uniform(0, 7))
        return abs(radius - middle) < 0.2 + 0.06 * np.cos(angle + rng.uniform(0, 7))
    noise = ndimage.gaussian_filter(rng.standard_normal(r.shape), 2.5)
    return (noise / noise.std() + 2.2 - 3 * radius > 0) & (radius < 1)


def simulated(seed: Any) -> Pattern:
    """An object across 40 to 85% of its box. Half are strained, and a quarter known to be ≥ 0."""
    rng, n = np.random.default_rng(seed), DETECTOR // 2
    r, c = (np.mgrid[:n, :n] - n // 2) / (rng.uniform(0.4, 0.85) * n / 2)
    texture, bend = (ndimage.gaussian_filter(rng.standard_normal((n, n)), s) for s in (1.5, 4))
    x = ndimage.gaussian_filter(1.0 * _outline(rng, r, c), 0.6)
    x *= np.exp(rng.uniform(0, 0.3) * texture / texture.std())
    kind = rng.integers(4)
    if kind >= 2:
        x = x * np.exp(1j * rng.uniform(0.3, 1.2) * bend / bend.std())
    light = np.fft.fftshift(abs(np.fft.fft2(x, (DETECTOR, DETECTOR))) ** 2)
    gains = np.exp(rng.uniform(0, 0.15) * rng.standard_normal(light.shape))
    counts = rng.poisson(10 ** rng.uniform(5, 7.5) * gains * light / light.sum())
    seen = np.hypot(*(np.indices(light.shape) - n)) >= rng.uniform(0, 5)
    return Pattern(seen * 1.0 * counts, abs(x), {"weights": seen, "nonnegative": bool(kind == 0)})
