"""Noise models, as functions of the predicted intensities."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.numerics import divide, masked_quantile, sqrt
from jplo._foundations.problem import ScaledProblem


class AmplitudeLoss(NamedTuple):
    """Least squares on √(intensity + floor). It has the widest basin, so the search uses it."""

    targets: Array
    precision: Array
    """One over each row's standard deviation, up to a common factor."""
    floor: Array | float = 0.0

    def whiten(self, predicted: Array) -> tuple[Array, Array]:
        """The standardised residuals, and their derivatives by the predicted intensities."""
        lowest = self.floor / 4 + jnp.finfo(predicted.dtype).eps ** 2
        shifted = jnp.maximum(predicted + self.floor, lowest)
        amplitude = jnp.sqrt(jnp.where(self.precision > 0, shifted, 1))
        return self.precision * (amplitude - self.targets), self.precision / (2 * amplitude)

    def deviance(self, predicted: Array) -> Array:
        """Twice each row's negative log-likelihood, less that of a perfect fit."""
        return self.whiten(predicted)[0] ** 2


class IntensityLoss(NamedTuple):
    """Least squares on intensities, or the Poisson likelihood: variance ∝ intensity + floor."""

    targets: Array
    precision: Array
    is_poisson: Array
    floor: Array

    def _variance(self, intensity: Array) -> Array:
        return jnp.where(self.is_poisson, jnp.maximum(intensity + self.floor, self.floor / 4), 1)

    def whiten(self, predicted: Array) -> tuple[Array, Array]:
        """The standardised residuals, and the root of each row's Fisher information."""
        sensitivity = self.precision / jnp.sqrt(self._variance(predicted))
        return sensitivity * (predicted - self.targets), sensitivity

    def deviance(self, predicted: Array) -> Array:
        """Twice each row's negative log-likelihood, less that of a perfect fit."""
        observed = self._variance(self.targets)
        excess = self._variance(predicted) / observed - 1
        poisson = 2 * observed * (excess - jnp.log1p(excess))
        gaussian = (predicted - self.targets) ** 2
        return self.precision**2 * jnp.where(self.is_poisson, poisson, gaussian)


Loss = AmplitudeLoss | IntensityLoss

INLIER_SHARE = 0.7
"""The robust loss assumes that at least this share of the rows is sound."""
_INLIER_QUANTILE = 1.04
"""That share of a unit Gaussian's values is smaller than this in size."""


_BACKGROUND_FLOOR = 0.05
"""A fitted background can push a prediction below zero, where a bare root has no slope."""
_CAUCHY_WIDTH = 1.5
"""In standard deviations. Narrower ignores more outliers, and converges more slowly."""


def search_loss(problem: ScaledProblem) -> AmplitudeLoss:
    """The loss by which candidates are refined and compared."""
    floor = 0.0 if problem.background_shape is None else _BACKGROUND_FLOOR
    used = problem.used.astype(problem.intensities.dtype)
    return AmplitudeLoss(sqrt(jnp.maximum(problem.intensities + floor, floor / 4)), used, floor)


def robust_scale(residuals: Array, used: Array) -> Array:
    """A standard deviation that outliers do not move."""
    return masked_quantile(jnp.abs(residuals), used, INLIER_SHARE) / _INLIER_QUANTILE


def discount_outliers(loss: Loss, predicted: Array, used: Array) -> Loss:
    """`loss`, reweighted so that a least-squares step descends the Cauchy loss."""
    residuals, _ = loss.whiten(predicted)
    relative = divide(residuals, _CAUCHY_WIDTH * robust_scale(residuals, used))
    return loss._replace(precision=loss.precision / jnp.sqrt(1 + relative**2))
