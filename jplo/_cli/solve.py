"""`jplo solve`."""

import argparse
import contextlib
import dataclasses
import operator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jplo import plots
from jplo._api.solve import solve
from jplo._api.solve_batch import solve_batch
from jplo._cli import report
from jplo._cli.arranging import Inputs, arrange, other_layouts
from jplo._cli.inputs import Stored, choose_arrays, named_arrays
from jplo._cli.process import key_of_seed, saying_when_compiling, set_up_process
from jplo._cli.terminal import say
from jplo._diagnosis.diagnose import Review
from jplo._files.figures import check_figure, figure_of, save_figure
from jplo._files.writing import ANSWER_SUFFIXES, check_destination, write_answer
from jplo._foundations.solution import Solution, Status, review_of
from jplo._operators.structure import picture_shapes
from jplo._solve.inputs.arguments import gather

_MOST_PANELS = 12
_TRIAL_EFFORT = 0.3


def _plot(solutions: list[Solution], shape: tuple[int, ...] | None, path: Path) -> None:
    draws = [partial(plots.signal, one, shape=shape) for one in solutions[:_MOST_PANELS]]
    is_cut = len(solutions) > _MOST_PANELS
    save_figure(
        figure_of(draws), path, f"The first {_MOST_PANELS} of {len(solutions)} problems" * is_cut
    )


def _settings(inputs: Inputs, options: argparse.Namespace) -> dict[str, Any]:
    """The keywords that describe the data."""
    return {
        "field": options.field,
        "measured": "amplitude" if options.amplitudes else "db" if options.db else "intensity",
        "noise": inputs.noise,
        "weights": inputs.weights,
        "start": inputs.start,
        "support": inputs.support,
        "reference": inputs.reference,
        "nonnegative": options.nonnegative,
        "robust": options.robust,
        "background": options.background,
    }


def _solve(inputs: Inputs, options: argparse.Namespace) -> Solution:
    search: dict[str, Any] = {"effort": options.effort, "key": key_of_seed(options.seed)}
    solver: Any = solve_batch if inputs.b.ndim == 2 else solve
    given = inputs.A, inputs.b, options.k, options.method
    return solver(*given, **search, **_settings(inputs, options))


def _one_of(inputs: Inputs, index: int) -> Inputs:
    rows = {name: getattr(inputs, name) for name in ("b", "weights", "noise", "start")}
    one = inputs._replace(**{name: row[index] for name, row in rows.items() if np.ndim(row) == 2})
    return one._replace(stored_shape=one.b.shape) if inputs.b.ndim == 2 else one


def _review(inputs: Inputs, index: int, fit: Solution, options: argparse.Namespace) -> Review:
    one = _one_of(inputs, index)
    data = gather(one.A, one.b, options.k, **_settings(one, options))
    return Review.of(data, one.b.reshape(one.stored_shape), options.method, fit, None)


def _hint(
    stored: Stored, inputs: Inputs, index: int, review: Review, options: argparse.Namespace
) -> str | None:
    """What is amiss: another layout that fits, or else the diagnosis of `solve`."""
    is_poor = review.fit.status == Status.POOR_FIT
    for finding, option, value in other_layouts(inputs, options) if is_poor else ():
        other = argparse.Namespace(**vars(options) | {option: value, "effort": _TRIAL_EFFORT})
        other.method = "auto"
        with contextlib.suppress(ValueError):  # k or the support may not suit that layout.
            if _solve(_one_of(arrange(stored, other), index), other).success:
                return f"{finding} Pass --{option} {value}."
    advice = review.advice()
    return advice and f"{advice.finding} {advice.in_shell}"


def run(options: argparse.Namespace) -> int:
    """Solve, write and report. The result is 1 if any answer is not to be trusted."""
    set_up_process(options)
    named = options.file, options.b_file, *named_arrays(options).values()
    paths = [Path(name) for name in named if name]
    if options.out:
        check_destination(options.out, ANSWER_SUFFIXES, paths)
    check_figure(options.plot, paths)
    stored = choose_arrays(options)
    inputs = arrange(stored, options)
    shape, is_batch = picture_shapes(inputs.A)[1], inputs.b.ndim == 2
    shape = shape if shape and len(shape) > 1 else None
    with saying_when_compiling():
        answer = jax.device_get(found := _solve(inputs, options))
    each = [answer]
    if is_batch:
        each = [jax.tree.map(operator.itemgetter(i), answer) for i in range(len(inputs.b))]
    if options.out:
        write_answer(options.out, answer, shape)

    # A mix-up spoils every problem alike, so one is enough to find it.
    index = int(np.argmax(answer.status == Status.POOR_FIT))
    review = _review(inputs, index, each[index], options)
    if known := review_of(found):
        review = dataclasses.replace(review, found=known.found)
    with saying_when_compiling():
        hint = _hint(stored, inputs, index, review, options)
    summaries = [
        report.summarise(
            one, dataclasses.replace(review, fit=one).verdict, None if i != index else hint
        )
        for i, one in enumerate(each)
    ]
    say((report.as_json if options.json else report.as_text)(summaries, is_batch, stored))
    if options.plot:
        _plot(each, shape, options.plot)
    return 0 if np.all(answer.success) else 1
