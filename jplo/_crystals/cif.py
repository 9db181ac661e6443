"""A CIF's reflections and crystal, as SHELX's files would give them. It is imported late."""

import re
from pathlib import Path
from typing import Any

import gemmi
import numpy as np
from gemmi import cif

from jplo._crystals.shelx import CENTRINGS, Instructions, read_instructions, read_reflections

_REFLECTIONS = "_shelx_hkl_file", "_iucr_refine_reflections_details"
_INSTRUCTIONS = "_shelx_res_file", "_iucr_refine_instructions_details"
_LOOPS = (
    ("_refln_", "F_squared_meas", "F_squared_sigma"),
    ("_diffrn_refln_", "intensity_net", "intensity_u"),
    ("_diffrn_refln_", "intensity_net", "intensity_sigma"),
)
_CELL = "length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"


def _text(block: Any, *tags: str) -> str:
    return next(filter(None, (cif.as_string(block.find_value(tag) or "?") for tag in tags)), "")


def _reflections(block: Any) -> np.ndarray | None:
    if text := _text(block, *_REFLECTIONS):
        return read_reflections(text)
    for prefix, *values in _LOOPS:
        if table := block.find(prefix, ["index_h", "index_k", "index_l", *values]):
            rows = np.array([[cif.as_number(word) for word in row] for row in table])
            return rows[np.isfinite(rows).all(1)]
    return None


def _symmetry(block: Any, cell: list[float]) -> list[str]:
    lists = "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"
    listed = [cif.as_string(text) for tag in lists for text in block.find_values(tag)]
    name = _text(block, "_space_group_name_H-M_alt", "_symmetry_space_group_name_H-M")
    # The angles tell rhombohedral axes from hexagonal ones.
    named: Any = gemmi.find_spacegroup_by_name(name, cell[3], cell[5]) if name else None
    if not listed and named is None:
        raise ValueError("it gives no space group")
    group = gemmi.GroupOps([gemmi.Op(text) for text in listed]) if listed else named.operations()
    if (centring := group.find_centering()) not in CENTRINGS:
        raise ValueError("its lattice's centring is none of P, I, R (obverse), F, A, B and C")
    is_centric = gemmi.Op("-x,-y,-z") in list(group)
    own = [op for op in group.sym_ops[1:] if not is_centric or op.det_rot() > 0]
    number = (CENTRINGS.index(centring) + 1) * (1 if is_centric else -1)
    return [f"LATT {number}", *(f"SYMM {op.triplet().upper()}" for op in own)]


def _as_instructions(block: Any) -> str:
    """For a CIF that embeds none."""
    cell = [cif.as_number(block.find_value(f"_cell_{name}") or "?") for name in _CELL]
    wavelength = cif.as_number(_text(block, "_diffrn_radiation_wavelength") or "?", 0.71073)
    lines = [f"CELL {wavelength} {' '.join(map(str, cell))}", *_symmetry(block, cell)]
    formula = re.findall(r"([A-Z][a-z]?)([\d.]*)", _text(block, "_chemical_formula_sum"))
    units = cif.as_number(_text(block, "_cell_formula_units_Z") or "?", 0)
    names, counts = zip(*formula or [("C", "0")], strict=True)
    totals = (f"{units * float(count or 1):g}" for count in counts)
    return "\n".join([*lines, f"SFAC {' '.join(names)}", f"UNIT {' '.join(totals)}"])


def read_cif(text: str, folder: Path) -> tuple[Instructions, np.ndarray]:
    """The crystal and the reflections of the one block that has any."""
    blocks = cif.read_string(text)
    found = [(block, rows) for block in blocks if (rows := _reflections(block)) is not None]
    if not found:
        raise ValueError("it embeds no reflections. Give the .hkl file, with its .ins beside it")
    if len(found) > 1:
        names = ", ".join(block.name for block, _ in found)
        raise ValueError(f"it holds several crystals ({names}). Save each block in its own file")
    ((block, rows),) = found
    embedded = _text(block, *_INSTRUCTIONS)
    instructions = read_instructions(
        embedded if "CELL" in embedded.upper() else _as_instructions(block), folder
    )
    if _text(block, *_REFLECTIONS):
        return instructions, rows
    reindexing = _of_loop(block, instructions)
    return instructions._replace(holds_amplitudes=False, reindexing=reindexing), rows


def _of_loop(block: Any, instructions: Instructions) -> np.ndarray:
    """The matrix that takes a loop's indices to the cell's. Only the diffractometer's need one."""
    if block.find(_LOOPS[0][0], list(_LOOPS[0][1:])):
        return np.eye(3)
    # The CIF's matrix multiplies a row of indices, and SHELX's a column.
    tags = (f"_diffrn_reflns_transf_matrix_{row}{column}" for column in "123" for row in "123")
    matrix = np.reshape([cif.as_number(_text(block, tag) or "?") for tag in tags], (3, 3))
    if np.isnan(matrix).any() != np.isnan(matrix).all():
        raise ValueError("its _diffrn_reflns_transf_matrix lacks some of its nine numbers")
    return instructions.reindexing if np.isnan(matrix).all() else matrix
