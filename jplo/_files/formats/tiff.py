"""Detector frames in TIFF files. They need the extra `images`."""

import logging
import math
import re
import weakref
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jplo._files.budget import Budget
from jplo._files.formats.frames import ORIENTATION, are_alike, grey, stacked, upright
from jplo._files.opening import is_nameless
from jplo._files.variable import Variable
from jplo._foundations.extras import import_extra

_WHITE_IS_ZERO, _RGB, _PALETTE = 0, 2, 3
_NO_DATA = 42113
"""GDAL's tag."""
_STRAIGHT_LINE = 0
"""Of ImageJ's calibration functions."""
_JPEG = 7
_BYTES_OF_A_PAGE = 1000
"""What tifffile holds for each one that a header promises, before any is read."""


def _doubts(page: Any) -> tuple[str, ...]:
    """The stored numbers are most often the counts, however they are to be shown."""
    if page.photometric == _WHITE_IS_ZERO and page.bitspersample > 1:
        return ("zero is declared to be white. Higher numbers were still read as more light.",)
    if page.photometric == _PALETTE:
        return ("the picture has a palette. Its stored numbers were read, and not their colours.",)
    return ()


def _calibrated(frames: Variable, page: Any) -> Variable:
    imagej, gap = page.parent.imagej_metadata or {}, page.tags.valueof(_NO_DATA)
    if imagej.get("cf", _STRAIGHT_LINE) != _STRAIGHT_LINE:
        return Variable(frames.shape, "counts under a curved calibration; save them as 32-bit")
    if (stored := frames.load) is None or "cf" not in imagej and gap is None:
        return frames

    def load() -> np.ndarray:
        values = stored()
        is_gap = False if gap is None else values == float(gap)
        return np.where(is_gap, np.nan, imagej.get("c0", 0) + float(imagej.get("c1", 1)) * values)

    return frames._replace(
        load=load,
        peak_bytes=3 * frames.peak_bytes,
        notes=frames.notes + ("scaled",) * ("cf" in imagej),
        marks_gaps=gap is not None,
    )


def _in_grey(frames: Variable, page: Any, axis: int, may_be_array: bool) -> Variable:
    """Without the `axis` of a pixel's samples, if those are its colours and its opacity."""
    colours = page.samplesperpixel - len(page.extrasamples)
    is_rgb = page.photometric == _RGB or page.compression == _JPEG and colours == 3
    if (stored := frames.load) is None or colours == 1 and not all(page.extrasamples):
        return frames  # Samples of no stated meaning are bands, as in a map.
    if page.photometric > _PALETTE and not is_rgb:
        return Variable(frames.shape, "colours other than red, green and blue; save them as grey")
    # tifffile itself stores any array as colour, if three or four lie along an axis.
    if may_be_array and is_rgb and np.diff(np.take(stored(), range(3), axis), axis=axis).any():
        return frames._replace(notes=("an array, which tifffile stored as colours",))
    return frames._replace(
        shape=frames.shape[:axis] + frames.shape[axis + 1 :],
        load=lambda: grey(np.moveaxis(stored(), axis, -1)[..., :colours]),
    )


def _variable(part: Any, budget: Budget) -> Variable:
    """Of a series of pages, or of one page."""
    if any(page is None for page in getattr(part, "pages", None) or ()):
        raise ValueError("some of its frames are in other files, which are not beside it")
    page, axes = part.keyframe, part.axes
    frames = Variable.of(part.shape, part.dtype, part.asarray)
    if page.samplesperpixel > 1 and (page.extrasamples or page.photometric > 1):
        budget.check(f"a picture ({frames})", frames.peak_bytes)
        axis = axes.index("S") if "S" in axes else len(axes) - (3 if page.planarconfig > 1 else 1)
        frames = _in_grey(frames, page, axis, getattr(part, "kind", None) == "shaped")
    is_interleaved = page.shaped[-1] > 1 and frames.shape == part.shape
    frames = upright(frames, page.tags.valueof(ORIENTATION, 1), -2 - is_interleaved)
    return _calibrated(frames, page)._replace(doubts=_doubts(page))


def _promised_pages(description: str) -> float:
    """By an OME header, in its sizes or in its lists of planes."""
    images = (re.findall(r"Size[ZCT]\s*=\s*.(\d+)", text) for text in description.split("Pixels "))
    listed = re.findall(r"(?:PlaneCount|NumPlanes)\s*=\s*.(\d+)", description)
    return max(sum(math.prod(map(float, n)) for n in images if n), sum(map(float, listed)))


def tiff_variables(stream: BinaryIO, path: Path, budget: Budget) -> dict[str, Variable]:
    """Its pages of each shape as a stack, in their order. Previews are left out."""
    logging.getLogger("tifffile").addHandler(logging.NullHandler())
    # Without a name of its own, tifffile would ask the stream, which a pipe cannot answer.
    source, name = (stream, path.stem) if is_nameless(stream) else (path, None)
    file = import_extra("tifffile", "images").TiffFile(source, name=name)
    if source is path:  # Frames are read later, so its own handle must last as long as the stream.
        weakref.finalize(stream, file.close)
    pages = _promised_pages(file.ome_metadata or "")
    budget.check(f"the {pages:,.0f} frames that its header promises", _BYTES_OF_A_PAGE * pages)
    # With no header to follow, tifffile would group the pages by their compression.
    is_sorted = len(file.series) > 1 and file.series[0].kind == "generic"
    parts = [page.aspage() for page in file.pages] if is_sorted else file.series
    parts = [p for p in parts if not (p.keyframe.is_reduced or p.keyframe.is_mask)] or parts
    by_shape: dict[Any, list[Variable]] = {}
    for number, frames in enumerate(_variable(part, budget) for part in parts):
        by_shape.setdefault(frames.shape if is_sorted else number, []).append(frames)
    found = [stacked(some) if len(some) > 1 else some[0] for some in by_shape.values()]
    found = [stacked(found)] if are_alike(found) else found
    names = [f"series{n + 1}" for n in range(len(found))] if len(found) > 1 else [path.stem]
    return dict(zip(names, found, strict=True))
