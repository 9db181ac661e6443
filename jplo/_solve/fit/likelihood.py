"""The noise models of the final fit, as losses on the rescaled rows."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jplo._fitting.losses import AmplitudeLoss, IntensityLoss, Loss
from jplo._foundations.numerics import divide, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._solve.inputs.data import Data
from jplo._solve.prepare.rescale import Rescaled

# The first is the caller's; the others are tried when the noise is not given. For counts all three
# are Poisson's, with rising floors.
STATED, GROWS_WITH_ROW, GROWS_WITH_INTENSITY = range(3)


class _Tuning(NamedTuple):
    """Floors, in mean intensities, under a variance that follows the intensity."""

    counting_floors: tuple[float, float, float] = (1e-4, 0.05, 1.0)
    """The three models of counts. A few stray ones in a dark row would steer the pure one."""
    guessed_floor: float = 1.0
    """Dim rows of real data hold model errors, which a lower floor would chase."""


_TUNING = _Tuning()


def _reference_gain(rescaled: Rescaled) -> Array:
    gains = lax.stop_gradient(rescaled.gains)
    return jnp.where(gains > 0, gains, gains.max()).min()


def stated_deviation(data: Data, rescaled: Rescaled) -> Array:
    """The standard deviation that the stated noise gives the stated model's residuals."""
    gain = _reference_gain(rescaled)
    return rescaled.noise * (sqrt(gain) if data.is_amplitude or data.is_poisson else gain)


def likelihood(data: Data, rescaled: Rescaled, model: Array, inliers: Array) -> Loss:
    """One of the noise models, as a loss on the rescaled rows."""
    b, sizes = rescaled.intensities, rescaled.problem.row_sizes
    root_weights = inliers * sqrt(rescaled.weights)
    damping = divide(_reference_gain(rescaled), rescaled.gains)
    if data.is_amplitude:
        precision = jnp.where(model == STATED, sqrt(damping), divide(1, sizes))
        return AmplitudeLoss(sqrt(b), root_weights * precision)
    if data.is_poisson:
        is_poisson, precision = jnp.array(True), sqrt(damping)
        least = jnp.array(_TUNING.counting_floors, b.dtype)[model]
    else:
        is_poisson, least = model == GROWS_WITH_INTENSITY, jnp.array(_TUNING.guessed_floor, b.dtype)
        precision = jnp.where(is_poisson, sqrt(damping), damping)
        precision = jnp.where(model == GROWS_WITH_ROW, divide(1, sizes**2), precision)
    floor = jnp.maximum(least, -2 * (inliers * b).min())  # Positive under negative data too.
    floor += jnp.maximum(rescaled.shift, 0) * rescaled.gains
    return IntensityLoss(b, root_weights * precision, is_poisson, floor)


def on_inliers(rescaled: Rescaled, inliers: Array) -> ScaledProblem:
    """The problem without its outliers. Repeated rows count again: their noise is independent."""
    return dataclasses.replace(
        rescaled.problem,
        intensities=inliers * rescaled.intensities,
        used=inliers,
        m=inliers.sum(dtype=rescaled.gains.dtype),
        row_sizes=inliers * rescaled.problem.row_sizes,
        robust=False,
    )
