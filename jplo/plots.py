"""Plots of sweeps and solutions. Each takes Matplotlib axes, or makes some, and returns them.

They need the extra `plot`. Colours are safe for the colour-blind, and markers differ too.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jplo._files.axes import (
    COLOURS,
    add_legend,
    add_title,
    axes_or_new,
    place_no_noise,
    say_empty,
    style_of,
    use_whole_ticks,
)
from jplo._foundations.metrics import unique_count
from jplo._foundations.solution import Solution, Status
from jplo._sweeps.boundary import Boundary
from jplo._sweeps.result import Z_95, SweepResult, revisions_in

__all__ = ["accuracy_curves", "boundary_curves", "heat_map", "signal", "success_curves"]

_Results = SweepResult | Iterable[SweepResult] | Mapping[str, SweepResult]
_AXES = {"m": "measurements m", "k": "nonzeros k", "snr_db": "measurement SNR (dB)"}
_SUCCESS, _ACCURACY = "success rate (error < 0.001)", "reconstruction SNR (dB)"
_CLEAN_FROM = 70
"""In dB. Below, noise alone can keep an error above 0.001."""


def _setting(name: str, value: float) -> str:
    if name != "snr_db":
        return f"{name} = {value:g}"
    return "no noise" if np.isinf(value) else f"{value:g} dB"


def _name(result: SweepResult) -> str:
    """Its label, which admits to trials of several revisions."""
    revisions = ", ".join(map(str, mixed)) if len(mixed := revisions_in(result)) > 1 else ""
    return result.method + f" (revisions {revisions})" * bool(revisions)


def _draw_curve(
    ax: Any, x: np.ndarray, band: np.ndarray, joined: int, label: str, style: Any
) -> None:
    """A line and a band through the first `joined` points. The others stand alone, with bars."""
    (middle, low, high), colour = band, style["color"]
    joined *= joined > 1
    gap = [joined] if 0 < joined < len(x) else []
    ax.plot(np.insert(x, gap, np.nan), np.insert(middle, gap, np.nan), label=label, **style)
    ax.vlines(x[joined:], low[joined:], high[joined:], color=colour, alpha=0.5)
    ax.fill_between(x[:joined], low[:joined], high[:joined], color=colour, alpha=0.09, linewidth=0)


def _curves(
    results: _Results,
    ax: Any,
    against: str | None,
    summarise: Callable[[SweepResult], tuple[np.ndarray, ...]],
) -> Any:
    """One curve, with its band, for each method and each value of the other two axes."""
    if isinstance(results, Mapping):
        results = results.values()
    results = [results] if isinstance(results, SweepResult) else list(results)
    if not results:
        raise ValueError("There are no results to plot.")
    if against not in (None, "seconds", *_AXES):
        raise ValueError(f'against must be "m", "k", "snr_db" or "seconds", not {against!r}.')
    grid = {name: np.unique(np.concatenate([getattr(r, name) for r in results])) for name in _AXES}
    along = against if against in _AXES else max(_AXES, key=lambda name: len(grid[name]))
    others, is_cost = [name for name in _AXES if name != along], against == "seconds"
    ax, count = axes_or_new(ax), 0
    ends_in_no_noise = not is_cost and np.isinf(grid[along][-1])
    no_noise = place_no_noise(ax, grid[along]) if ends_in_no_noise else np.inf
    for result in results:
        values = np.asarray(getattr(result, along), float)
        order, axis = np.argsort(values), list(_AXES).index(along)
        bands = np.array(summarise(result))
        seconds = np.full(bands.shape[1:], np.nan if result.seconds is None else result.seconds)
        bands = np.moveaxis(np.concatenate([bands, seconds[None]]), 1 + axis, -1)
        for cell in itertools.product(*(enumerate(np.asarray(getattr(result, n))) for n in others)):
            band = bands[:, cell[0][0], cell[1][0], order]
            x = band[3] if is_cost else np.minimum(values[order], no_noise)
            is_known = np.isfinite(band[0]) & np.isfinite(x)
            varied = [
                _setting(n, v) for n, (_, v) in zip(others, cell, strict=True) if len(grid[n]) > 1
            ]
            label, style = ", ".join([_name(result), *varied]), style_of(len(ax.get_lines()))
            joined = 0 if is_cost else int((x[is_known] < no_noise).sum())
            _draw_curve(ax, x[is_known], band[:3, is_known], joined, label, style)
            count += is_known.sum()
    fixed = [_setting(n, grid[n][0]) for n in (_AXES if is_cost else others) if len(grid[n]) == 1]
    add_title(ax, results[0].field, f"d = {results[0].d}", *fixed)
    ax.set_xlabel("mean seconds a trial" if is_cost else _AXES[along])
    ax.grid(alpha=0.25)
    if not count:
        say_empty(ax, "no trial has a recorded time." if is_cost else "no trial has finished.")
    elif is_cost:
        ax.set_xscale("log")
    elif along != "snr_db":
        use_whole_ticks(ax.xaxis)
    return ax


def success_curves(results: _Results, ax: Any = None, *, against: str | None = None) -> Any:
    """Success rates with 95% Wilson intervals, against "m", "k" or "snr_db".

    By default, against the longest of them. Against "seconds", each cell stands at its mean time.
    """
    ax = _curves(results, ax, against, lambda r: (r.success_rate, *r.success_interval()))
    ax.set(ylabel=_SUCCESS, ylim=(-0.03, 1.03))
    add_legend(ax)
    return ax


def _accuracy(result: SweepResult) -> tuple[np.ndarray, ...]:
    decibels = np.ma.masked_invalid(-20 * np.log10(np.maximum(np.asarray(result.error), 1e-16)))
    mean = decibels.mean(-1).filled(np.nan)
    half = Z_95 * decibels.std(-1).filled(0) / np.sqrt(np.maximum(decibels.count(-1) - 1, 1))
    return mean, mean - half, mean + half


def accuracy_curves(results: _Results, ax: Any = None, *, against: str | None = None) -> Any:
    """The mean of −20·log₁₀(error), with its 95% interval. `against` is as in `success_curves`."""
    ax = _curves(results, ax, against, _accuracy)
    ax.set_ylabel(_ACCURACY)
    add_legend(ax)
    return ax


def _draw_uniqueness_limit(ax: Any, result: SweepResult, colour: str) -> None:
    k = np.arange(int(min(result.k)), int(max(result.k)) + 1)
    needed = np.asarray(unique_count(k, result.d, result.field == "complex"))
    ax.plot(needed, k, "--", color=colour, linewidth=1.3, label="uniqueness limit")


def heat_map(result: SweepResult, ax: Any = None, *, snr_db: float | None = None) -> Any:
    """Success over m and k, with the 50% contour and the uniqueness limit. Gaps are grey.

    Under noise, up to 70 dB, it shows the reconstruction SNR instead.
    """
    snrs = np.asarray(result.snr_db).tolist()
    if snr_db not in snrs and (snr_db is not None or len(snrs) > 1):
        raise ValueError(f"Choose snr_db from those of the sweep: {snrs}.")
    layer = 0 if snr_db is None else snrs.index(snr_db)
    (m, by_m), (k, by_k) = (
        np.unique(np.asarray(a), return_index=True) for a in (result.m, result.k)
    )
    is_noisy = snrs[layer] < _CLEAN_FROM
    cells = _accuracy(result)[0] if is_noisy else np.asarray(result.success_rate)
    shown = np.ma.masked_invalid(cells[np.ix_(by_m, by_k)][..., layer].T)
    ax = axes_or_new(ax)
    ax.set_facecolor("0.85")
    scale = {} if is_noisy else {"vmin": 0, "vmax": 1}
    mesh = ax.pcolormesh(m, k, shown, cmap="cividis", shading="nearest", rasterized=True, **scale)
    ax.figure.colorbar(mesh, ax=ax, label=_ACCURACY if is_noisy else _SUCCESS)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    if not shown.count():
        say_empty(ax, "no trial has finished.")
    elif not is_noisy and min(shown.shape) > 1 and shown.min() < 0.5 < shown.max():
        ax.contour(m, k, shown, [0.5], colors=COLOURS[1], linewidths=1.5)
        ax.plot([], [], color=COLOURS[1], label="50% success")
    _draw_uniqueness_limit(ax, result, "white")
    ax.set(xlabel=_AXES["m"], ylabel=_AXES["k"], **limits)
    use_whole_ticks(ax.xaxis, ax.yaxis)
    add_title(ax, _name(result), result.field, f"d = {result.d}", _setting("snr_db", snrs[layer]))
    add_legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, facecolor="0.7")
    return ax


def boundary_curves(boundaries: Boundary | Iterable[Boundary], ax: Any = None) -> Any:
    """For each k, the m at 50% and 90% success with their intervals, and the uniqueness limit."""
    boundaries = [boundaries] if isinstance(boundaries, Boundary) else list(boundaries)
    if not boundaries:
        raise ValueError("There are no boundaries to plot.")
    ax = axes_or_new(ax)
    for index, found in enumerate(boundaries):
        levels = (
            ("50%", found.m50, found.m50_interval, "-"),
            ("90%", found.m90, found.m90_interval, ":"),
        )
        for level, m, interval, dashes in levels:
            label, style = f"{_name(found.result)}, {level}", style_of(index)
            ax.plot(m, found.k, linestyle=dashes, label=label, **style)
            ax.hlines(found.k, *interval.T, color=style["color"], alpha=0.5)
    first = boundaries[0].result
    _draw_uniqueness_limit(ax, first, "0.4")
    ax.set(xlabel=_AXES["m"], ylabel=_AXES["k"])
    use_whole_ticks(ax.xaxis, ax.yaxis)
    if not any(np.isfinite([found.m50, found.m90]).any() for found in boundaries):
        say_empty(ax, "success crosses neither 50% nor 90%\nwithin the grid's values of m.")
    ax.grid(alpha=0.25)
    add_title(ax, first.field, f"d = {first.d}", _setting("snr_db", float(first.snr_db[0])))
    add_legend(ax)
    return ax


def _title_of_solution(ax: Any, solution: Solution) -> None:
    status = Status(int(solution.status)).name
    add_title(ax, status, f"k = {int(solution.k)}", f"residual {float(solution.residual):.2g}")


def _draw_image(image: np.ndarray, ax: Any) -> None:
    is_signed = image.ndim == 2 and not np.iscomplexobj(image) and (image < 0).any()
    label = "x" if not np.iscomplexobj(image) and (is_signed or (image >= 0).all()) else "|x|"
    if image.ndim > 2:
        image, label = abs(image).reshape(-1, *image.shape[-2:]).sum(0), f"{label}, summed in depth"
    limit = abs(image).max() or 1
    colours = {"cmap": "RdBu_r", "vmin": -limit} if is_signed else {"cmap": "magma", "vmin": 0}
    drawn = ax.imshow(image if is_signed else abs(image), vmax=limit, **colours)
    ax.figure.colorbar(drawn, ax=ax, label=label)


def signal(solution: Solution, ax: Any = None, *, shape: tuple[int, ...] | None = None) -> Any:
    """The nonzero entries of one solution, with 95% intervals; or, in a given shape, its image."""
    x, error = np.asarray(solution.x), np.asarray(solution.standard_error)
    if x.ndim != 1:
        raise ValueError("This plots one solution. Pick one of the batch with jax.tree.map.")
    ax, support = axes_or_new(ax), np.flatnonzero(x)
    _title_of_solution(ax, solution)
    if not len(support):
        say_empty(ax, "x is zero.")
    elif shape is not None and len(shape) > 1:
        _draw_image(x.reshape(shape), ax)
        return ax
    parts = (
        {"real part": np.real, "imaginary part": np.imag} if np.iscomplexobj(x) else {"x": np.real}
    )
    ax.axhline(0, color="0.5", linewidth=0.6)
    for index, (label, part) in enumerate(parts.items()):
        style, values, half = style_of(index), part(x[support]), Z_95 * part(error[support])
        ax.vlines(support, 0, values, color=style["color"], alpha=0.3)
        ax.vlines(support, values - half, values + half, color=style["color"], linewidth=2.5)
        ax.plot(support, values, linestyle="none", label=label, **style)
    ax.set(xlabel="index", ylabel="value", xlim=(-0.5, len(x) - 0.5))
    use_whole_ticks(ax.xaxis)
    add_legend(ax)
    return ax
