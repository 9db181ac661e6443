"""A fit in the caller's units."""

import jax.numpy as jnp
from jax import Array

from jplo._fitting.pursuit import Fit
from jplo._foundations.numerics import abs2, divide, fix_phase, norm, phase, sqrt, unit_of
from jplo._foundations.problem import ScaledProblem


def signal_of(problem: ScaledProblem, x: Array) -> Array:
    """A problem's x as the caller gets it: its largest entry, or a pinned one, is positive."""
    x = x * problem.signal_unit
    if (start := problem.measured.start) is not None:
        # With k = d, an entry that no row sees keeps the caller's start.
        start = start * phase(jnp.vdot(start / unit_of(start), x / unit_of(x)))
        stays = problem.keeps_all & (problem.signal_unit == 0)
        stays &= True if problem.support is None else problem.support
        x = jnp.where(stays, problem.allowed(problem.to_field(start)), x)
    is_lit = (problem.intensities > 0).any()
    return jnp.where(is_lit, fix_phase(x) if problem.pinned is None else x * phase(x[-1]).conj(), 0)


def background_of(problem: ScaledProblem, fit: Fit) -> Array:
    """The constant that the fit adds to each intensity, in the caller's units."""
    return fit.background * problem.intensity_unit + problem.measured.shift * problem.measured.unit


def residuals_of(problem: ScaledProblem, fit: Fit) -> tuple[Array, Array]:
    """The relative residual of the intensities, and each row's error as it was measured."""
    measured, b = problem.measured, problem.measured.values
    predicted = divide(abs2(fit.z), measured.gains) + background_of(problem, fit) / measured.unit
    intensities = jnp.maximum(b, 0) ** 2 if measured.is_amplitude else b
    if problem.is_decibel:
        errors = 10 * jnp.log10(jnp.where((predicted > 0) & (b > 0), divide(predicted, b), 1))
    else:
        errors = sqrt(predicted) - b if measured.is_amplitude else predicted - b
    return divide(
        norm((measured.counts > 0) * (predicted - intensities)), norm(intensities)
    ), errors
