"""Complex numbers that were saved as separate real and imaginary parts."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

_PART = "(?P<part>real|imaginary|imag|re|im)"
_NAMES = [
    re.compile(rf"(?P<before>.*?)[\W_]*{_PART}\W*(?P<after>)", re.IGNORECASE),
    re.compile(rf"(?P<before>(.*/)?){_PART}[\W_]*(?P<after>.*?)\W*", re.IGNORECASE),
    re.compile(rf"(?P<before>.*?)[\W_]{_PART}(?P<after>[\W_]*\d+\W*)", re.IGNORECASE),
]
_INITIAL = re.compile(r"(?P<before>.*?)[\W_]*(?P<part>[ri])(?P<after>)", re.IGNORECASE)


def complex_from(real: Any, imaginary: Any) -> Any:
    """real + i·imaginary, with no array in between."""
    if real.shape != imaginary.shape:
        raise ValueError(
            f"The real part has shape {real.shape}, but the imaginary part {imaginary.shape}."
        )
    if hasattr(real, "tocoo") or hasattr(imaginary, "tocoo"):
        return real + 1j * imaginary
    if np.iscomplexobj(real) or np.iscomplexobj(imaginary):
        raise ValueError("A real or an imaginary part is itself complex.")
    joined = np.empty(real.shape, np.result_type(real.dtype, imaginary.dtype, np.complex64))
    joined.real, joined.imag = real, imaginary
    return joined


def pairs_among(names: Sequence[str], by_initial: bool = False) -> dict[str, tuple[int, int]]:
    """For names such as A_re and A_im, or re0 and im0: their stem, and where the two stand.

    `by_initial` adds Ar and Ai, which among a table's headers could mean anything.
    """
    pairs: dict[str, tuple[int, int]] = {}
    for pattern in _NAMES + [_INITIAL] * by_initial:
        taken = {place for pair in pairs.values() for place in pair}
        halves: dict[str, dict[str, int]] = {}
        for place, name in enumerate(names):
            if place not in taken and (match := pattern.fullmatch(name)):
                stem = match["before"] + match["after"]
                halves.setdefault(stem, {})[match["part"][0].lower()] = place
        pairs |= {stem: (half["r"], half["i"]) for stem, half in halves.items() if len(half) == 2}
    return pairs


def names_imaginary_part(name: str, other: str) -> bool:
    """Whether `other` is named as the imaginary part of `name`, as A_im is of A or of A_re."""
    spellings = name, f"{name}_re", f"re_{name}", f"{name}r"
    return any((0, 1) in pairs_among([real, other], True).values() for real in spellings)


def fields_of_pair(dtype: np.dtype) -> tuple[str, str] | None:
    """The real and the imaginary field of a compound type, if it is a complex number."""
    names = dtype.names or ()
    if len(names) != 2 or any(dtype[name].kind not in "iuf" for name in names):
        return None
    return next(((names[r], names[i]) for r, i in pairs_among(names, True).values()), None)


def from_side_by_side(values: np.ndarray, order: str) -> np.ndarray:
    """An array whose last axis holds "pairs" (re, im, re, im) or "halves" (re, re, im, im)."""
    if hasattr(values, "tocoo") or values.ndim < 2 or values.shape[-1] % 2:
        raise ValueError(
            f"--complex needs a dense A with an even last axis, but it has shape {values.shape}."
        )
    parts = (values[..., 0::2], values[..., 1::2]) if order == "pairs" else np.split(values, 2, -1)
    joined = complex_from(*parts)
    return joined[..., 0] if values.ndim > 2 and values.shape[-1] == 2 else joined
