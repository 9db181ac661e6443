"""Detector frames in TIFF and FITS files. They need the extra `images`."""

from typing import BinaryIO

import numpy as np

from jplo._files.variable import Variable
from jplo._foundations.extras import import_extra


def tiff_variables(stream: BinaryIO, stem: str) -> dict[str, Variable]:
    """Its pages as one stack, or each series by itself if they differ."""
    # Without a name of its own, tifffile would ask the stream, which a pipe cannot answer.
    series = import_extra("tifffile", "images").TiffFile(stream, name=stem).series
    if len(series) > 1 and len({(one.shape, one.dtype) for one in series}) == 1:
        shape, dtype = (len(series), *series[0].shape), series[0].dtype
        stack = Variable.of(shape, dtype, lambda: np.stack([one.asarray() for one in series]))
        return {stem: stack._replace(peak_bytes=2 * stack.peak_bytes)}
    names = [f"series{n + 1}" for n in range(len(series))] if len(series) > 1 else [stem]
    return {
        name: Variable.of(one.shape, one.dtype, one.asarray)
        for name, one in zip(names, series, strict=True)
    }


def fits_variables(stream: BinaryIO) -> dict[str, Variable]:
    """Each image, by the name of its extension."""
    variables: dict[str, Variable] = {}
    units = import_extra("astropy.io.fits", "images").open(stream, memmap=False)
    for number, unit in enumerate(units):
        name = unit.name if unit.name and unit.name not in variables else f"extension{number}"
        if not unit.is_image:
            variables[name] = Variable((), "table; export it as CSV")
        elif unit.shape:
            bits = unit.header["BITPIX"]
            stored = np.dtype(f">{'f' if bits < 0 else 'i'}{abs(bits) // 8}")
            variables[name] = Variable.of(unit.shape, stored, lambda unit=unit: unit.data)  # type: ignore[misc]
    return variables
