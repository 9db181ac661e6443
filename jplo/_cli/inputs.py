"""Which array in the files of `jplo solve` is which."""

import argparse
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jplo._files.budget import Budget
from jplo._files.files import open_source
from jplo._files.opening import STANDARD_INPUT
from jplo._files.reading import GUESSED, NAMED, NEARLY_NAMED, Reading
from jplo._files.sources import Source

Stored = dict[str, Reading]
"""By role: A, b, and any of weights, noise, start, support, reference and imag."""

_Pair = tuple[Reading, Reading]
_USUAL_NAMES = {
    "weights": "weights",
    "noise": "sigma",
    "start": "x",
    "support": "support",
    "reference": "r",
    "imag": "A",
}
_POISSON = "noise", "poisson"
_LEAST_POSITIVE = 0.6
"""Noise leaves more than this share of intensities above zero."""


def _check_options(options: argparse.Namespace) -> None:
    if options.centred and not (options.masks or options.fourier):
        raise ValueError("--centred describes diffraction patterns. Pass --masks or --fourier too.")
    if options.centre and not options.fourier:
        raise ValueError("--centre describes a plain diffraction pattern. Pass --fourier too.")
    if options.stack and not options.masks:
        raise ValueError("--stack describes masks and their frames. Pass --masks too.")
    of_A = options.b_file, options.masks, options.transpose, options.a_var, options.imag
    if options.fourier and (any(of_A) or options.complex):
        raise ValueError("With --fourier there is no A to read. Give one file, with the pattern.")


