"""The peaks of a map that has a space group's symmetry."""

from typing import Any

import numpy as np
import scipy.ndimage

from jplo._crystals.reflections import operations_of
from jplo._crystals.shelx import Instructions

_LEAST_DISTANCE = 0.7
"""In Å. Closer maxima are one peak."""


def distances(cell: Any, offsets: np.ndarray) -> np.ndarray:
    """In Å, for fractional offsets, to the nearest copy by the lattice."""
    return np.linalg.norm((offsets - offsets.round()) @ np.array(cell.orth.mat).T, axis=-1)


def maxima(density: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The highest so many: their fractional places and heights, by a parabola along each axis."""
    places = np.argwhere(density == scipy.ndimage.maximum_filter(density, 3, mode="wrap"))
    places = places[np.argsort(-density[tuple(places.T)])[:count]]
    heights = density[tuple(places.T)].astype(float)
    before, after = (
        density[
            tuple(
                np.moveaxis((places[:, None] + side * np.eye(3, dtype=int)) % density.shape, -1, 0)
            )
        ]
        for side in (-1, 1)
    )
    offsets = (after - before) / np.maximum(2 * (2 * heights[:, None] - before - after), 1e-12)
    heights += ((after - before) * offsets).sum(1) / 4
    order = np.argsort(-heights)
    return ((places + offsets) / density.shape)[order], heights[order]


def orbits(crystal: Instructions, places: np.ndarray) -> dict[int, np.ndarray]:
    """For each place that no earlier one's symmetry has covered, its copies in the cell."""
    rotations, translations = operations_of(crystal.group, with_centring=True)
    found, is_covered = {}, np.zeros(len(places), bool)
    for number, place in enumerate(places):
        if is_covered[number]:
            continue
        # A peak beside a mirror or an axis lies on it.
        offsets = rotations @ place + translations - place
        offsets -= offsets.round()
        place = place + offsets[distances(crystal.cell, offsets) < _LEAST_DISTANCE].mean(0)
        copies = (rotations @ place + translations) % 1
        is_same = distances(crystal.cell, copies[:, None] - copies) < _LEAST_DISTANCE
        found[number] = copies[~np.tril(is_same, -1).any(1)]
        is_covered |= (distances(crystal.cell, places[:, None] - copies) < _LEAST_DISTANCE).any(1)
    return found
