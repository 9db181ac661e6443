"""A crystal's files, reduced to one normalised intensity for each reflection."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from jplo._crystals.shelx import Instructions, read_instructions, read_reflections
from jplo._foundations.extras import import_extra

_FINEST = 0.8
"""In Å. Finer data cost time, and are seldom needed to find atoms."""
_AMPLE_REFLECTIONS = 1000
"""Finer data are used too, as far as a tiny cell needs them to have so many."""
_SHELLS = 20
_LEAST_IN_A_SHELL = 10
_LARGEST_CELL = 750_000
"""In Å³, the product of its edges, which sets the size of every grid."""


class Reflections(NamedTuple):
    """The whole sphere of them, with Friedel's pairs."""

    crystal: Instructions
    indices: np.ndarray
    normalised: np.ndarray
    """|E|²: each intensity over the mean at its resolution. Noise makes some negative."""
    falloff: np.ndarray
    """That mean."""
    resolution: float
    """In Å."""


def beside(path: Path, suffix: str) -> list[Path]:
    """The files of the same name but for this suffix, in any case. The likest comes first."""
    wanted = path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)
    found = [p for p in path.parent.iterdir() if p.name.lower() == wanted.name.lower()]
    return sorted(found, key=lambda p: (p != path, p.stem != path.stem, p != wanted))


def files_of(path: Path) -> list[Path]:
    """A CIF, or the reflections and the instructions, from the name of either."""
    path.stat()
    if (suffix := path.suffix.lower()) == ".cif":
        return [path]
    if suffix not in (".hkl", ".ins", ".res"):
        raise ValueError(f"{path} must be an .hkl, .ins, .res or .cif file.")
    others = (".ins", ".res") if suffix == ".hkl" else (".hkl",)
    if not (found := [name for one in others for name in beside(path, one)]):
        raise ValueError(
            f"{path} needs {' or '.join(path.stem + one for one in others)} beside it."
        )
    return [path, found[0]] if suffix == ".hkl" else [found[0], path]


@contextlib.contextmanager
def _text_of(path: Path) -> Iterator[str]:
    try:
        yield path.read_text(encoding="utf-8-sig", errors="replace")
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"Cannot read {path}: {error}.") from None


def operations_of(group: Any, with_centring: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The rotations and translations of fractional coordinates, the identity first."""
    matrices = np.array([op.float_seitz() for op in (group if with_centring else group.sym_ops)])
    return matrices[:, :3, :3].round().astype(int), matrices[:, :3, 3]


def codes_of(indices: np.ndarray) -> np.ndarray:
    """One integer for each h, k, l, in the same order."""
    return indices.astype(np.int64) @ np.array([2**32, 2**16, 1])


def merged(crystal: Instructions, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every equivalent of each reflection, in order, and their mean intensity by 1/σ²."""
    indices, values, sigmas = rows[:, :3] @ crystal.reindexing.T, rows[:, 3], abs(rows[:, 4])
    if crystal.holds_amplitudes:
        values, sigmas = values**2, sigmas * (2 * abs(values) + sigmas)
    # A matrix that makes the cell smaller leaves some reflections between its own.
    is_kept = (abs(indices - indices.round()) < 0.01).all(1) & indices.round().any(1)
    indices = indices.round().astype(np.int32)
    volume = crystal.cell.volume / len(crystal.group.cen_ops)
    finest = min(_FINEST, (4 / 3 * np.pi * volume / _AMPLE_REFLECTIONS) ** (1 / 3))
    is_kept &= crystal.cell.calculate_d_array(indices) >= finest
    indices, values, sigmas = indices[is_kept], values[is_kept], sigmas[is_kept]
    least = np.quantile(sigmas[sigmas > 0], 0.01) if sigmas.any() else 1
    weights = np.maximum(sigmas, least) ** -2.0

    rotations = operations_of(crystal.group)[0]
    rotations = np.concatenate([rotations, -rotations])
    leaders = np.max([codes_of(indices @ rotation) for rotation in rotations], 0)
    _, first, place = np.unique(leaders, return_index=True, return_inverse=True)
    means = np.bincount(place, weights * values) / np.bincount(place, weights)
    equivalents = (indices[first] @ rotations).reshape(-1, 3)
    _, chosen = np.unique(codes_of(equivalents), return_index=True)
    return equivalents[chosen].astype(np.int32), np.tile(means, len(rotations))[chosen]


def reduced(crystal: Instructions, rows: np.ndarray) -> Reflections:
    """From h, k, l, the value and its σ in each row."""
    if (size := np.prod(crystal.cell.parameters[:3])) > _LARGEST_CELL:
        raise ValueError(
            f"The cell is too large: a·b·c is {size:,.0f} Å³, and the most is {_LARGEST_CELL:,}."
        )
    indices, intensities = merged(crystal, rows)
    is_on_lattice = ~(indices @ np.array(crystal.group.cen_ops).T % 24).any(1)
    indices, intensities = indices[is_on_lattice], intensities[is_on_lattice]
    is_present = ~crystal.group.systematic_absences(indices)
    if is_present.sum() < 2 * _LEAST_IN_A_SHELL or not intensities[is_present].mean() > 0:
        raise ValueError(
            f"Only {(is_present & (intensities > 0)).sum()} reflections, with their equivalents, "
            "are positive and within reach. Check that the cell belongs to these data."
        )
    squares = crystal.cell.calculate_1_d2_array(indices)
    order = np.flatnonzero(is_present)[np.argsort(squares[is_present], kind="stable")]
    # A shell of few distinct reflections would even out the very differences that show the atoms.
    distinct = len(np.unique(np.c_[squares, intensities].astype(np.float32)[order], axis=0))
    shells = np.array_split(order, np.clip(distinct // _LEAST_IN_A_SHELL, 2, _SHELLS))
    # Where only noise is left, the mean may be zero, and its size is that of the scatter.
    means = [max(intensities[s].mean(), abs(intensities[s]).mean() / 2) for s in shells]
    middles, first = np.unique([squares[s].mean() for s in shells], return_index=True)
    logarithms = np.log(np.maximum(means, 1e-9 * max(means)))
    falloff = np.exp(make_interp_spline(middles, logarithms[first], 1)(squares))
    normalised = is_present * intensities / falloff
    return Reflections(crystal, indices, normalised, falloff, squares.max() ** -0.5)


def read_crystal(path: Path) -> tuple[Instructions, np.ndarray]:
    """The crystal, and h, k, l, the value and its σ of each measurement."""
    first, *second = files_of(path)
    if not second:
        import_extra("gemmi", "crystals")
        from jplo._crystals.cif import read_cif

        with _text_of(first) as text:
            return read_cif(text, first.parent)
    with _text_of(second[0]) as text:
        crystal = read_instructions(text, first.parent)
    with _text_of(first) as text:
        return crystal, read_reflections(text)