def box_of(pattern: tuple[int, ...], options: argparse.Namespace) -> tuple[int, ...]:
    """The shape of x under --fourier, for b of this shape."""
    if options.fourier != "auto":
        return options.fourier
    sizes = [n for n in pattern if n > 1]
    one = {None: sizes, "rows": sizes[1:], "columns": sizes[:-1]}[options.batch]
    return tuple(n // 2 for n in one)


def named_arrays(options: argparse.Namespace) -> dict[str, str]:
    """By role, the variables, columns or files that the options name, beside A and b."""
    names = {role: name for role in _USUAL_NAMES if isinstance(name := getattr(options, role), str)}
    return {role: name for role, name in names.items() if name and (role, name) != _POISSON}


def _is_file(name: str) -> bool:
    return Path(name) == STANDARD_INPUT or Path(name).exists() and not Path(name).is_dir()


def _size_of(A: Reading, options: argparse.Namespace) -> tuple[int, int] | None:
    """m and d, if it can be A."""
    shape = A.shape
    if options.complex and len(shape) > 1:
        shape = shape[:-1] + (shape[-1] // 2,) * (len(shape) == 2 or shape[-1] > 2)
    if options.masks:
        return (math.prod(shape), math.prod(shape[1:])) if len(shape) > 1 else None
    if len(shape) != 2 or A.standing != NAMED and min(shape) < 2:
        return None
    return (shape[1], shape[0]) if options.transpose else (shape[0], shape[1])


def _holds(values: Reading, length: int) -> bool:
    """Whether it is so many values, or so many for each of several problems."""
    shape = values.shape
    is_batch = length in shape if len(shape) == 2 else math.prod(shape[1:]) == length
    return values.size == length or len(shape) > 1 and is_batch


def _fits(pair: _Pair, options: argparse.Namespace) -> bool:
    A, b = pair
    if (size := _size_of(A, options)) is None or b.standing != NAMED and not b.is_real:
        return False
    if b.standing == GUESSED:
        return b.size == size[0] and (options.masks or max(b.shape) == b.size)
    return _holds(b, size[0])


def _is_doubtful(b: Reading) -> bool:
    """Whether it is a matrix B that looks like no batch of intensities."""
    if b.standing != NEARLY_NAMED or b.size == max(b.shape):
        return False
    values = b.load()
    return hasattr(values, "tocoo") or np.mean(np.real(values) > 0) < _LEAST_POSITIVE


def _likeliest(pairs: Sequence[_Pair], options: argparse.Namespace) -> list[_Pair]:
    """Those that fit and have the best names. If none fits, any that the names alone settle."""
    fitting = [pair for pair in pairs if _fits(pair, options)]
    if len({b.identity for _, b in fitting}) > 1 and not options.db:
        fitting = [p for p in fitting if not _is_doubtful(p[1])]
    left = fitting or [(A, b) for A, b in pairs if GUESSED not in (A.standing, b.standing)]
    best = min((A.standing + b.standing for A, b in left), default=0)
    return [(A, b) for A, b in left if A.standing + b.standing == best]


def only(readings: Sequence[Reading], fits: Callable[[Reading], bool], question: str) -> Reading:
    """The likeliest reading of the one array that could be meant."""
    best = min((reading.standing for reading in readings), default=NAMED)
    left = [reading for reading in readings if reading.standing == best]
    left = [reading for reading in left if fits(reading)] or left
    if len({reading.identity for reading in left}) != 1:
        raise ValueError(question)
    return left[0]


def _warn_of_doubts(stored: Stored, options: argparse.Namespace) -> None:
    doubts = [doubt for reading in stored.values() for doubt in reading.doubts]
    if "A" in stored and "imag" not in stored and (part := stored["A"].find_imaginary_part()):
        doubts.append(
            f"A was read as real, but {stored['A'].file} also holds {part}. If that is its "
            f"imaginary part, pass --imag {part}."
        )
    flag = {"amplitude": "amplitudes", "db": "db", None: None}[stored["b"].measured]
    if flag and not getattr(options, flag):
        doubts.append(f"{stored['b'].file} says that b holds no intensities. If so, pass --{flag}.")
    for doubt in dict.fromkeys(doubts):
        warnings.warn(doubt, stacklevel=3)


def choose_arrays(options: argparse.Namespace) -> Stored:
    """Open the files, and settle by names and shapes what each array is."""
    _check_options(options)
    told = {"point": ".", "comma": ",", "yes": True, "no": False, None: None}
    decimal, header, index = (told[n] for n in (options.decimal, options.header, options.index))
    budget, a_role = Budget(options.max_gib), "masks" if options.masks else "A"

    @functools.cache
    def source(path: Path) -> Source:
        # --header and --index describe the first file alone. Its shape then settles the others.
        hints: Any = (decimal, header, index) if path == options.file else (decimal,)
        return open_source(path, budget, *hints)

    first, last = source(options.file), source(options.b_file or options.file)
    names = named_arrays(options)
    others = [name for name in names.values() if not _is_file(name)]

    def readings_of(role: str) -> list[Reading]:
        name = names[role]
        if _is_file(name):
            return source(Path(name)).unnamed(_USUAL_NAMES[role])
        is_with_A = role == "imag" or first.named(name) and not last.named(name)
        return (first if is_with_A else last).for_role(role, name)

    extras = {role: readings_of(role) for role in names}
    if options.fourier:
        question = f"Which variable is b? Name it with --b-var. {first.contents()}"
        patterns = first.patterns(options.b_var, others)
        least = 2 if options.fourier == "auto" else math.prod(options.fourier)
        stored = {"b": only(patterns, lambda b: b.size >= least, question)}
        m, d = stored["b"].size, math.prod(box_of(stored["b"].shape, options))
    else:
        if first is last:
            pairs = first.pairs(a_role, options.a_var, options.b_var, others)
        else:
            vectors = last.for_role("b", options.b_var, others)
            pairs = [(A, b) for A in first.for_role(a_role, options.a_var, others) for b in vectors]
        pairs = _likeliest(pairs, options)
        if len({(A.identity, b.identity) for A, b in pairs}) != 1:
            contents = " ".join(dict.fromkeys(file.contents() for file in (first, last)))
            raise ValueError(f"Which variables are A and b? Use --a-var and --b-var. {contents}")
        lengths = {reading.size for reading in extras.get("weights", ())}
        A, b = min(pairs, key=lambda pair: pair[1].size not in lengths)
        stored, (m, d) = {"A": A, "b": b}, _size_of(A, options) or (0, 0)

    def suits(role: str, reading: Reading) -> bool:
        if role == "imag":
            return reading.shape == stored["A"].shape
        if role in ("weights", "noise", "reference"):
            return _holds(reading, m) or options.masks and reading.size == d
        return _holds(reading, d)

    for role, readings in extras.items():
        question = f"Which variable of {names[role]} is --{role}? Save it in a file of its own."
        stored[role] = only(readings, functools.partial(suits, role), question)
    if "weights" in stored and (as_weights := stored["weights"].as_weights):
        stored["weights"] = as_weights()
    _warn_of_doubts(stored, options)
    return stored
