"""One solution, as its entries or as an image."""

from typing import Any

import numpy as np

from jplo._foundations.solution import Solution, Status
from jplo._plots.axes import (
    add_legend,
    add_title,
    axes_or_new,
    say_empty,
    style_of,
    use_whole_ticks,
)
from jplo._sweeps.result import Z_95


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
    add_title(
        ax,
        Status(int(solution.status)).name,
        f"k = {int(solution.k)}",
        f"residual {float(solution.residual):.2g}",
    )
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
        ax.plot(support, values, label=label, **style | {"linestyle": "none"})
    ax.set(xlabel="index", ylabel="value", xlim=(-0.5, len(x) - 0.5))
    use_whole_ticks(ax.xaxis)
    add_legend(ax)
    return ax
