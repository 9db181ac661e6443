"""The noise models of the final fit, as losses on the rescaled rows."""

import jax.numpy as jnp
from jax import Array

from jplo._fitting.losses import AmplitudeLoss, IntensityLoss, Loss
from jplo._foundations.numerics import divide, sqrt, unit_of
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import with_fields
from jplo._operators.structure import is_matrix

# The first is the caller's; the next two are tried when the noise is not given. For counts all
# three are Poisson's, with rising floors. Any weights suit exact data, which get the last.
STATED, GROWS_WITH_ROW, GROWS_WITH_INTENSITY, BEST_CONDITIONED = range(4)


# Floors, in mean intensities, under a variance that follows the intensity.
_COUNTING_FLOORS = (1e-4, 0.05, 1.0)
"""The three models of counts. A few stray ones in a dark row would steer the pure one."""
_GUESSED_FLOOR = 1.0
"""Dim rows of real data hold model errors, which a lower floor would chase."""


def _reference_gain(problem: ScaledProblem) -> Array:
    return 1 / unit_of(divide(1, problem.measured.gains))


def stated_deviation(problem: ScaledProblem) -> Array:
    """The standard deviation that the stated noise gives the stated model's residuals."""
    measured, gain = problem.measured, _reference_gain(problem)
    return measured.noise * (sqrt(gain) if measured.is_amplitude or problem.is_poisson else gain)


def likelihood(problem: ScaledProblem, model: Array) -> Loss:
    """One of the noise models, as a loss on the rows of a problem that is `on_inliers`."""
    measured, b, sizes = problem.measured, problem.intensities, problem.row_sizes
    # Even rows factor best, and bright ones slow conjugate gradients.
    best = GROWS_WITH_ROW if is_matrix(problem.operator) else GROWS_WITH_INTENSITY
    model = jnp.where(
        model == BEST_CONDITIONED, jnp.where(measured.noise == 0, best, STATED), model
    )
    root_weights = problem.used * sqrt(measured.weights)
    damping = divide(_reference_gain(problem), measured.gains)
    if measured.is_amplitude:
        precision = jnp.where(model == STATED, sqrt(damping), divide(1, sizes))
        return AmplitudeLoss(sqrt(b), root_weights * precision)
    if problem.is_poisson:
        is_poisson, precision = jnp.array(True), sqrt(damping)
        least = jnp.array(_COUNTING_FLOORS, b.dtype)[model]
    else:
        is_poisson, least = model == GROWS_WITH_INTENSITY, jnp.array(_GUESSED_FLOOR, b.dtype)
        precision = jnp.where(is_poisson, sqrt(damping), damping)
        precision = jnp.where(model == GROWS_WITH_ROW, divide(1, sizes**2), precision)
    floor = jnp.maximum(least, (-2 * b).max())  # Positive under negative data too.
    floor += jnp.maximum(measured.shift, 0) * measured.gains
    return IntensityLoss(b, root_weights * precision, is_poisson, floor)


def on_inliers(problem: ScaledProblem, inliers: Array | None) -> ScaledProblem:
    """The problem without any outliers. Repeated rows count again: their noise is independent."""
    if inliers is not None:
        b, sizes = inliers * problem.measured.intensities, inliers * problem.row_sizes
        problem = with_fields(problem, intensities=b, used=inliers, row_sizes=sizes, robust=False)
    return with_fields(problem, m=problem.used.sum(dtype=problem.m.dtype))
