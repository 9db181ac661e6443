"""The error of methods on their way to an answer."""

from typing import Any, Literal

import numpy as np

from jplo._foundations.metrics import relative_error
from jplo._plots.axes import add_legend, axes_or_new, style_of, use_log_x, use_whole_ticks
from jplo._plots.labels import Several, distinct, with_keys
from jplo._solve.align import align
from jplo._solve.history.record import History

_LEAST_ERROR = 1e-16
_LINEAR_WITHIN = 20
"""If the runs' lengths differ by a larger factor, the short ones need a logarithmic axis."""


def _course(history: History, truth: Any, against: str, A: Any) -> tuple[np.ndarray, np.ndarray]:
    """The places on the axis, and there the error of each problem of the batch, as rows."""
    places = history.iterations if against == "iterations" else history.seconds
    if places is None:
        raise ValueError(
            f"The history of {history.method!r} has no seconds. Only a plain call of jplo.history "
            'has them, outside jit and vmap. Or plot against="iterations".'
        )
    x, truth = np.asarray(history.x), np.asarray(truth)
    truth = truth.reshape(1, -1) if truth.size == x.shape[-1] else truth[..., None, :]
    errors = relative_error(x if A is None else align(x, truth, A), truth)
    errors = np.maximum(np.reshape(errors, (-1, x.shape[-2])), _LEAST_ERROR)
    places = np.reshape(places, errors.shape)
    # Each problem keeps its last error until its next step, and after its end.
    shared = np.unique(places)
    rows = [np.maximum(np.searchsorted(own, shared, "right") - 1, 0) for own in places]
    return shared, np.take_along_axis(errors, np.array(rows), 1)


def convergence(
    histories: Several[History],
    truth: Any,
    against: Literal["iterations", "seconds"] = "iterations",
    *,
    ax: Any = None,
    A: Any = None,
) -> Any:
    """The relative error after each step. A batch is drawn as its median and its quartiles.

    Args:
        histories: one `History`, a list, or a dictionary whose keys are the labels.
        truth: the true x; for a batch, one for all its problems or one for each.
        against: "iterations" or "seconds". Iterations of different methods differ in cost.
        ax: the axes to draw on. By default new ones.
        A: give it if it cannot show a shift or a reflection, and the errors allow for those.
    """
    if against not in ("iterations", "seconds"):
        raise ValueError(f'against must be "iterations" or "seconds", not {against!r}.')
    keyed = with_keys(histories, History)
    courses = [_course(history, truth, against, A) for _, history in keyed]
    labels = distinct([history.method if key is None else key for key, history in keyed])
    ax, ends = axes_or_new(ax), [places[-1] for places, _ in courses]
    is_wide = max(ends) > _LINEAR_WITHIN * min(ends) > 0
    for label, (places, errors) in zip(labels, courses, strict=True):
        style = style_of(len(ax.get_lines()))
        # Markers at even distances along the curve, and always on its end.
        spaced: Any = np.geomspace if is_wide and places[0] > 0 else np.linspace
        targets = spaced(places[0], places[-1], 8)
        marks = np.unique(np.minimum(np.searchsorted(places, targets), len(places) - 1)).tolist()
        ax.plot(places, np.median(errors, 0), label=label, markevery=marks, **style)
        if len(errors) > 1:
            quartiles = np.quantile(errors, [0.25, 0.75], 0)
            ax.fill_between(places, *quartiles, color=style["color"], alpha=0.12, linewidth=0)
    ax.set(xlabel=against, ylabel="relative error", yscale="log")
    if is_wide:
        use_log_x(ax)
    elif against == "iterations":
        use_whole_ticks(ax.xaxis)
    elif ax.get_xscale() == "linear":  # Fractions of a millisecond have long labels.
        ax.locator_params(axis="x", nbins=5)
    ax.grid(alpha=0.25)
    add_legend(ax)
    return ax
