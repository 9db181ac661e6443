"""The options of `jplo solve`."""

import argparse
from pathlib import Path

from jplo._api.registry import METHODS
from jplo._cli.process import add_process_options
from jplo._files.budget import DEFAULT_LIMIT_GIB


def _noise(text: str) -> str | float:
    """A number, "poisson", or else the name of an array."""
    try:
        return "poisson" if text.lower() == "poisson" else float(text)
    except ValueError:
        return text


def _centre(text: str) -> str | tuple[float, ...]:
    try:
        return "auto" if text.lower() == "auto" else tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither 'auto' nor a place, such as 31.5,32"
        ) from None


def _shape(text: str) -> str | tuple[int, ...]:
    if text.lower() == "auto":
        return "auto"
    try:
        return tuple(map(int, text.lower().replace("×", "x").split("x")))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is no shape, such as 64, 64x64 or auto"
        ) from None


def add_options(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("file", type=Path, help="holds A and b, or only A; - is standard input")
    add("b_file", type=Path, nargs="?", help="holds b, if the first file does not")
    add("-k", "--k", type=int, help="an upper bound on the nonzeros (default: from the data)")
    add("--method", default="auto", help=f"one of {', '.join(METHODS)} (default: auto)")
    add("--effort", type=float, help="scales the time that auto spends before it gives up")
    add("--field", choices=("real", "complex"), help="of x (default: as A is)")
    form = parser.add_mutually_exclusive_group().add_argument
    form("--amplitudes", action="store_true", help="b holds |A x|, not its square")
    form("--db", action="store_true", help="b holds decibels, 10·log10 of the intensities")
    add(
        "--noise",
        type=_noise,
        help="a measurement's standard deviation; a variable, column or file with one for each; "
        "or 'poisson'",
    )
    add(
        "--weights",
        metavar="NAME",
        help="a variable, column or file with a weight for each measurement",
    )
    add("--start", metavar="NAME", help="a variable or file with a guess of x")
    add("--support", metavar="NAME", help="a variable or file that is 1 where x may be nonzero")
    add("--reference", metavar="NAME", help="a variable or file with r, for b = |A x + r|²")
    add("--nonnegative", action="store_true", help="x is real and at least zero")
    add("--robust", action="store_true", help="ignore outliers")
    add("--background", action="store_true", help="fit a constant background")
    add = parser.add_argument_group("reading").add_argument
    add("--a-var", metavar="NAME", help="the variable that is A; in a table, columns: 2:9, a0:a7")
    add("--b-var", metavar="NAME", help="the variable or column that is b")
    add("--imag", metavar="NAME", help="a variable, columns or file with A's imaginary part")
    add(
        "--complex",
        choices=("pairs", "halves"),
        help="A's columns are re, im, re, im…; or all the real parts, then all the imaginary",
    )
    add("--header", choices=("yes", "no"), help="whether the first file's first numbers are names")
    add("--index", choices=("yes", "no"), help="whether its first column only numbers the rows")
    add("--transpose", action="store_true", help="A is stored with one measurement in each column")
    add("--masks", action="store_true", help="A holds coded-diffraction masks, shape (L, ...)")
    add("--stack", choices=("first", "last"), help="the axis that counts the masks and patterns")
    add(
        "--fourier",
        type=_shape,
        metavar="SHAPE",
        help="the file holds only b, the Fourier intensities of an x of this shape, as in 64x64; "
        "auto is half the detector along each axis",
    )
    add("--centred", action="store_true", help="zero frequency is in the middle of each pattern")
    add(
        "--centre",
        type=_centre,
        metavar="ROW,COLUMN",
        help="with --fourier: where zero frequency is, in pixels from 0; auto finds it",
    )
    add("--batch", choices=("rows", "columns"), help="where the problems lie in a square b")
    add("--decimal", choices=("point", "comma"), help="the decimal mark, if a text leaves it open")
    add(
        "--max-gib",
        type=float,
        default=DEFAULT_LIMIT_GIB,
        help=f"the most memory for reading (default: {DEFAULT_LIMIT_GIB})",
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
