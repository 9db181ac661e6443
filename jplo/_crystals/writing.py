"""Writing a crystal's peaks as .csv or .res, or its map as .ccp4."""

import tempfile
from pathlib import Path

import numpy as np

from jplo._crystals.api import Crystal
from jplo._crystals.peaks import orbits
from jplo._crystals.shelx import Instructions, as_res
from jplo._foundations.atomic import output_file
from jplo._foundations.extras import import_extra


def _as_csv(_: Instructions, found: Crystal) -> bytes:
    rows = zip(found.peaks, found.heights, strict=True)
    lines = (f"{x:.5f},{y:.5f},{z:.5f},{height:.3f}\n" for (x, y, z), height in rows)
    return ("x,y,z,height\n" + "".join(lines)).encode()


def _as_res(crystal: Instructions, found: Crystal) -> bytes:
    unique = list(orbits(crystal, found.peaks))
    return as_res(crystal, found.peaks[unique], found.heights[unique]).encode()


def _as_ccp4(crystal: Instructions, found: Crystal) -> bytes:
    gemmi = import_extra("gemmi", "crystals")
    whole_cell = gemmi.Ccp4Map()
    density = np.asarray(found.density, np.float32)
    whole_cell.grid = gemmi.FloatGrid(density, crystal.cell, gemmi.SpaceGroup("P 1"))
    whole_cell.update_ccp4_header()
    with tempfile.TemporaryDirectory() as folder:  # gemmi writes only to a path.
        whole_cell.write_ccp4_map(str(path := Path(folder) / "map.ccp4"))
        return path.read_bytes()


_FORMATS = {".csv": _as_csv, ".res": _as_res, ".ccp4": _as_ccp4}
CRYSTAL_SUFFIXES = tuple(_FORMATS)


def write_crystal(path: Path, crystal: Instructions, found: Crystal) -> None:
    """Write the file whole, or leave what was there."""
    with output_file(path) as stream:
        stream.write(_FORMATS[path.suffix.lower()](crystal, found))
