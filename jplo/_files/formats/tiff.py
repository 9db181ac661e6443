"""Detector frames in TIFF files. They need the extra `images`."""

import logging
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jplo._files.formats.frames import ORIENTATION, are_alike, grey, stacked, upright
from jplo._files.opening import is_nameless
from jplo._files.variable import Variable
from jplo._foundations.extras import import_extra

_WHITE_IS_ZERO, _RGB, _PALETTE = 0, 2, 3
_NO_DATA = 42113
"""GDAL's tag."""
_STRAIGHT_LINE = 0
"""Of ImageJ's calibration functions."""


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


def _variable(series: Any) -> Variable:
    if any(page is None for page in series.pages):
        raise ValueError("some of its frames are in other files, which are not beside it")
    page, axes = series.keyframe, series.axes
    frames = Variable.of(series.shape, series.dtype, series.asarray)
    # tifffile itself stores any array as colour, if three or four lie along its last axis.
    if page.photometric == _RGB and axes.endswith("S") and series.kind != "shaped":
        colour = frames._replace(load=lambda: grey(series.asarray()))
        frames, axes = colour._replace(shape=series.shape[:-1]), axes[:-1]
    if "YX" in axes and len(axes) == len(frames.shape):
        frames = upright(frames, page.tags.valueof(ORIENTATION, 1), axes.index("Y"))
    elif page.tags.valueof(ORIENTATION, 1) != 1:
        frames = upright(frames, page.tags.valueof(ORIENTATION), -2 - (page.shaped[-1] > 1))
    return _calibrated(frames, page)._replace(doubts=_doubts(page))


def tiff_variables(stream: BinaryIO, path: Path) -> dict[str, Variable]:
    """Its pages as one stack, or each series by itself if they differ. Previews are left out."""
    logging.getLogger("tifffile").addHandler(logging.NullHandler())
    # Without a name of its own, tifffile would ask the stream, which a pipe cannot answer.
    file, name = (stream, path.stem) if is_nameless(stream) else (path, None)
    every = import_extra("tifffile", "images").TiffFile(file, name=name).series
    series = [one for one in every if not (one.keyframe.is_reduced or one.keyframe.is_mask)]
    frames = [_variable(one) for one in series or every]
    if are_alike(frames):
        return {path.stem: stacked(frames)}
    names = [f"series{n + 1}" for n in range(len(frames))] if len(frames) > 1 else [path.stem]
    return dict(zip(names, frames, strict=True))
