"""`jplo solve`."""

import argparse
import contextlib
import operator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jplo import plots
from jplo._cli import report
from jplo._cli.arranging import Inputs, arrange, other_layouts
from jplo._cli.inputs import Stored, choose_arrays
from jplo._cli.process import key_of_seed, saying_when_compiling, set_up_process
from jplo._cli.terminal import say
from jplo._files.figures import FIGURE_SUFFIXES, panels, save_figure
from jplo._files.writing import ANSWER_SUFFIXES, check_destination, write_answer
from jplo._foundations.solution import Solution, Status
from jplo._operators.structure import image_shape_of
from jplo._solve.api import solve
from jplo._solve.batching.solve_batch import solve_batch
from jplo._solve.diagnosis.diagnose import PoorFit
from jplo._solve.inputs.arguments import gather

_MOST_PANELS = 12
_TRIAL_EFFORT = 0.3


def _plot(solutions: list[Solution], shape: tuple[int, ...] | None, path: Path) -> None:
    figure, axes = panels(min(len(solutions), _MOST_PANELS))
    for solution, ax in zip(solutions, axes, strict=False):
        plots.signal(solution, ax, shape=shape)
    is_cut = len(solutions) > _MOST_PANELS
    save_figure(figure, path, f"The first {_MOST_PANELS} of {len(solutions)} problems" * is_cut)


def _settings(inputs: Inputs, options: argparse.Namespace) -> dict[str, Any]:
    """The keywords that describe the data."""
    return {
        "field": options.field,
        "measured": "amplitude" if options.amplitudes else "db" if options.db else "intensity",
        "noise": options.noise,
        "weights": inputs.weights,
        "start": inputs.start,
        "support": inputs.support,
        "nonnegative": options.nonnegative,
        "robust": options.robust,
        "background": options.background,
    }


def _solve(inputs: Inputs, options: argparse.Namespace) -> Solution:
    search: dict[str, Any] = {"effort": options.effort, "key": key_of_seed(options.seed)}
    solver: Any = solve_batch if inputs.b.ndim == 2 else solve
    given = inputs.A, inputs.b, options.k, options.method
    return jax.device_get(solver(*given, **search, **_settings(inputs, options)))


def _one_of(inputs: Inputs, index: int) -> Inputs:
    rows = {name: getattr(inputs, name) for name in ("b", "weights", "start")}
    one = inputs._replace(**{name: row[index] for name, row in rows.items() if np.ndim(row) == 2})
    return one._replace(stored_shape=one.b.shape) if inputs.b.ndim == 2 else one


def _hint(
    stored: Stored, inputs: Inputs, index: int, poor: Solution, options: argparse.Namespace
) -> str:
    """Why a fit is poor: another layout that fits, or else the diagnosis of `solve`."""
    for finding, option, value in other_layouts(inputs, options):
        other = argparse.Namespace(**vars(options) | {option: value, "effort": _TRIAL_EFFORT})
        other.method = "auto"
        with contextlib.suppress(ValueError):  # k or the support may not suit that layout.
            if _solve(_one_of(arrange(stored, other), index), other).success:
                return f"{finding} Pass --{option} {value}."
    one = _one_of(inputs, index)
    data = gather(one.A, one.b, options.k, **_settings(one, options))
    advice = PoorFit.of(data, one.b.reshape(one.stored_shape), options.method, poor).advice()
    return f"{advice.finding} {advice.in_shell}"


def run(options: argparse.Namespace) -> int:
    """Solve, write and report. The result is 1 if any answer is not to be trusted."""
    set_up_process(options)
    named = options.file, options.b_file, options.weights, options.start, options.support
    paths = [Path(name) for name in (*named, options.imag) if name]
    if options.out:
        check_destination(options.out, ANSWER_SUFFIXES, paths)
    if options.plot:
        check_destination(options.plot, FIGURE_SUFFIXES, paths)
        panels(1)  # Without Matplotlib, say so before the work.
    stored = choose_arrays(options)
    inputs = arrange(stored, options)
    shape, is_batch = image_shape_of(inputs.A), inputs.b.ndim == 2
    shape = shape if shape and len(shape) > 1 else None
    with saying_when_compiling():
        answer = _solve(inputs, options)
    each = [answer]
    if is_batch:
        each = [jax.tree.map(operator.itemgetter(i), answer) for i in range(len(inputs.b))]
    if options.out:
        write_answer(options.out, answer, shape)

    hints: list[str | None] = [None] * len(each)
    # A mix-up spoils every problem alike, so one is enough to find it.
    for i in np.flatnonzero(answer.status == Status.POOR_FIT)[:1]:
        with saying_when_compiling():
            hints[i] = _hint(stored, inputs, i, each[i], options)
    summaries = [report.summarise(inputs.A, *pair) for pair in zip(each, hints, strict=True)]
    say((report.as_json if options.json else report.as_text)(summaries, is_batch, stored))
    if options.plot:
        _plot(each, shape, options.plot)
    return 0 if np.all(answer.success) else 1
