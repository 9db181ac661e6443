"""What a sweep does to the clean intensities. A row's fate does not depend on the padding."""

from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, ndtr, xlogy

from jplo._sweeps.ensembles import by_row
from jplo._sweeps.threefry import for_drawing

Noise = Literal["gaussian", "poisson", "amplitude"]
NOISES = get_args(Noise)
_SUMMED_BELOW, _SUMMED_TERMS = 32, 96
_WILDEST = 3
"""An outlier is uniform from zero to this many times the largest clean intensity."""


def poisson_quantile(mean: Array, z: Array) -> Array:
    """The count at the quantile where a standard Gaussian has z. It takes no loop, and no key."""
    counts, small = np.arange(1, _SUMMED_TERMS, dtype=mean.dtype), mean[:, None]
    chances = jnp.exp(xlogy(counts, small) - small - gammaln(counts + 1))
    at_least = jax.lax.cumsum(chances, 1, reverse=True)
    summed = (at_least > ndtr(-z)[:, None]).sum(1, dtype=mean.dtype)
    # The Cornish–Fisher expansion, with a continuity correction.
    root = jnp.sqrt(jnp.maximum(mean, _SUMMED_BELOW))
    expanded = jnp.floor(mean + root * z + (z**2 + 2) / 6 - (z**3 + 2 * z) / (72 * root))
    return jnp.where(mean < _SUMMED_BELOW, summed, expanded)


def with_outliers(key: Array, b: Array, largest: Array, m: Array, share: Array) -> Array:
    """b with wild values in the nearest whole number to `share`·m of its first m rows."""
    draws = by_row(lambda k: jax.random.uniform(for_drawing(k), (2,), jnp.float32), key, len(b))
    ranks = jnp.argsort(jnp.argsort(jnp.where(jnp.arange(len(b)) < m, draws[:, 0], 2)))
    # The nudge rounds a half up in either precision.
    is_wild = ranks < jnp.floor(share * m + 0.501)
    return jnp.where(is_wild, _WILDEST * largest * draws[:, 1], b)
