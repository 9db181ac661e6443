"""SHELX's files: the instructions that describe a crystal, and its list of reflections."""

import math
import re
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jplo._foundations.extras import import_extra

CENTRINGS = "PIRFABC"
"""In the order of LATT's numbers."""
_DESCRIBING = ("CELL", "ZERR", "LATT", "SYMM", "SFAC", "UNIT")
_OTHER_FORMATS = {1: "condensed data", 2: "Laue data", 5: "a twin's overlapping reflections"}
_COLUMNS = (0, 4), (4, 8), (8, 12), (12, 20), (20, 28)
_LEAST_CELL = 5
"""In Å³. That of iron, with one atom, has 12."""
_MOST_LINES = 200_000
_VOLUME_OF_AN_ATOM = (7.0, 18.0, 40.0)
"""In Å³, hydrogen apart: the least that is believed of a formula, the usual, and the most."""


class Instructions(NamedTuple):
    """What an .ins file says of the crystal. Its atoms are never read."""

    cell: Any
    """A `gemmi.UnitCell`."""
    group: Any
    """A `gemmi.GroupOps`."""
    atoms: int
    """In the whole cell, hydrogen apart."""
    holds_amplitudes: bool
    reindexing: np.ndarray
    lines: tuple[str, ...]
    """Those that were read, with HKLF last."""


def _lines(text: str, folder: Path, including: tuple[Path, ...] = ()) -> Iterator[str]:
    """With each `+name` replaced by the lines of that file."""
    for line in text.splitlines():
        path = folder / line.partition("!")[0].lstrip("+").strip() if line[:1] == "+" else None
        if path is None:
            yield line
        elif path.resolve() in including:
            raise ValueError(f"{path} includes itself")
        elif path.is_file():
            own = path.read_text(encoding="utf-8-sig", errors="replace")
            yield from _lines(own, folder, (*including, path.resolve()))
        else:  # Most often it holds restraints, which play no part.
            warnings.warn(f"{path} is included, but missing. It was left out.", stacklevel=2)


def _statements(lines: Iterator[str]) -> list[tuple[str, str]]:
    """Each instruction's name and the rest of it, up to HKLF or END."""
    found: list[tuple[str, str]] = []
    continues = False
    for number, whole in enumerate(lines):
        if number > _MOST_LINES:
            raise ValueError(f"with what it includes, it has more than {_MOST_LINES:,} lines")
        line, mark, _ = whole.partition("!")[0].partition("=")
        if continues:
            found[-1] = found[-1][0], f"{found[-1][1]} {line}"
        elif line[:1].strip():  # A line that begins with a space is a comment.
            if found and found[-1][0] in ("HKLF", "END"):
                break
            name, *rest = line.split(None, 1)
            found.append((name.upper(), "".join(rest)))
        is_remark = not continues and (not line[:1].strip() or found[-1][0] in ("REM", "TITL"))
        continues = bool(mark) and not is_remark
    return found


def _numbers(name: str, text: str, *counts: int) -> list[float]:
    try:
        numbers = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        numbers = [np.nan]
    if not np.isfinite(numbers).all() or counts and len(numbers) not in counts:
        raise ValueError(f"cannot read the numbers of '{name} {text.strip()}'")
    return numbers


def _cell(text: str) -> Any:
    sizes = _numbers("CELL", text, 7)[1:]
    cell = import_extra("gemmi", "crystals").UnitCell(*sizes) if min(sizes) > 0 else None
    if cell is None or max(sizes[3:]) >= 180 or not cell.volume > _LEAST_CELL:
        raise ValueError(f"'CELL {text.strip()}' is no cell: give λ, a, b, c, α, β and γ")
    return cell


def _group(lattice: str, operations: list[str]) -> Any:
    gemmi, (number,) = import_extra("gemmi", "crystals"), _numbers("LATT", lattice or "1", 1)
    if abs(number) not in range(1, len(CENTRINGS) + 1):
        raise ValueError(f"LATT must be 1 to 7, or −1 to −7, not {lattice.strip()}")

    def operation(text: str) -> Any:
        # A third is often written 0.333, and gemmi takes only whole 24ths.
        exact = re.sub(r"\d*\.\d*", lambda n: f"{round(24 * float(n[0]))}/24", text)
        return gemmi.Op(exact.replace(" ", "").lower()).wrap()

    try:
        given = ["x,y,z", *operations, *["-x,-y,-z"] * (number > 0)]
        group = gemmi.GroupOps([operation(text) for text in given])
        group.cen_ops = gemmi.symops_from_hall(f"{CENTRINGS[int(abs(number)) - 1]} 1").cen_ops
        group.add_missing_elements()
    except (RuntimeError, ValueError) as error:
        raise ValueError(f"LATT and SYMM give no space group: {error}") from None
    return group


