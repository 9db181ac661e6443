"""Detector frames in FITS, PNG and BMP files. They need the extra `images`."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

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


def picture_variables(stream: BinaryIO, path: Path) -> dict[str, Variable]:
    """A PNG or BMP frame, or an animated PNG's stack. The stored numbers are taken as counts."""
    head = head_of(stream, 26)
    if head.startswith(b"\x89PNG") and head[24:25] == b"\x10" and head[25:] != b"\0":
        raise ValueError("it has several channels of 16 bits, which would be cut to 8. Save one")
    picture = import_extra("PIL.Image", "images").open(stream, formats=("PNG", "BMP"))

    def frame(number: int) -> Variable:
        def load() -> np.ndarray:
            picture.seek(number)
            return _counts(picture)

        return Variable.of((picture.height, picture.width), np.dtype(np.uint16), load)

    frames = [frame(number) for number in range(getattr(picture, "n_frames", 1))]
    exif = import_extra("PIL.Image", "images").Exif()
    exif.load(picture.info.get("exif", b""))
    whole = stacked(frames) if len(frames) > 1 else frames[0]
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


def fits_variables(stream: BinaryIO, path: Path) -> dict[str, Variable]:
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
