"""Parsing, dispatch and exit statuses: 0 done, 1 no trustworthy answer, 2 bad input."""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jplo
from jplo._cli import crystal, plot, solve, solve_options, sweep
from jplo._cli.terminal import allow_tidying_up, end_after_interrupt, say

_COMMANDS = {
    "solve": (solve_options.add_options, solve.run, "Recover x from A and b = |A x|² in files."),
    "crystal": (
        crystal.add_options,
        crystal.run,
        "Find the atoms of a crystal from its X-ray data.",
    ),
    "sweep": (sweep.add_options, sweep.run, "Measure success over a grid of random problems."),
    "plot": (plot.add_options, plot.run, "Draw stored sweeps again."),
}
_RESUME = " Finished chunks are kept; the same command goes on from there."


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jplo", description="Sparse phase retrieval in JAX.")
    parser.add_argument("--version", action="version", version=f"jplo {jplo.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (add_options, _, summary) in _COMMANDS.items():
        # Without abbreviations, a later option cannot break a command that works today.
        add_options(
            commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        )
    return parser


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    words: list[str] = []
    for word in arguments:
        # argparse would take a list such as -10:30:10 for an option.
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-[\d.]", word):
            word = f"{words.pop()}={word}"
        words.append(word)
    options, left_over = _parser().parse_known_args(words)
    # It also gives up on the second file once an option follows the first.
    is_file = len(left_over) == 1 and not re.match("-.", left_over[0])
    if is_file and options.command == "solve" and options.b_file is None:
        options.b_file = Path(left_over.pop())
    return _parser().parse_args(words) if left_over else options


def _complain(message: object, *_: object, **__: object) -> None:
    say(f"jplo: {message}", stream=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Some consoles have no "×".
    try:
        options = _parse(sys.argv[1:] if arguments is None else arguments)
    finally:
        say()  # The help is flushed here, where a closed pipe is quiet.
    resume = _RESUME if options.command == "sweep" else ""
    with warnings.catch_warnings():
        warnings.showwarning = _complain
        try:
            allow_tidying_up()
            return _COMMANDS[options.command][1](options)
        except (ValueError, TypeError, ImportError, RuntimeError) as error:
            _complain(f"error: {error}")
        except MemoryError:
            _complain(f"error: this process has too little memory for the problem.{resume}")
        except OSError as error:
            cause = (
                f"{error.filename}: {error.strerror}" if error.filename else error.strerror or error
            )
            _complain(f"error: {cause}.{resume}")
        except KeyboardInterrupt:
            return end_after_interrupt(f"interrupted.{resume}")
    return 2
