"""A crystal's intensities fall off with resolution. Without that fall, its atoms are points."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._fitting.support import solve_positive
from jplo._foundations.control import fori_loop
from jplo._foundations.numerics import divide, norm
from jplo._imaging.frames import Frame
from jplo._operators.fourier import Fourier, is_halved

_POWER = 0.5
"""Of the fall that is undone. All of it would blow up the noise, and make each atom ring."""
_STEPS = 12
_LARGEST_RATIO = 20.0
"""Of an intensity to its expected value. A larger one counts as this much."""


def is_periodic(frame: Frame) -> bool:
    """Whether it is the Fourier transform of one whole cell."""
    A = frame.operator
    return isinstance(A, Fourier) and A.signal_shape == A.detector_shape and A.centre is None


def _quadratic_terms(frame: Frame) -> Array:
    """1, and each product of two frequencies. The cell's shape need not be known."""
    A: Any = frame.operator
    axes = [np.fft.fftfreq(n).astype(np.float32) for n in A.detector_shape]
    if is_halved(A, frame.is_complex):
        axes[-1] = np.fft.rfftfreq(A.detector_shape[-1]).astype(np.float32)
    q = [v.ravel() for v in jnp.meshgrid(*axes, indexing="ij")]
    products = (u * v for u, v in itertools.combinations_with_replacement(q, 2))
    return jnp.stack([jnp.ones_like(q[0]), *products])


def sharpening(frame: Frame) -> Array:
    """Factors that even out the amplitudes: Wilson's plot, with an anisotropic B factor.

    The intensities are fitted as exponentially distributed, about a Gaussian in frequency.
    """
    terms, intensities = frame.used * _quadratic_terms(frame), frame.amplitudes**2
    intensities *= divide(terms[0].sum(), terms[0] @ intensities)
    duals = solve_positive(jnp.inner(terms, terms), terms)

    def improve(_: Array, log_mean: Array) -> Array:
        ratios = jnp.minimum(intensities * jnp.exp(-log_mean), _LARGEST_RATIO)
        return log_mean + duals @ (ratios - 1) @ terms

    factors = jnp.exp(-fori_loop(_STEPS, improve, jnp.zeros_like(intensities)) * _POWER / 2)
    scale = divide(*(norm(frame.used * frame.amplitudes * f) for f in (1, factors)))
    return jnp.where(frame.used, scale * factors, 1)
