"""The arrays as they were stored, turned into the arguments of `solve`."""

import argparse
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jplo._cli.inputs import Stored, box_of
from jplo._files.budget import Budget
from jplo._files.parts import complex_from, from_side_by_side
from jplo._operators.coded_diffraction import CodedDiffraction
from jplo._operators.fourier import Fourier
from jplo._solve.centre import find_centre
from jplo._solve.inputs.convert import as_array, as_operator, as_real

_MOST_HEADER_ROWS = 3


class Inputs(NamedTuple):
    """b, the weights and the start are vectors, or hold a problem in each row."""

    A: Any
    b: np.ndarray
    stored_shape: tuple[int, ...]
    """Of b."""
    weights: np.ndarray | None
    start: np.ndarray | None
    support: np.ndarray | None


def _dense(stored: Stored, role: str, options: argparse.Namespace) -> Any:
    if role not in stored:
        return None
    if hasattr(values := stored[role].load(), "tocoo"):
        Budget(options.max_gib).check(f"As a dense array, {role}", 8 * stored[role].size)
        return values.toarray()
    return values


def _by_problem(values: np.ndarray, length: int, layout: str | None) -> np.ndarray:
    """A vector, or one problem in each row."""
    if values.size == length:
        return values.ravel()
    if values.ndim != 2:
        return values.reshape(len(values), -1) if values.ndim > 2 else values
    if values.shape == (length, length) and layout is None:
        raise ValueError(
            "b is square. Say where its problems lie: --batch rows or --batch columns."
        )
    is_by_column = layout == "columns" if layout else values.shape[0] == length
    return values.T if is_by_column else values


def _fourier(b: np.ndarray, weights: np.ndarray | None, options: argparse.Namespace) -> Fourier:
    stored, box = [n for n in b.shape if n > 1], box_of(b.shape, options)
    if len(box) == 1 and len(stored) == 2 and options.batch != "rows":
        if options.batch is None:
            raise ValueError(
                f"b has shape {b.shape}. For an image give --fourier two sizes, as in 64x64; "
                "for many signals, pass --batch rows or --batch columns."
            )
        stored.reverse()
    detector, centre = stored[-len(box) :], options.centre
    if centre == "auto":
        if len(stored) > len(box):
            raise ValueError(
                "--centre auto takes one pattern. For a batch, give the centre's place."
            )
        centre = find_centre(b.squeeze(), None if weights is None else weights.squeeze())
    return Fourier(box, detector, options.centred, centre=centre)


def _matrix(stored: Stored, options: argparse.Namespace) -> Any:
    A = _dense(stored, "A", options) if options.masks else stored["A"].load()
    A = complex_from(A, stored["imag"].load()) if "imag" in stored else A
    A = from_side_by_side(A, options.complex) if options.complex else A
    # Half precision stays as it is: it tells how exact a fit can be.
    return A if hasattr(A, "tocoo") or A.dtype.char == "e" else as_array(A, "A")


def _stack_first(masks: np.ndarray, b: np.ndarray, stack: str | None) -> np.ndarray:
    """The masks as (L, …). Their stack is last if the user says so, or if the frames show it."""
    moved = np.moveaxis(masks, -1, 0) if masks.ndim > 1 else masks
    is_shown = masks.ndim > 2 and b.shape == moved.shape != masks.shape and len(moved) < len(masks)
    return moved if stack == "last" or stack is None and is_shown else masks


def _as_frames(values: np.ndarray, masks: tuple[int, ...], stack: str | None) -> np.ndarray:
    """Frames or their weights, with the stack first."""
    count, frame = masks[0], masks[1:]
    is_last = values.shape in ((*frame, count), (math.prod(frame), count))
    is_first = values.shape in (masks, (count, math.prod(frame)))
    if is_last and (stack == "last" or not is_first and stack != "first"):
        return np.moveaxis(values, -1, 0)
    if len(masks) > 2 and sorted(values.shape) == sorted(masks) and not is_first:
        raise ValueError(
            f"The masks have shape {masks}, but the frames or their weights {values.shape}. "
            "Save them with the same order of axes."
        )
    return values


