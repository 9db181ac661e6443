"""`jplo solve`."""

import argparse
from pathlib import Path

import jax
import numpy as np

from jplo import plots
from jplo._cli import report
from jplo._cli.inputs import read_inputs
from jplo._cli.process import (
    add_process_options,
    key_of_seed,
    saying_when_compiling,
    set_up_process,
)
from jplo._files.figures import FIGURE_SUFFIXES, panels, save_figure
from jplo._files.reading import DEFAULT_LIMIT_GIB
from jplo._files.writing import ANSWER_SUFFIXES, check_destination, write_answer
from jplo._foundations.solution import Solution, Status
from jplo._methods.registry import METHODS
from jplo._operators.structure import image_shape_of
from jplo._solve.api import case_of, solve
from jplo._solve.inputs import as_operator
from jplo._sweeps.batch import solve_batch

_MOST_PANELS = 12


def _noise(text: str) -> str | float:
    try:
        return "poisson" if text.lower() == "poisson" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'poisson'") from None


def _shape(text: str) -> tuple[int, ...]:
    try:
        return tuple(map(int, text.lower().replace("×", "x").split("x")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no shape, such as 64 or 64x64") from None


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
    add("--support", metavar="NAME", help="a variable or file that is 1 where x may be nonzero")
    add("--nonnegative", action="store_true", help="x is real and at least zero")
    add("--robust", action="store_true", help="ignore outliers")
    add("--background", action="store_true", help="fit a constant background")
    add("--seed", type=int, default=0, help="of the random starts (default: 0)")
    add = parser.add_argument_group("reading").add_argument
    add("--a-var", metavar="NAME", help="the variable that is A; in a table, columns such as 2:9")
    add("--b-var", metavar="NAME", help="the variable or column that is b")
    add("--transpose", action="store_true", help="A is stored with one measurement in each column")
    add("--masks", action="store_true", help="A holds coded-diffraction masks, shape (L, ...)")
    add(
        "--fourier",
        type=_shape,
        metavar="SHAPE",
        help="the file holds only b, the Fourier intensities of an x of this shape, as in 64x64",
    )
    add("--centred", action="store_true", help="zero frequency is in the middle of each pattern")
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


def _plot(solutions: list[Solution], shape: tuple[int, ...] | None, path: Path) -> None:
    figure, axes = panels(min(len(solutions), _MOST_PANELS))
    for solution, ax in zip(solutions, axes, strict=False):
        plots.signal(solution, ax, shape=shape)
    is_cut = len(solutions) > _MOST_PANELS
    save_figure(figure, path, f"The first {_MOST_PANELS} of {len(solutions)} problems" * is_cut)


def run(options: argparse.Namespace) -> int:
    """Solve, write and report. The result is 1 if any answer is not to be trusted."""
    set_up_process(options)
    named = options.file, options.b_file, options.weights, options.start, options.support
    inputs = [Path(p) for p in named if p]
    if options.out:
        check_destination(options.out, ANSWER_SUFFIXES, inputs)
    if options.plot:
        check_destination(options.plot, FIGURE_SUFFIXES, inputs)
        panels(1)  # Without Matplotlib, say so before the work.
    A, b, stored_shape, weights, start, support = read_inputs(options)
    shape = image_shape_of(A)
    shape = shape if shape and len(shape) > 1 else None
    settings = {
        "k": options.k,
        "method": options.method,
        "effort": options.effort,
        "field": options.field,
        "measured": "amplitude" if options.amplitudes else "db" if options.db else "intensity",
        "noise": options.noise,
        "weights": weights,
        "start": start,
        "support": support,
        "nonnegative": options.nonnegative,
        "robust": options.robust,
        "background": options.background,
        "key": key_of_seed(options.seed),
    }
    is_batch = b.ndim == 2 and b.shape[1] == as_operator(A).shape[0]
    with saying_when_compiling():
        answer = jax.device_get((solve_batch if is_batch else solve)(A, b, **settings))
    each = (
        [jax.tree.map(lambda a, i=i: a[i], answer) for i in range(len(b))] if is_batch else [answer]
    )
    if options.out:
        write_answer(options.out, answer, shape)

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
    summaries = [report.summarise(A, *pair) for pair in zip(each, hints, strict=True)]
    print((report.as_json if options.json else report.as_text)(summaries, is_batch))
    if options.plot:
        _plot(each, shape, options.plot)
    return 0 if np.all(answer.success) else 1
