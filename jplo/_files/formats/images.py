"""Detector frames in TIFF, FITS, PNG and BMP files. They need the extra `images`."""

import warnings
from typing import Any, BinaryIO

import numpy as np

from jplo._files.opening import head_of
from jplo._files.variable import Variable
from jplo._foundations.extras import import_extra


def _stacked(frames: list[Variable]) -> Variable:
    def load() -> np.ndarray:
        return np.stack([frame.load() for frame in frames if frame.load])

    peak = 2 * sum(frame.peak_bytes for frame in frames)
    return Variable((len(frames), *frames[0].shape), frames[0].kind, load, peak)


def _are_alike(frames: list[Variable]) -> bool:
    return len(frames) > 1 and len(set(map(str, frames))) == 1 and frames[0].load is not None


def tiff_variables(stream: BinaryIO, stem: str) -> dict[str, Variable]:
    """Its pages as one stack, or each series by itself if they differ."""
    # Without a name of its own, tifffile would ask the stream, which a pipe cannot answer.
    series = import_extra("tifffile", "images").TiffFile(stream, name=stem).series
    frames = [Variable.of(one.shape, one.dtype, one.asarray) for one in series]
    if _are_alike(frames):
        return {stem: _stacked(frames)}
    names = [f"series{n + 1}" for n in range(len(series))] if len(series) > 1 else [stem]
    return dict(zip(names, frames, strict=True))


def _grey(frame: Any) -> np.ndarray:
    """The counts of a frame. Of colour, the channels' sum, unless they only repeat one grey."""
    if frame.mode not in ("P", "PA", "LA", "RGB", "RGBA"):
        return np.asarray(frame)
    channels = np.asarray(frame.convert("RGBA"))[..., :3]
    if (channels == channels[..., :1]).all():
        return channels[..., 0]
    if frame.mode.startswith("P"):
        raise ValueError("its palette is in false colours. Save the counts in grey")
    warnings.warn("The picture is in colour. Its three channels were added.", stacklevel=2)
    return channels.sum(-1, dtype=np.uint16)


def picture_variables(stream: BinaryIO, stem: str) -> dict[str, Variable]:
    """A PNG or BMP frame, or an animated PNG's stack. The stored numbers are taken as counts."""
    head = head_of(stream, 26)
    if head.startswith(b"\x89PNG") and head[24:25] == b"\x10" and head[25:] != b"\0":
        raise ValueError("it has several channels of 16 bits, which would be cut to 8. Save one")
    picture = import_extra("PIL.Image", "images").open(stream, formats=("PNG", "BMP"))

    def frame(number: int) -> Variable:
        def load() -> np.ndarray:
            picture.seek(number)
            return _grey(picture)

        return Variable.of((picture.height, picture.width), np.dtype(np.uint16), load)

    frames = [frame(number) for number in range(getattr(picture, "n_frames", 1))]
    return {stem: _stacked(frames) if len(frames) > 1 else frames[0]}


def _fits_variable(unit: Any) -> Variable:
    if not unit.is_image:
        return Variable((), "table; export it as CSV")
    bits = unit.header["BITPIX"]
    stored = np.dtype(f">{'f' if bits < 0 else 'i'}{abs(bits) // 8}")
    return Variable.of(unit.shape, stored, lambda: unit.data)


def fits_variables(stream: BinaryIO) -> dict[str, Variable]:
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
        elif _are_alike(frames := list(numbered.values())):
            variables[name or "extensions"] = _stacked(frames)
        variables |= {f"extension{number}": frame for number, frame in numbered.items()}
    return variables
