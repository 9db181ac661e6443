"""A detector's flaws, as far as b alone shows them. Projections need them out before they start."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jplo._foundations.numerics import masked_quantile

_HOT = 3.5
"""An amplitude over its neighbours' and the mean. Neither speckle nor a peak gets that far."""
_SPECKLE_TAIL = 0.42
"""Speckle ends this many times the gap between two low quantiles below the first of them."""


def is_hot(intensities: Any, used: Any, xp: Any = jnp) -> Any:
    """Which rows are far brighter than those around them. `xp` is NumPy or its JAX twin."""
    amplitudes = used * xp.sqrt(xp.maximum(intensities, 0))
    # An unseen row next door may be as bright. One hot neighbour is passed over.
    around = [xp.roll(xp.where(used, amplitudes, xp.inf), step) for step in (-1, 1)]
    around += [xp.roll(amplitudes, step) for step in (-2, 2)]
    level = xp.maximum(xp.sort(xp.stack(around), 0)[-2], amplitudes.sum() / used.sum())
    return amplitudes > _HOT * level


def dark_level(intensities: Array, used: Array) -> Array:
    """Roughly the constant under the intensities. Noise takes the least of them far below it."""
    low, higher = (masked_quantile(intensities, used, share) for share in (0.1, 0.3))
    return low - _SPECKLE_TAIL * (higher - low)
