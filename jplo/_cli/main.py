"""Parsing, dispatch and exit statuses: 0 done, 1 no trustworthy answer, 2 bad input."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence

import jplo
from jplo._cli import plot, solve, sweep

_COMMANDS = {
    "solve": (solve, "Recover a sparse x from A and b = |A x|² in files."),
    "sweep": (sweep, "Measure success over a grid of random problems, and draw it."),
    "plot": (plot, "Draw a stored sweep again."),
}
_RESUME = " Finished chunks are kept; the same command goes on from there."


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jplo", description="Sparse phase retrieval in JAX.")
    parser.add_argument("--version", action="version", version=f"jplo {jplo.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, summary) in _COMMANDS.items():
        # Without abbreviations, a later option cannot break a command that works today.
        module.add_options(
            commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        )
    return parser


def _say(message: object, *_: object, **__: object) -> None:
    print(f"jplo: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Some consoles have no "×".
    options = _parser().parse_args(arguments)
    resume = _RESUME if options.command == "sweep" else ""
    with warnings.catch_warnings():
        warnings.showwarning = _say
        try:
            return _COMMANDS[options.command][0].run(options)
        except (ValueError, TypeError, ImportError, RuntimeError) as error:
            _say(f"error: {error}")
        except OSError as error:
            cause = (
                f"{error.filename}: {error.strerror}" if error.filename else error.strerror or error
            )
            _say(f"error: {cause}.{resume}")
        except KeyboardInterrupt:
            _say(f"interrupted.{resume}")
            return 130
    return 2