def _count_atoms(elements: list[str], units: str, volume: float) -> int:
    # A long SFAC gives the numbers of a scattering factor after its element.
    names = [word for text in elements for word in text.replace("$", "").split()]
    names = [name for name in names if name[0].isalpha()]
    counts = zip(names, _numbers("UNIT", units), strict=False)
    count = sum(n for name, n in counts if name.upper() not in ("H", "D"))
    least, usual, most = _VOLUME_OF_AN_ATOM
    return max(round(count if least * count <= volume <= most * count else volume / usual), 1)


def read_instructions(text: str, folder: Path = Path()) -> Instructions:
    """The crystal that an .ins or .res file describes. What it includes is sought in `folder`."""
    statements = _statements(_lines(text, folder))
    last = dict(statements)
    if "CELL" not in last:
        raise ValueError("it has no CELL instruction")
    if "NEUT" in last:
        raise ValueError("neutron data (NEUT) are not supported: their density can be negative")
    form, _, *matrix = (given := _numbers("HKLF", last.get("HKLF") or "4")) + [1] * (len(given) < 2)
    if form not in (3, 4):
        what = f" ({_OTHER_FORMATS[int(form)]})" if form in _OTHER_FORMATS else ""
        raise ValueError(f"HKLF {form:g}{what} is not supported. Export the data as HKLF 4")
    law = _numbers("TWIN", last.get("TWIN", ""))[:9]
    if law and law != (-np.eye(3)).ravel().tolist():
        warnings.warn("TWIN is not supported: the data are solved as one domain's.", stacklevel=2)

    def every(name: str) -> list[str]:
        return [rest for known, rest in statements if known == name]

    cell = _cell(last["CELL"])
    lines = [f"{name} {rest.strip()}" for name, rest in statements if name in _DESCRIBING]
    return Instructions(
        cell=cell,
        group=_group(last.get("LATT", ""), every("SYMM")),
        atoms=_count_atoms(every("SFAC"), last.get("UNIT", ""), cell.volume),
        holds_amplitudes=form == 3,
        reindexing=np.reshape(matrix[:9], (3, 3)) if len(matrix) >= 9 else np.eye(3),
        lines=(*lines, f"HKLF {last.get('HKLF', '').strip() or 4}"),
    )


def read_reflections(text: str) -> np.ndarray:
    """h, k, l, a value and its σ in each row, from the fixed columns of an .hkl file."""
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        fields = [line[start:stop].strip() or "0" for start, stop in _COLUMNS]
        try:
            indices = [int(field) for field in fields[:3]]
            if not any(indices) and (rows or line.strip()):
                break
            # Fortran's F8.2: without a point, the last two digits are decimals.
            values = [float(field) / (1 if "." in field else 100) for field in fields[3:]]
            if not math.isfinite(sum(values)) or line.strip() and not line[12:20].strip():
                raise ValueError
        except ValueError:
            raise ValueError(
                f"line {number} of the reflections is not in SHELX's fixed columns, three of 4 "
                f"characters and two of 8: {line[:40]!r}"
            ) from None
        rows += [indices + values] * any(indices)
    if not rows:
        raise ValueError("it lists no reflections")
    return np.array(rows)


def _name_of_peak(number: int) -> str:
    """Q1 to Q999, and then QA00, QA01 and so on in base 36, since a name has four characters."""
    return f"Q{number if number < 1000 else np.base_repr(number - 1000 + 10 * 36**2, 36)}"


def as_res(instructions: Instructions, peaks: np.ndarray, heights: np.ndarray) -> str:
    """An .res file with these peaks in place of atoms."""
    *head, last = instructions.lines
    sites = [
        f"{_name_of_peak(number):5} 1 {x:10.6f}{y:10.6f}{z:10.6f}  11.00000  0.05 {height:8.2f}"
        for number, ((x, y, z), height) in enumerate(zip(peaks, heights, strict=True), 1)
    ]
    # SHELX reads 80 columns, and goes on after "=".
    wrapped = (textwrap.wrap(line, 76, break_on_hyphens=False) for line in (*head, *sites, last))
    return "\n".join(["TITL peaks found by jplo", *map(" =\n ".join, wrapped), "END", ""])
