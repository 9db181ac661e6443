"""Telling a file's format by its content."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from jplo._files.budget import Budget
from jplo._files.formats.hdf5 import hdf5_variables
from jplo._files.formats.images import fits_variables, picture_variables
from jplo._files.formats.matlab import mat_variables
from jplo._files.formats.matrix_market import matrix_market_variables
from jplo._files.formats.numpy_files import npy_variables, npz_variables
from jplo._files.formats.octave import octave_variables
from jplo._files.formats.tiff import tiff_variables
from jplo._files.opening import head_of
from jplo._files.variable import Variable

_SIGNATURES: dict[bytes, Callable[[BinaryIO, Path, Budget], dict[str, Variable]]] = {
    rb"\x93NUMPY": npy_variables,
    rb"PK(\x03\x04|\x05\x06)": npz_variables,
    rb"(|.{512}|.{1024}|.{2048})\x89HDF\r\n\x1a\n": hdf5_variables,
    rb"II[*+]\0|MM\0[*+]": tiff_variables,
    rb"\x89PNG|BM.{13}\0\0\0": picture_variables,
    rb"SIMPLE  =": fits_variables,
    rb"(?i)%%matrixmarket": matrix_market_variables,
}
_OCTAVE = re.compile(rb"^[#%] name: .*\n[#%] type: ", re.MULTILINE)
_BINARY = re.compile(rb"[\x00-\x08\x0e-\x19]")
_BY_FABIO = "Convert it with FabIO: numpy.save(name, fabio.open(file).data)"
_UNSUPPORTED: dict[bytes | tuple[bytes, ...], str] = {
    b"\x80": "a pickle, and those are never loaded. Save it with numpy.savez",
    b"Octave-1-": "in Octave's binary format. Save it with save -v7",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook. Save the sheet as CSV",
    (b"X\n\0", b"RDX"): "in R's own format. Save it with write.csv",
    b"PAR1": "a Parquet file. Convert it with pandas.read_parquet(file).to_csv(name)",
    (b"ARROW1", b"FEA1"): "a Feather file. Convert it with pandas.read_feather(file).to_csv(name)",
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "classic NetCDF. Convert it with nccopy -k nc4",
    (b"\xff\xd8\xff", b"GIF8"): "a JPEG or GIF picture, which loses counts. Record TIFF or PNG",
    b"SQLite format": "an SQLite database. Export the table as CSV",
    b"\x28\xb5\x2f\xfd": "compressed by Zstandard. Unpack it with zstd -d",
}
_UNSUPPORTED_TEXT: dict[bytes | tuple[bytes, ...], str] = {
    (b"RDA2\nA\n", b"RDA3\nA\n"): "in R's own format. Save it with write.csv",
    b"###CBF": f"a CBF frame. {_BY_FABIO}",
    (b"{\nEDF", b"{\nHeaderID", b"\n{\r\nEDF"): f"an EDF frame. {_BY_FABIO}",
    (b'{"', b"{\n", b"{\r", b"[{"): "JSON. Load it in Python, and save it with numpy.savez",
}


def variables_of(stream: BinaryIO, path: Path, budget: Budget) -> dict[str, Variable] | None:
    """What the file declares, or None if it must be a table in text."""
    if not (head := head_of(stream)):
        raise ValueError("it is empty")
    for signature, read in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return read(stream, path, budget)
    if path.suffix.lower() in (".h5", ".hdf5"):
        return hdf5_variables(stream, path, budget)
    # A table may begin with any word, such as PAR1, but it has no control characters.
    unsupported = _UNSUPPORTED_TEXT | (_UNSUPPORTED if _BINARY.search(head) else {})
    for magic, advice in unsupported.items():
        if head.startswith(magic):
            raise ValueError(f"it is {advice}")
    if head.startswith(b"MATLAB 5") or (".mat" in path.name.lower() and 0 in head[:4]):
        return mat_variables(stream, budget)
    return octave_variables(stream, budget) if _OCTAVE.search(head) else None
