"""Detector frames in FITS, PNG and BMP files. They need the extra `images`."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jplo._files.budget import Budget
from jplo._files.formats.frames import ORIENTATION, are_alike, grey, stacked, upright
from jplo._files.opening import head_of
from jplo._files.variable import Variable
from jplo._foundations.extras import import_extra


def _counts(frame: Any) -> np.ndarray:
    if frame.mode not in ("P", "PA", "LA", "RGB", "RGBA"):
        return np.asarray(frame)
    colours = np.asarray(frame.convert("RGBA"))
    if frame.mode.startswith("P") and np.ptp(colours[..., :3], axis=-1).any():
        raise ValueError("its palette is in false colours. Save the counts in grey")
    return grey(colours)


def picture_variables(stream: BinaryIO, path: Path, _: Budget) -> dict[str, Variable]:
    """A PNG or BMP frame, or an animated PNG's stack. The stored numbers are taken as counts."""
    picture = import_extra("PIL.Image", "images").open(stream, formats=("PNG", "BMP"))
    depth, colour_type = head_of(stream, 26)[24:] if picture.format == "PNG" else (8, 0)
    if depth == 16 and colour_type:
        raise ValueError("it has several channels of 16 bits, which would be cut to 8. Save one")
    # Pillow stretches a grey of 2 or 4 bits to 8.
    stretch = 255 // (2**depth - 1) if depth in (2, 4) and not colour_type else 1
    count = getattr(picture, "n_frames", 1)
    shape = (count,) * (count > 1) + (picture.height, picture.width)

    def load() -> np.ndarray:
        frames = import_extra("PIL.ImageSequence", "images").Iterator(picture)
        return np.reshape([_counts(frame) // stretch for frame in frames], shape)

    whole = Variable.of(shape, np.dtype(np.uint16), load)
    exif = import_extra("PIL.Image", "images").Exif()
    exif.load(picture.info.get("exif", b""))
    return {path.stem: upright(whole, exif.get(ORIENTATION, 1))}


def _fits_variable(unit: Any) -> Variable:
    if not unit.is_image:
        return Variable((), "table; export it as CSV")
    bits = unit.header["BITPIX"]
    stored = np.dtype(f">{'f' if bits < 0 else 'i'}{abs(bits) // 8}")
    blank, zero = unit.header.get("BLANK"), unit.header.get("BZERO", 0)

    def load() -> np.ndarray:
        # Astropy puts NaN for blanks, except among unsigned integers.
        has_blanks = blank is not None and unit.data.dtype.kind in "iu"
        return np.where(unit.data == blank + zero, np.nan, unit.data) if has_blanks else unit.data

    return Variable.of(unit.shape, stored, load)._replace(marks_gaps=True)


def fits_variables(stream: BinaryIO, *_: object) -> dict[str, Variable]:
    """Each image, by the name of its extension. Those of one name and shape also form a stack."""
    by_name: dict[str, dict[int, Variable]] = {}
    units = import_extra("astropy.io.fits", "images").open(stream, memmap=False)
    for number, unit in enumerate(units):
        if not unit.is_image or unit.shape:
            by_name.setdefault(unit.name, {})[number] = _fits_variable(unit)
    variables = {}
    for name, numbered in by_name.items():
        if name and len(numbered) == 1:
            variables[name] = numbered.popitem()[1]
        elif are_alike(frames := list(numbered.values())):
            variables[name or "extensions"] = stacked(frames)
        variables |= {f"extension{number}": frame for number, frame in numbered.items()}
    return variables
