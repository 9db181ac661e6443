"""A crystal's peaks and their bonds, seen along the cell's shortest axis."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse.csgraph
import scipy.spatial

from jplo._crystals.api import Crystal
from jplo._crystals.shelx import Instructions
from jplo._plots.axes import COLOURS, add_title

_BONDS = 1.0, 1.9
"""In Å, the shortest and the longest that are drawn."""
_HEAVY = 2.0, 2.5
"""A peak of this many times the median height is a heavy atom, whose bonds may be this long."""


def _bonds(cell: Any, peaks: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The pairs of bonded peaks, as two rows. Only neighbours are compared."""
    shifts = np.array(list(itertools.product((0, -1, 1), repeat=3)))
    places = (peaks + shifts[:, None]).reshape(-1, 3) @ np.array(cell.orth.mat).T
    own, around = map(scipy.spatial.KDTree, (places[: len(peaks)], places))
    near = own.sparse_distance_matrix(around, _HEAVY[1], output_type="ndarray")
    pairs = np.array([near["i"], near["j"] % len(peaks)])
    longest = np.where(sizes[pairs].max(0) > _HEAVY[0], _HEAVY[1], _BONDS[1])
    return pairs[:, (near["v"] > _BONDS[0]) & (near["v"] < longest)]


def _whole_molecules(peaks: np.ndarray, bonds: np.ndarray) -> np.ndarray:
    """The peaks, moved by whole cells so that each lies beside one that it is bonded to."""
    graph = scipy.sparse.csr_array((np.ones(bonds.shape[1]), tuple(bonds)), (len(peaks),) * 2)
    peaks = peaks.copy()
    labels = scipy.sparse.csgraph.connected_components(graph)[1]
    for first in np.unique(labels, return_index=True)[1]:
        order, parents = scipy.sparse.csgraph.breadth_first_order(graph, first)
        for peak in order[1:]:
            peaks[peak] -= (peaks[peak] - peaks[parents[peak]]).round()
        peaks[order] -= np.floor(peaks[order].mean(0))
    return peaks


def draw_peaks(crystal: Instructions, found: Crystal, ax: Any) -> None:
    """As many of the highest peaks as there should be atoms. A higher one is drawn larger."""
    cell, peaks, heights = (
        crystal.cell,
        found.peaks[: crystal.atoms],
        found.heights[: crystal.atoms],
    )
    bonds = _bonds(cell, peaks, sizes := heights / np.median(heights))
    peaks = _whole_molecules(peaks, bonds)

    order = np.argsort(cell.parameters[:3])[[0, 2, 1]]
    # The triangular factor has the first axis along the line of sight, and the second level.
    frame = np.linalg.qr(np.array(cell.orth.mat)[:, order])[1]
    view = (frame * np.sign(np.diag(frame))[:, None])[1:, np.argsort(order)]
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) @ view[:, order[1:]].T
    ax.plot(*corners.T, color="0.7", linewidth=0.8)
    starts, steps = peaks[bonds[0]], peaks[bonds[1]] - peaks[bonds[0]]
    # One line, broken by NaN after each bond.
    ends = np.stack([starts, starts + steps - steps.round(), np.nan * steps], 1).reshape(-1, 3)
    ax.plot(*view @ ends.T, color="0.3", linewidth=0.9, zorder=2)
    ax.scatter(*view @ peaks.T, s=14 * sizes, color=COLOURS[0], zorder=3)
    ax.set(xlabel=f"along {'abc'[order[1]]}, Å", ylabel="Å", aspect="equal")
    verdict = "solved" if found.success else "not solved"
    add_title(ax, verdict, f"{len(peaks)} peaks, seen along {'abc'[order[0]]}")
