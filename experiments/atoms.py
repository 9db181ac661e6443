"""Known atoms, and how many of them a list of peaks has found."""

from pathlib import Path
from typing import Any

import numpy as np

from jplo._crystals.peaks import distances
from jplo._crystals.reflections import codes_of, merged, operations_of
from jplo._crystals.shelx import Instructions

WITHIN = 0.5
"""In Å."""


def ordered_atoms(path: Path, crystal: Instructions) -> np.ndarray:
    """The whole cell's, from the refined .res text in this file: all but hydrogen and disorder."""
    sites, part, elements = [], 0, []
    for words in map(str.split, path.read_text().partition("\nSFAC")[2].splitlines()):
        elements = elements or [word.upper() for word in words]
        if words[:1] == ["HKLF"]:
            break
        if words[:1] == ["PART"]:
            part = int(words[1])
        is_atom = len(words) >= 7 and words[1].isdigit() and words[5].startswith("11.0")
        if is_atom and not part and elements[int(words[1]) - 1] != "H":
            sites.append([float(word) for word in words[2:5]])
    rotations, translations = operations_of(crystal.group, with_centring=True)
    return (np.array(sites) @ rotations.swapaxes(1, 2) + translations[:, None]).reshape(-1, 3)


def share_found(cell: Any, atoms: np.ndarray, peaks: np.ndarray) -> float:
    """The share of the atoms with a peak close by, at the best origin and hand."""
    best = 0.0
    for hand in peaks, -peaks:
        # The true shift takes one of the highest peaks to an atom, or nearly.
        for shift in (atoms[:, None] - hand[:3]).reshape(-1, 3):
            if (distances(cell, atoms[::7, None] - hand - shift).min(1) < WITHIN).mean() > best / 2:
                gaps = distances(cell, atoms[:, None] - hand - shift).min(1)
                best = max(best, (gaps < WITHIN).mean())
            if best == 1:
                break
    return float(best)


def shuffled_in_shells(crystal: Instructions, rows: np.ndarray, seed: Any) -> np.ndarray:
    """The reflections with the same symmetry and falloff, but of no crystal."""
    rng, (indices, intensities) = np.random.default_rng(seed), merged(crystal, rows)
    rotations = operations_of(crystal.group)[0]
    leaders = np.max([codes_of(indices @ r) for r in (*rotations, *-rotations)], 0)
    is_kept = (leaders == codes_of(indices)) & ~crystal.group.systematic_absences(indices)
    indices, intensities = indices[is_kept], intensities[is_kept]
    for shell in np.array_split(np.argsort(crystal.cell.calculate_1_d2_array(indices)), 20):
        intensities[shell] = rng.permutation(intensities[shell])
    return np.c_[indices, intensities, np.ones(len(indices))]
