"""`jplo solve`."""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jplo import plots
from jplo._cli import report
from jplo._cli.process import add_process_options, saying_when_compiling, set_up_process
from jplo._files.figures import FIGURE_SUFFIXES, panels, save_figure
from jplo._files.reading import DEFAULT_LIMIT_GIB, Source
from jplo._files.writing import ANSWER_SUFFIXES, check_destination, write_answer
from jplo._foundations.solution import Solution, Status
from jplo._methods.registry import METHODS
from jplo._operators.coded_diffraction import CodedDiffraction
from jplo._solve.api import case_of, solve
from jplo._solve.inputs import as_array, as_operator, as_real
from jplo._sweeps.batch import solve_batch

_MOST_PANELS = 12


def _noise(text: str) -> str | float:
    try:
        return "poisson" if text.lower() == "poisson" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'poisson'") from None


def add_options(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("file", type=Path, help="holds A and b, or only A: .npz, .npy, .mat, HDF5, CSV or text")
    add("b_file", type=Path, nargs="?", help="holds b, if the first file does not")
    add("-k", "--k", type=int, help="an upper bound on the nonzeros (default: from the data)")
    add("--method", default="auto", help=f"one of {', '.join(METHODS)} (default: auto)")
    add("--effort", type=float, help="scales the time that auto spends before it gives up")
    add("--field", choices=("real", "complex"), help="of x (default: as A is)")
    form = parser.add_mutually_exclusive_group().add_argument
    form("--amplitudes", action="store_true", help="b holds |A x|, not its square")
    form("--db", action="store_true", help="b holds decibels, 10·log10 of the intensities")
    add("--noise", type=_noise, help="a measurement's standard deviation, or 'poisson'")
    add(
        "--weights",
        metavar="NAME",
        help="a variable, column or file with a weight for each measurement",
    )
    add("--start", metavar="NAME", help="a variable or file with a guess of x")
    add("--robust", action="store_true", help="ignore outliers")
    add("--background", action="store_true", help="fit a constant background")
    add("--seed", type=int, default=0, help="of the random starts (default: 0)")
    add = parser.add_argument_group("reading").add_argument
    add("--a-var", metavar="NAME", help="the variable that is A; in a table, columns such as 2:9")
    add("--b-var", metavar="NAME", help="the variable or column that is b")
    add("--transpose", action="store_true", help="A is stored with one measurement in each column")
    add("--masks", action="store_true", help="A holds coded-diffraction masks, shape (L, ...)")
    add("--centred", action="store_true", help="with --masks: zero frequency is mid-frame")
    add("--batch", choices=("rows", "columns"), help="where the problems lie in a square b")
    add("--decimal", choices=("point", "comma"), help="the decimal mark, if a text leaves it open")
    add(
        "--max-gib",
        type=float,
        default=DEFAULT_LIMIT_GIB,
        help=f"refuse larger arrays (default: {DEFAULT_LIMIT_GIB})",
    )
    add = parser.add_argument_group("output").add_argument
    add("-o", "--out", type=Path, metavar="FILE", help="write the answer: .npz, .mat or .csv")
    add("--json", action="store_true", help="print JSON")
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        nargs="?",
        const=Path("answer.png"),
        help="draw x: .png, .pdf or .svg (default: answer.png)",
    )
    add_process_options(parser)


def _read(options: argparse.Namespace) -> tuple[Any, Any, Any, Any]:
    """A, b, the weights and the start, as stored."""

    def source(path: Path) -> Source:
        decimal = {"point": ".", "comma": ",", None: None}[options.decimal]
        return Source(path, options.max_gib * 2**30, decimal)

    first = last = source(options.file)
    a_name = options.a_var or (first.find("masks") if options.masks else None)
    if options.b_file is None:
        A, b = first.load_pair(
            a_name, options.b_var, list(filter(None, [options.weights, options.start]))
        )
    else:
        last = source(options.b_file)
        A = first.load(a_name) if a_name else first.load_only("A", "--a-var")
        b = last.load(options.b_var) if options.b_var else last.load_only("b", "--b-var")

    def extra(name: str | None, role: str) -> Any:
        if name is None:
            return None
        if Path(name).is_file():
            return source(Path(name)).load_only(role, "a file of its own")
        return (last if last.find(name) else first).load(name)

    return A, b, extra(options.weights, "weights"), extra(options.start, "x")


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


