"""Single cells that `numpy.loadtxt` cannot read: other spellings of numbers, and gaps."""

import re

_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}
_UNIT = re.compile(r"\s*\*?\s*(im|[ij])$")
_AROUND_SIGN = re.compile(r"\s*([+-])\s*")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])d(?=[+-]?\d)")
_MISSING = re.compile(r"|<?n/?a>?|null|none|missing|-+|\.|\?|#.*", re.IGNORECASE)

COULD_BE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})")
"""1,234 or 1.234: a thousand and more, or a little over one."""


def parse_number(cell: str, decimal: str) -> complex | None:
    """The number in a cell, with `decimal` as its decimal mark; None if it holds none."""
    if decimal == "." and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    text = cell.strip().lower().removeprefix("'")
    text = text.strip("[]{} ") if "." in text else text  # Of a printed list. R's [1] is a label.
    if _GROUPED[decimal].fullmatch(text):
        text = "".join(c for c in text if c.isdigit() or c in "+-" + decimal)
    if decimal == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1].strip()
        if not text.endswith(("i", "j")):
            return None  # Accountants mean a negative number by this.
    if "_" in text or not (
        any(c.isdigit() for c in text) or text.lstrip("+-") in ("nan", "inf", "i")
    ):
        return None
    text = _AROUND_SIGN.sub(r"\1", _UNIT.sub("j", text)).replace("+-", "-")
    try:
        return complex(_FORTRAN_EXPONENT.sub("e", text))
    except ValueError:
        return None


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return bool(_MISSING.fullmatch(cell))
