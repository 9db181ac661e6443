"""The phase transition over m and k: as a heat map, and as its boundary."""

from typing import Any

import numpy as np

from jplo._foundations.metrics import RECOVERY_ERROR, unique_count
from jplo._plots.axes import (
    COLOURS,
    add_legend,
    add_title,
    axes_or_new,
    say_empty,
    style_of,
    use_whole_ticks,
)
from jplo._plots.curves import accuracy_of
from jplo._plots.labels import (
    ACCURACY,
    AXES,
    Several,
    conditions_of,
    distinct,
    name_of,
    names_of,
    shared_and_own,
    success_label,
    with_keys,
)
from jplo._sweeps.boundary import Boundary
from jplo._sweeps.result import SweepResult
from jplo._sweeps.summary import setting

_CLEAN_FROM = 70
"""In dB. Below, noise alone can keep an error above 0.001."""


def _draw_uniqueness_limit(ax: Any, result: SweepResult, colour: str, more: str = "") -> None:
    k = np.arange(int(min(result.k)), int(max(result.k)) + 1)
    needed = np.asarray(unique_count(k, result.d, result.field == "complex"))
    ax.plot(needed, k, "--", color=colour, linewidth=1.3, label="uniqueness limit" + more)


def heat_map(
    result: SweepResult,
    ax: Any = None,
    *,
    snr_db: float | None = None,
    tolerance: float | None = None,
) -> Any:
    """Success over m and k, with the 50% contour and the uniqueness limit. Gaps are grey.

    A success is an error below `tolerance`, by default 1e-3. Without one, and under noise of up to
    70 dB, it shows the reconstruction SNR instead.
    """
    snrs = np.asarray(result.snr_db).tolist()
    if snr_db not in snrs and (snr_db is not None or len(snrs) > 1):
        raise ValueError(f"Choose snr_db from those of the sweep: {snrs}.")
    layer = 0 if snr_db is None else snrs.index(snr_db)
    (m, by_m), (k, by_k) = (
        np.unique(np.asarray(a), return_index=True) for a in (result.m, result.k)
    )
    is_noisy = tolerance is None and snrs[layer] < _CLEAN_FROM
    tolerance = RECOVERY_ERROR if tolerance is None else tolerance
    cells = accuracy_of(result)[0] if is_noisy else np.asarray(result.success_rate_at(tolerance))
    shown = np.ma.masked_invalid(cells[np.ix_(by_m, by_k)][..., layer].T)
    ax = axes_or_new(ax)
    ax.set_facecolor("0.85")
    scale = {} if is_noisy else {"vmin": 0, "vmax": 1}
    mesh = ax.pcolormesh(m, k, shown, cmap="cividis", shading="nearest", rasterized=True, **scale)
    ax.figure.colorbar(mesh, ax=ax, label=ACCURACY if is_noisy else success_label(tolerance))
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    if not shown.count():
        say_empty(ax, "no trial has finished.")
    elif not is_noisy and min(shown.shape) > 1 and shown.min() < 0.5 < shown.max():
        ax.contour(m, k, shown, [0.5], colors=COLOURS[1], linewidths=1.5)
        ax.plot([], [], color=COLOURS[1], label="50% success")
    _draw_uniqueness_limit(ax, result, "white")
    ax.set(xlabel=AXES["m"], ylabel=AXES["k"], **limits)
    use_whole_ticks(ax.xaxis, ax.yaxis)
    conditions, _ = shared_and_own([conditions_of(result)])
    add_title(ax, name_of(result), *conditions, setting("snr_db", snrs[layer]))
    add_legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, facecolor="0.7")
    return ax


def _conditions(found: Boundary) -> dict[str, str]:
    words = conditions_of(found.result) | {"snr_db": setting("snr_db", found.result.snr_db[0])}
    is_usual = found.tolerance == RECOVERY_ERROR
    return words if is_usual else words | {"tolerance": f"error < {found.tolerance:g}"}


def boundary_curves(boundaries: Several[Boundary], ax: Any = None) -> Any:
    """For each k, the m at 50% and 90% success with their intervals, and the uniqueness limit.

    `boundaries` is one, a list, or a dictionary whose keys are the labels.
    """
    keyed, ax = with_keys(boundaries, Boundary), axes_or_new(ax)
    title, differences = shared_and_own([_conditions(found) for _, found in keyed])
    labels = distinct(names_of([(key, found.result) for key, found in keyed], differences))
    for index, (label, (_, found)) in enumerate(zip(labels, keyed, strict=True)):
        levels = (
            ("50%", found.m50, found.m50_interval, "-"),
            ("90%", found.m90, found.m90_interval, ":"),
        )
        for level, m, interval, dashes in levels:
            style = style_of(index) | {"linestyle": dashes}
            ax.plot(m, found.k, label=f"{label}, {level}", **style)
            ax.hlines(found.k, *interval.T, color=style["color"], alpha=0.5)
    by_field = {found.result.field: found.result for _, found in keyed}
    for (field, result), colour in zip(by_field.items(), ("0.4", "0.7"), strict=False):
        _draw_uniqueness_limit(ax, result, colour, f", {field}" * (len(by_field) > 1))
    ax.set(xlabel=AXES["m"], ylabel=AXES["k"])
    use_whole_ticks(ax.xaxis, ax.yaxis)
    if not any(np.isfinite([found.m50, found.m90]).any() for _, found in keyed):
        say_empty(ax, "success crosses neither 50% nor 90%\nwithin the grid's values of m.")
    ax.grid(alpha=0.25)
    add_title(ax, *title)
    add_legend(ax)
    return ax
