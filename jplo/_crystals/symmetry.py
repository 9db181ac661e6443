"""The space group in phases that were found without it. It also fixes their origin."""

import numpy as np
import scipy.fft
import scipy.optimize

from jplo._crystals.reflections import Reflections, codes_of, operations_of

_SPACING = 0.3
"""In Å, of the grid on which a shift is first sought."""


def grid_of(lengths: np.ndarray, indices: np.ndarray, spacing: float) -> tuple[int, ...]:
    """A shape that is quick to transform, holds these reflections, and is about this fine."""
    least = np.maximum(np.round(lengths / spacing), 2 * abs(indices).max(0) + 1)
    return tuple(scipy.fft.next_fast_len(int(n)) for n in least)


def synthesis(indices: np.ndarray, terms: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Σ terms·exp(−2πi h·x) on a grid of fractional x, for terms that come in conjugate pairs."""
    half = np.zeros((*shape[:2], shape[2] // 2 + 1), np.complex64)
    places = indices % shape
    is_held = places[:, 2] < half.shape[2]
    np.add.at(half, tuple(places[is_held].T), terms[is_held].conj().astype(half.dtype))
    return scipy.fft.irfftn(half, shape, norm="forward")


def _best_shift(
    data: Reflections, indices: np.ndarray, terms: np.ndarray
) -> tuple[float, np.ndarray]:
    """The largest value of the `synthesis`, and its place."""
    shape = grid_of(np.array(data.crystal.cell.parameters[:3]), data.indices, _SPACING)
    scale = max(abs(terms).sum(), np.finfo(float).tiny)
    coarse = np.unravel_index(synthesis(indices, terms, shape).argmax(), shape)
    waves = 2 * np.pi * indices / shape

    def depth(place: np.ndarray) -> tuple[float, np.ndarray]:
        turned = terms / scale * np.exp(-1j * (waves @ place))
        return -turned.real.sum(), -turned.imag @ waves

    found = scipy.optimize.minimize(depth, coarse, jac=True, method="BFGS", tol=1e-3)
    return -found.fun, found.x / shape


def _images(data: Reflections, factors: np.ndarray) -> np.ndarray:
    """For each operation, the structure factors of the map that it makes."""
    rotations, translations = operations_of(data.crystal.group)
    places = np.searchsorted(codes_of(data.indices), codes_of(data.indices @ rotations))
    return factors[places] * np.exp(2j * np.pi * translations @ data.indices.T)


def symmetrised(data: Reflections, factors: np.ndarray) -> tuple[np.ndarray, float]:
    """The structure factors, moved to the space group's origin and averaged over its operations.

    Also the least correlation of the map with one of its images. Both hands are tried.
    """
    moves = (data.indices @ operations_of(data.crystal.group)[0] - data.indices)[1:]
    # A reflection that an operation leaves in place agrees with it, whatever its phase.
    tells = moves.any(2)
    tries = []
    for hand in factors, factors.conj():
        terms = hand * _images(data, hand)[1:].conj()
        tries.append((*_best_shift(data, moves[tells], terms[tells]), hand))
    _, shift, hand = max(tries, key=lambda found: found[0])
    moved = hand * np.exp(2j * np.pi * data.indices @ shift)
    images = _images(data, moved)
    overlaps = (tells * moved * images[1:].conj()).real.sum(1)
    return images.mean(0), float((overlaps / (tells @ abs(moved) ** 2)).min())


def agreement(data: Reflections, factors: np.ndarray, other: np.ndarray) -> float:
    """The correlation of two maps with equal amplitudes, at the best shift and hand."""
    hands = other, other.conj()
    return max(_best_shift(data, data.indices, factors * hand.conj())[0] for hand in hands)