def _check_gaps(stored: Stored, role: str, values: Any, weights: np.ndarray | None) -> None:
    """`solve` would refuse them too, but it knows no lines."""
    reading, is_used = stored[role], np.ones(len(values), bool) if weights is None else weights != 0
    if is_used.shape == reading.shape[:1] == values.shape[:1]:
        for row in np.flatnonzero(np.isnan(values.reshape(len(values), -1).sum(1)) & is_used)[:1]:
            if line := reading.line_of(row):
                raise ValueError(
                    f"{reading.file}, line {line}: {role} has a missing value. Fill it in, or give "
                    "that measurement zero weight with --weights."
                )


def _check_sizes(stored: Stored, m: int, d: int, b: np.ndarray) -> None:
    if b.shape[-1:] == (m,):
        return
    hint = " If A is transposed, pass --transpose." * (d in (b.size, *b.shape))
    if any(0 < abs(n - m) <= _MOST_HEADER_ROWS for n in b.shape):
        hint += (
            " If a table has a header of numbers, begin that line with #, or for the first file "
            "pass --header yes."
        )
    read = "".join(f"\n{role}: {reading}" for role, reading in stored.items())
    raise ValueError(f"A has {m} rows and {d} columns, but b has shape {b.shape}.{hint}{read}")


def arrange(stored: Stored, options: argparse.Namespace) -> Inputs:
    """Load the arrays, and settle which way each lies."""
    weights, start = (_dense(stored, role, options) for role in ("weights", "start"))
    b = as_real(_dense(stored, "b", options), "b")
    weights = None if weights is None else as_real(weights, "weights")
    A: Any = _fourier(b, weights, options) if options.fourier else _matrix(stored, options)
    if options.masks:
        A = CodedDiffraction(_stack_first(A, b, options.stack), options.centred)
        b, masks = _as_frames(b, A.masks.shape, options.stack), A.masks.shape
        if weights is not None and weights.size == A.shape[1] and masks[0] > 1:
            if weights.ndim == len(masks) - 1 and weights.shape != masks[1:]:
                raise ValueError(f"A frame has shape {masks[1:]}, but the weights {weights.shape}.")
            weights = np.tile(weights.ravel(), masks[0])
        elif weights is not None:
            weights = _as_frames(weights, masks, options.stack)
    elif options.transpose:
        A = A.T
    operator = as_operator(A)
    (m, d), layout = operator.shape, options.batch
    # One of A and b may keep a lower precision, which tells how exact a fit can be.
    if np.finfo(operator.dtype).dtype != options.precision:
        b = b.astype(options.precision)
    problems = _by_problem(b, m, layout)
    _check_sizes(stored, m, d, problems)
    weights = None if weights is None else _by_problem(weights, m, layout)
    if problems.ndim == 1:
        _check_gaps(stored, "b", problems, weights)
        if isinstance(A, np.ndarray) and not options.transpose:
            _check_gaps(stored, "A", A, weights)
    start = None if start is None else _by_problem(as_array(start, "start"), d, layout)
    return Inputs(A, problems, b.shape, weights, start, _dense(stored, "support", options))


def other_layouts(inputs: Inputs, options: argparse.Namespace) -> Iterator[tuple[str, str, str]]:
    """Layouts that the shapes leave open: what each would mean, with its option and value."""
    A = inputs.A
    if options.masks and not options.stack and 1 < A.masks.shape[-1] <= len(A.masks):
        yield "The masks and frames fit with their stack on the last axis.", "stack", "last"
    is_real = isinstance(A, np.ndarray) and not np.iscomplexobj(A) and not options.transpose
    if is_real and A.shape[1] % 2 == 0:
        for order in "pairs", "halves":
            yield (
                f"A fits as real and imaginary parts, in {order} of its columns.",
                "complex",
                order,
            )
