"""The files of `jplo solve`, as the arguments of `solve`."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jplo._files.reading import Source
from jplo._operators.coded_diffraction import CodedDiffraction
from jplo._operators.fourier import Fourier
from jplo._solve.inputs import as_array, as_operator, as_real


class Inputs(NamedTuple):
    """What was read. b, the weights and the start are vectors, or hold a problem in each row."""

    A: Any
    b: np.ndarray
    stored_shape: tuple[int, ...]
    """Of b."""
    weights: np.ndarray | None
    start: np.ndarray | None
    support: np.ndarray | None


def _read(options: argparse.Namespace) -> tuple[Any, ...]:
    """A, b, the weights, the start and the support, as stored."""

    def source(path: Path) -> Source:
        decimal = {"point": ".", "comma": ",", None: None}[options.decimal]
        return Source(path, options.max_gib * 2**30, decimal)

    def load_b(file: Source) -> Any:
        return file.load(options.b_var) if options.b_var else file.load_only("b", "--b-var")

    first = last = source(options.file)
    a_name = options.a_var or (first.find("masks") if options.masks else None)
    extras = {"weights": options.weights, "x": options.start, "support": options.support}
    if options.fourier:
        A, b = None, load_b(first)
    elif options.b_file is None:
        A, b = first.load_pair(a_name, options.b_var, list(filter(None, extras.values())))
    else:
        last = source(options.b_file)
        A, b = first.load(a_name) if a_name else first.load_only("A", "--a-var"), load_b(last)

    def extra(role: str, name: str | None) -> Any:
        if name is None:
            return None
        if Path(name).is_file():
            return source(Path(name)).load_only(role, "a file of its own")
        return (last if last.find(name) else first).load(name)

    return A, b, *(extra(*pair) for pair in extras.items())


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


def _check_options(options: argparse.Namespace) -> None:
    if options.centred and not (options.masks or options.fourier):
        raise ValueError("--centred describes diffraction patterns. Pass --masks or --fourier too.")
    if options.fourier and (options.b_file or options.masks or options.transpose or options.a_var):
        raise ValueError("With --fourier there is no A to read. Give one file, with the pattern.")


def _operator(A: Any, b: np.ndarray, options: argparse.Namespace) -> Any:
    if options.fourier:
        stored = [n for n in b.shape if n > 1]
        if len(options.fourier) == 1 and len(stored) == 2 and options.batch != "rows":
            if options.batch is None:
                raise ValueError(
                    f"b has shape {b.shape}. For an image give --fourier two sizes, as in 64x64; "
                    "for many signals, pass --batch rows or --batch columns."
                )
            stored.reverse()
        return Fourier(options.fourier, stored[-len(options.fourier) :], options.centred)
    # Half precision stays as it is: it tells how exact a fit can be.
    A = A if hasattr(A, "tocoo") or A.dtype.char in "e" else as_array(A, "A")
    return (
        CodedDiffraction(A, options.centred) if options.masks else A.T if options.transpose else A
    )


def read_inputs(options: argparse.Namespace) -> Inputs:
    """Read the files, and settle which way b lies."""
    _check_options(options)
    A, b, weights, start, support = _read(options)
    b = as_real(b, "b")
    A = _operator(A, b, options)
    m, d = as_operator(A).shape
    if not options.fourier and m not in (b.size, *b.shape) and d in (b.size, *b.shape):
        raise ValueError(
            f"A is {m} × {d}, but b has shape {b.shape}. If A is transposed, pass --transpose."
        )
    layout = options.batch
    return Inputs(
        A=A,
        b=_by_problem(b, m, layout).astype(options.precision),
        stored_shape=b.shape,
        weights=None if weights is None else _by_problem(as_real(weights, "weights"), m, layout),
        start=None if start is None else _by_problem(as_array(start, "start"), d, layout),
        support=support,
    )
