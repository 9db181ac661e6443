"""The arrays as they were stored, turned into the arguments of `solve`."""

import argparse
import functools
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jplo._cli.inputs import Stored, box_of
from jplo._cli.values import faults_of_matrix, faults_of_rows
from jplo._files.budget import Budget
from jplo._files.parts import complex_from, from_side_by_side
from jplo._imaging.centre import find_centre
from jplo._operators.coded_diffraction import CodedDiffraction
from jplo._operators.fourier import Fourier
from jplo._solve.inputs.convert import as_array, as_operator, as_real

_MOST_HEADER_ROWS = 3


class Inputs(NamedTuple):
    """b, the weights, the noise and the start are vectors, or hold a problem in each row."""

    A: Any
    b: np.ndarray
    stored_shape: tuple[int, ...]
    """Of b."""
    weights: np.ndarray | None
    noise: Any
    """It may also be what `--noise` says outright."""
    start: np.ndarray | None
    support: np.ndarray | None
    reference: np.ndarray | None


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


def _for_each_frame(values: np.ndarray, A: CodedDiffraction, role: str) -> np.ndarray:
    """Weights or deviations of one frame, repeated for all."""
    count, frame = len(A.masks), A.masks.shape[1:]
    if values.ndim == len(frame) and values.shape != frame:
        raise ValueError(f"A frame has shape {frame}, but the {role} {values.shape}.")
    return np.tile(values.ravel(), count)


def _faults(
    stored: Stored, rows: dict[str, Any], inputs: Inputs, lay_out: Any, is_transposed: bool
) -> Iterator[str]:
    weights, shape = inputs.weights, inputs.b.shape
    if weights is not None and weights.shape not in (shape, shape[-1:]):
        return  # `solve` names the shape that it needs.
    is_used = np.broadcast_to(True if weights is None else weights != 0, shape)
    for role in sorted(rows, key=lambda role: role != "weights"):
        laid_out = functools.partial(lay_out, role)
        yield from faults_of_rows(role, stored[role], rows[role], is_used, laid_out)
    if isinstance(inputs.A, np.ndarray):
        yield from faults_of_matrix(stored, inputs.A, is_used, is_transposed)


def arrange(stored: Stored, options: argparse.Namespace) -> Inputs:
    """Load the arrays, and settle which way each lies."""
    roles: list[str] = [role for role in ("b", "weights", "noise") if role in stored]
    arrays = {role: as_real(_dense(stored, role, options), role) for role in roles}
    if "start" in stored:
        arrays["start"] = as_array(_dense(stored, "start", options), "start")
    b = arrays["b"]
    gaps: Any = np.isnan(b) if stored["b"].marks_gaps else np.False_
    A: Any
    if options.fourier:
        A = _fourier(np.ma.array(b, mask=gaps), arrays.get("weights"), options)
    elif options.masks:
        masks = _stack_first(_matrix(stored, options), b, options.stack)
        A = CodedDiffraction(masks, options.centred)
    else:
        A = _matrix(stored, options).T if options.transpose else _matrix(stored, options)
    operator = as_operator(A)
    m, d = operator.shape
    # One of A and b may keep a lower precision, which tells how exact a fit can be.
    if np.finfo(operator.dtype).dtype != options.precision:
        arrays["b"] = b.astype(options.precision)

    def framed(role: str, values: np.ndarray) -> np.ndarray:
        if not options.masks or role == "start":
            return values
        if role != "b" and values.size == d < m:
            return _for_each_frame(values, A, role)
        return _as_frames(values, A.masks.shape, options.stack)

    def lay_out(role: str, values: np.ndarray) -> np.ndarray:
        return _by_problem(framed(role, values), d if role == "start" else m, options.batch)

    rows = {role: lay_out(role, values) for role, values in arrays.items()}
    _check_sizes(stored, m, d, rows["b"])
    weights = rows.get("weights")
    if gaps.any() and (weights is None or weights.shape in ((m,), rows["b"].shape)):
        left_out = f"{gaps.sum():,} values were left out, which {stored['b'].file} marks as bad."
        warnings.warn(left_out, stacklevel=2)
        weights = ~lay_out("b", gaps) * (1.0 if weights is None else weights)
    reference = _dense(stored, "reference", options)
    inputs = Inputs(
        A=A,
        b=rows["b"],
        stored_shape=framed("b", b).shape,
        weights=weights,
        noise=rows.get("noise", options.noise),
        start=rows.get("start"),
        support=_dense(stored, "support", options),
        reference=None if reference is None else framed("reference", reference),
    )
    for fault in _faults(stored, rows, inputs, lay_out, options.transpose):
        if inputs.b.ndim == 1:
            raise ValueError(fault)
        warnings.warn(fault, stacklevel=2)  # In a batch, the other problems are still solved.
    return inputs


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
