"""`jplo crystal`."""

import argparse
from functools import partial
from pathlib import Path

from jplo._cli.process import (
    add_process_options,
    key_of_seed,
    saying_when_compiling,
    set_up_process,
)
from jplo._cli.terminal import say
from jplo._crystals.api import solve_reflections
from jplo._crystals.reflections import beside, files_of, read_crystal, reduced
from jplo._crystals.writing import CRYSTAL_SUFFIXES, write_crystal
from jplo._files.figures import check_figure, figure_of, save_figure
from jplo._files.writing import check_destination
from jplo._plots.crystal import draw_peaks


def add_options(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("file", type=Path, help="name.hkl, with name.ins or name.res beside it; or name.cif")
    add("--effort", type=float, default=1.0, help="scales the time spent before giving up")
    add(
        "-o",
        "--out",
        type=Path,
        metavar="FILE",
        action="append",
        default=[],
        help="write the peaks as .csv or .res, or the map as .ccp4; may be given again",
    )
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        nargs="?",
        const=Path("crystal.png"),
        help="draw the peaks and their bonds: .png, .pdf or .svg (default: crystal.png)",
    )
    add_process_options(parser)


def run(options: argparse.Namespace) -> int:
    """Solve, write and report. The result is 1 if the crystal was not solved."""
    set_up_process(options)
    inputs = files_of(options.file)
    # A refined name.res beside name.ins is no input, but other programs seek it by that name.
    kept = [*inputs, *beside(options.file, ".res")]
    for path in options.out:
        check_destination(path, CRYSTAL_SUFFIXES, kept)
    check_figure(options.plot, kept)
    crystal, rows = read_crystal(options.file)
    data = reduced(crystal, rows)
    with saying_when_compiling():
        found = solve_reflections(data, key_of_seed(options.seed), options.effort)
    for path in options.out:
        write_crystal(path, crystal, found)
    say(
        f"status      {found.message}\n"
        f"peaks       {len(found.peaks)} in the cell, for about {crystal.atoms} atoms\n"
        f"error       {found.expected_error:.2g} (expected, relative to the map)\n"
        f"read        {len(rows):,} reflections, used to {data.resolution:.2f} Å, "
        f"from {' and '.join(map(str, inputs))}"
    )
    if options.plot:
        save_figure(figure_of([partial(draw_peaks, crystal, found)]), options.plot)
    return 0 if found.success else 1