def _plot(solutions: list[Solution], path: Path) -> None:
    figure, axes = panels(min(len(solutions), _MOST_PANELS))
    for solution, ax in zip(solutions, axes, strict=False):
        plots.signal(solution, ax)
    is_cut = len(solutions) > _MOST_PANELS
    save_figure(figure, path, f"The first {_MOST_PANELS} of {len(solutions)} problems" * is_cut)


def run(options: argparse.Namespace) -> int:
    """Solve, write and report. The result is 1 if any answer is not to be trusted."""
    set_up_process(options)
    inputs = [Path(p) for p in (options.file, options.b_file, options.weights, options.start) if p]
    if options.out:
        check_destination(options.out, ANSWER_SUFFIXES, inputs)
    if options.plot:
        check_destination(options.plot, FIGURE_SUFFIXES, inputs)
        panels(1)  # Without Matplotlib, say so before the work.
    A, b, weights, start = _read(options)
    if options.centred and not options.masks:
        raise ValueError("--centred describes the frames of coded diffraction. Pass --masks too.")
    # Half precision stays as it is: it tells how exact a fit can be.
    A = A if hasattr(A, "tocoo") or A.dtype.char in "e" else as_array(A, "A")
    A = CodedDiffraction(A, options.centred) if options.masks else A.T if options.transpose else A
    m, d = as_operator(A).shape
    b = as_real(b, "b")
    if m not in (b.size, *b.shape) and d in (b.size, *b.shape):
        raise ValueError(
            f"A is {m} × {d}, but b has shape {b.shape}. If A is transposed, pass --transpose."
        )
    stored_shape, b = b.shape, _by_problem(b, m, options.batch).astype(options.precision)
    settings = {
        "k": options.k,
        "method": options.method,
        "effort": options.effort,
        "field": options.field,
        "measured": "amplitude" if options.amplitudes else "db" if options.db else "intensity",
        "noise": options.noise,
        "weights": None
        if weights is None
        else _by_problem(as_real(weights, "weights"), m, options.batch),
        "start": None if start is None else _by_problem(as_array(start, "start"), d, options.batch),
        "robust": options.robust,
        "background": options.background,
        "key": jax.random.key(options.seed),
    }
    is_batch = b.ndim == 2 and b.shape[1] == m
    with saying_when_compiling():
        answer = jax.device_get((solve_batch if is_batch else solve)(A, b, **settings))
    each = (
        [jax.tree.map(lambda a, i=i: a[i], answer) for i in range(len(b))] if is_batch else [answer]
    )
    if options.out:
        write_answer(options.out, answer)

    hints: list[str | None] = [None] * len(each)
    poor = np.flatnonzero(answer.status == Status.POOR_FIT)
    if len(poor):  # A mix-up spoils every problem alike, so one is enough to find it.
        i = poor[0]
        described = {n: v for n, v in settings.items() if n not in ("k", "method", "effort", "key")}
        described |= {
            n: described[n][i] for n in ("weights", "start") if np.ndim(described[n]) == 2
        }
        one = b[i] if is_batch else b.reshape(stored_shape)
        with saying_when_compiling():
            advice = case_of(A, one, options.k, options.method, described, each[i]).advice()
        hints[i] = f"{advice.finding} {advice.in_shell}"
    summaries = [report.summarise(*pair) for pair in zip(each, hints, strict=True)]
    print((report.as_json if options.json else report.as_text)(summaries, is_batch))
    if options.plot:
        _plot(each, options.plot)
    return 0 if np.all(answer.success) else 1
