"""Plots of sweeps and solutions. Each takes Matplotlib axes, or makes some, and returns them.

They need the extra `plot`. Colours are safe for the colour-blind, and markers differ too.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jplo._foundations.extras import import_extra
from jplo._foundations.metrics import unique_count
from jplo._foundations.solution import Solution, Status
from jplo._sweeps.boundary import Boundary
from jplo._sweeps.result import Z_95, SweepResult

__all__ = ["accuracy_curves", "boundary_curves", "heat_map", "signal", "success_curves"]

_Results = SweepResult | Iterable[SweepResult] | Mapping[str, SweepResult]
# Okabe and Ito's palette.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>P"
_AXES = {"m": "measurements m", "k": "nonzeros k", "snr_db": "measurement SNR (dB)"}


def _axes(ax: Any) -> Any:
    return import_extra("matplotlib.pyplot", "plot").subplots()[1] if ax is None else ax


def _style(index: int) -> dict[str, Any]:
    colour, marker = _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 3.5, "linewidth": 1.3}


def _legend(ax: Any, **options: Any) -> None:
    """A legend that shows each label as typed: no mathematics, and none hidden for its `_`."""
    lines = [line for line in ax.get_lines() if not line.get_label().startswith("_child")]
    legend = ax.legend(lines, ["-"] * len(lines), fontsize="small", **options)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False, usetex=False)


def _title(ax: Any, *parts: str) -> None:
    ax.set_title(", ".join(filter(None, parts)), fontsize="medium", parse_math=False, usetex=False)


def _setting(name: str, value: float) -> str:
    if name != "snr_db":
        return f"{name} = {value:g}"
    return "no noise" if np.isinf(value) else f"{value:g} dB"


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
    grid = {name: np.unique(np.concatenate([getattr(r, name) for r in results])) for name in _AXES}
    against = against or max(_AXES, key=lambda name: len(grid[name]))
    if against not in _AXES:
        raise ValueError(f'against must be "m", "k" or "snr_db", not {against!r}.')
    others = [name for name in _AXES if name != against]
    ax = _axes(ax)
    for result in results:
        along = np.asarray(getattr(result, against))
        order = np.argsort(along)
        bands = np.moveaxis(np.array(summarise(result)), 1 + list(_AXES).index(against), -1)
        for cell in itertools.product(*(enumerate(np.asarray(getattr(result, n))) for n in others)):
            band = bands[:, cell[0][0], cell[1][0], order]
            has_trials = np.isfinite(band[0])
            x, (middle, low, high) = along[order][has_trials], band[:, has_trials]
            varied = [
                _setting(n, v) for n, (_, v) in zip(others, cell, strict=True) if len(grid[n]) > 1
            ]
            style = _style(len(ax.get_lines()))
            ax.plot(x, middle, label=", ".join([result.method, *varied]), **style)
            if len(x) == 1:
                ax.vlines(x, low, high, color=style["color"], alpha=0.5)
            ax.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
    fixed = [_setting(name, grid[name][0]) for name in others if len(grid[name]) == 1]
    _title(ax, results[0].field, f"d = {results[0].d}", *fixed)
    ax.set_xlabel(_AXES[against])
    ax.grid(alpha=0.25)
    _legend(ax)
    return ax


def success_curves(results: _Results, ax: Any = None, *, against: str | None = None) -> Any:
    """Success rates with 95% Wilson intervals, against "m", "k" or "snr_db".

    By default, against the longest of them.
    """
    ax = _curves(results, ax, against, lambda r: (r.success_rate, *r.success_interval()))
    ax.set(ylabel="success rate (error < 0.001)", ylim=(-0.03, 1.03))
    return ax


def accuracy_curves(results: _Results, ax: Any = None, *, against: str | None = None) -> Any:
    """The mean of −20·log₁₀(error), with its 95% interval, against "m", "k" or "snr_db"."""

    def summarise(result: SweepResult) -> tuple[np.ndarray, ...]:
        decibels = np.ma.masked_invalid(-20 * np.log10(np.maximum(np.asarray(result.error), 1e-16)))
        mean = decibels.mean(-1).filled(np.nan)
        half = Z_95 * decibels.std(-1).filled(0) / np.sqrt(np.maximum(decibels.count(-1) - 1, 1))
        return mean, mean - half, mean + half

    ax = _curves(results, ax, against, summarise)
    ax.set_ylabel("reconstruction SNR (dB)")
    return ax


def _draw_uniqueness_limit(ax: Any, result: SweepResult, colour: str) -> None:
    k = np.arange(int(min(result.k)), int(max(result.k)) + 1)
    needed = np.asarray(unique_count(k, result.d, result.field == "complex"))
    ax.plot(needed, k, "--", color=colour, linewidth=1.3, label="uniqueness limit")


def heat_map(result: SweepResult, ax: Any = None, *, snr_db: float | None = None) -> Any:
    """Success over m and k, with the 50% contour and the uniqueness limit. Gaps are grey."""
    snrs = np.asarray(result.snr_db).tolist()
    if snr_db not in snrs and (snr_db is not None or len(snrs) > 1):
        raise ValueError(f"Choose snr_db from those of the sweep: {snrs}.")
    layer = 0 if snr_db is None else snrs.index(snr_db)
    (m, by_m), (k, by_k) = (
        np.unique(np.asarray(a), return_index=True) for a in (result.m, result.k)
    )
    rates = np.ma.masked_invalid(np.asarray(result.success_rate)[np.ix_(by_m, by_k)][..., layer].T)
    ax = _axes(ax)
    ax.set_facecolor("0.85")
    mesh = ax.pcolormesh(
        m, k, rates, cmap="cividis", vmin=0, vmax=1, shading="nearest", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="success rate (error < 0.001)")
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    if min(rates.shape) > 1 and rates.count() and rates.min() < 0.5 < rates.max():
        ax.contour(m, k, rates, [0.5], colors=_COLOURS[1], linewidths=1.5)
        ax.plot([], [], color=_COLOURS[1], label="50% success")
    _draw_uniqueness_limit(ax, result, "white")
    ax.set(xlabel=_AXES["m"], ylabel=_AXES["k"], **limits)
    ax.yaxis.get_major_locator().set_params(integer=True)
    _title(ax, result.method, result.field, f"d = {result.d}", _setting("snr_db", snrs[layer]))
    _legend(ax, loc="upper left", facecolor="0.7")
    return ax


def boundary_curves(boundaries: Boundary | Iterable[Boundary], ax: Any = None) -> Any:
    """For each k, the m at 50% and 90% success with their intervals, and the uniqueness limit."""
    boundaries = [boundaries] if isinstance(boundaries, Boundary) else list(boundaries)
    if not boundaries:
        raise ValueError("There are no boundaries to plot.")
    ax = _axes(ax)
    for index, found in enumerate(boundaries):
        levels = (
            ("50%", found.m50, found.m50_interval, "-"),
            ("90%", found.m90, found.m90_interval, ":"),
        )
        for level, m, interval, dashes in levels:
            label, style = f"{found.result.method}, {level}", _style(index)
            ax.plot(m, found.k, linestyle=dashes, label=label, **style)
            ax.hlines(found.k, *interval.T, color=style["color"], alpha=0.5)
    first = boundaries[0].result
    _draw_uniqueness_limit(ax, first, "0.4")
    ax.set(xlabel=_AXES["m"], ylabel=_AXES["k"])
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.25)
    _title(ax, first.field, f"d = {first.d}", _setting("snr_db", float(first.snr_db[0])))
    _legend(ax)
    return ax


def _title_of_solution(ax: Any, solution: Solution) -> None:
    status = Status(int(solution.status)).name
    _title(ax, status, f"k = {int(solution.k)}", f"residual {float(solution.residual):.2g}")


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
    ax, support = _axes(ax), np.flatnonzero(x)
    _title_of_solution(ax, solution)
    if shape is not None and len(shape) > 1:
        _draw_image(x.reshape(shape), ax)
        return ax
    parts = (
        {"real part": np.real, "imaginary part": np.imag} if np.iscomplexobj(x) else {"x": np.real}
    )
    ax.axhline(0, color="0.5", linewidth=0.6)
    for index, (label, part) in enumerate(parts.items()):
        style, values, half = _style(index), part(x[support]), Z_95 * part(error[support])
        ax.vlines(support, 0, values, color=style["color"], alpha=0.3)
        ax.vlines(support, values - half, values + half, color=style["color"], linewidth=2.5)
        ax.plot(support, values, linestyle="none", label=label, **style)
    ax.set(xlabel="index", ylabel="value", xlim=(-0.5, len(x) - 0.5))
    ax.xaxis.get_major_locator().set_params(integer=True)
    _legend(ax)
    return ax
