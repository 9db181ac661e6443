"""A crystal's peaks and their bonds, seen along the cell's shortest axis."""

from typing import Any

import numpy as np
import scipy.sparse.csgraph

from jplo._crystals.api import Crystal
from jplo._crystals.peaks import distances
from jplo._crystals.shelx import Instructions
from jplo._plots.axes import COLOURS, add_title

_BONDS = 1.0, 1.9
"""In Å, the shortest and the longest that are drawn."""
_HEAVY = 2.0, 2.5
"""A peak of this many times the median height is a heavy atom, whose bonds may be this long."""


def _whole_molecules(peaks: np.ndarray, is_bonded: np.ndarray) -> np.ndarray:
    """The peaks, moved by whole cells so that each lies beside one that it is bonded to."""
    peaks, graph = peaks.copy(), scipy.sparse.csr_array(is_bonded)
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
    gaps, sizes = distances(cell, peaks[:, None] - peaks), heights / np.median(heights)
    longest = np.where(sizes > _HEAVY[0], _HEAVY[1], _BONDS[1])
    is_bonded = (gaps > _BONDS[0]) & (gaps < np.maximum(longest, longest[:, None]))
    peaks = _whole_molecules(peaks, is_bonded)

    order = np.argsort(cell.parameters[:3])[[0, 2, 1]]
    # The triangular factor has the first axis along the line of sight, and the second level.
    frame = np.linalg.qr(np.array(cell.orth.mat)[:, order])[1]
    view = (frame * np.sign(np.diag(frame))[:, None])[1:, np.argsort(order)]
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) @ view[:, order[1:]].T
    ax.plot(*corners.T, color="0.7", linewidth=0.8)
    for one, other in np.argwhere(np.triu(is_bonded)):
        step = peaks[other] - peaks[one]
        ends = np.array([peaks[one], peaks[one] + step - step.round()])
        ax.plot(*view @ ends.T, color="0.3", linewidth=0.9, zorder=2)
    ax.scatter(*view @ peaks.T, s=14 * sizes, color=COLOURS[0], zorder=3)
    ax.set(xlabel=f"along {'abc'[order[1]]}, Å", ylabel="Å", aspect="equal")
    verdict = "solved" if found.success else "not solved"
    add_title(ax, verdict, f"{len(peaks)} peaks, seen along {'abc'[order[0]]}")
