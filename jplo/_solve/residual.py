"""Whether noise is a believable account of what a fit leaves over."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._fitting.evidence import ampleness, misfit_of, noise_shows
from jplo._fitting.pursuit import Fit, freedom
from jplo._fitting.support import solve_positive
from jplo._foundations.metrics import relative_error
from jplo._foundations.numerics import abs2, norm
from jplo._foundations.problem import ScaledProblem
from jplo._solve.data import Data
from jplo._solve.last_fit import LastFit
from jplo._solve.likelihood import STATED, likelihood, on_inliers, stated_deviation
from jplo._solve.rescale import Rescaled


class _Tuning(NamedTuple):
    """Stricter values refuse more right answers along with the wrong ones."""

    stated_slack: float = 1.25
    stated_deviations: float = 5.0
    """By what factor, and how many of its own deviations, χ² may exceed the stated noise's."""
    slight_residual: float = 0.5
    relaxed_gain: float = 10.0
    relaxed_move: float = 0.25
    """A looser k that gains or moves more than these shows that k was too small."""
    rival_gain: float = 3.0
    large_trend: float = 0.18
    large_trend_share: float = 0.3
    slight_trend_share: float = 0.8
    """Measured data often show a slight trend, so that must be nearly all of the residual."""


_TUNING = _Tuning()


def _is_systematic(problem: ScaledProblem, fit: Fit) -> Array:
    """Whether much of the residual is a function of the prediction, which noise is not.

    That is the mark of amplitudes given as intensities, saturation, or an unfitted background.
    """
    residuals = problem.used * (fit.predicted(problem) - problem.intensities)
    sizes, amplitudes = problem.row_sizes, problem.used * jnp.abs(fit.z)
    trends = jnp.stack([sizes**2, sizes * amplitudes, amplitudes**2])
    explained = (trends @ residuals) @ solve_positive(trends @ trends.T, trends @ residuals)
    is_large = explained > _TUNING.large_trend**2 * abs2(problem.intensities).sum()
    share = jnp.where(is_large, _TUNING.large_trend_share, _TUNING.slight_trend_share)
    return explained > (share + 2 * len(trends) / problem.m) * (residuals @ residuals)


def leaves_noise(data: Data, rescaled: Rescaled, last: LastFit, rival: Array | None) -> Array:
    """`rival` is another search's x, where the method's own may be a local minimum."""
    fit, _, inliers = last.fitted
    problem = on_inliers(rescaled, inliers)
    predicted, misfit = fit.predicted(problem), misfit_of(problem, fit)
    spare = freedom(problem, fit.size)
    deviance = likelihood(data, rescaled, jnp.int32(STATED), inliers).deviance(predicted).sum()
    slack = _TUNING.stated_slack + _TUNING.stated_deviations * jnp.sqrt(2 / spare)
    is_within_stated = deviance <= spare * slack * stated_deviation(data, rescaled) ** 2

    distinct = dataclasses.replace(problem, m=jnp.minimum(rescaled.problem.m, problem.m))
    is_slight = norm(predicted - problem.intensities) < _TUNING.slight_residual * norm(
        problem.intensities
    )
    is_credible = noise_shows(problem, misfit) | last.is_additive
    is_credible |= (ampleness(distinct, fit.size) >= 1) & is_slight
    needs_larger_k = misfit_of(problem, last.relaxed) < misfit / _TUNING.relaxed_gain
    needs_larger_k |= relative_error(last.relaxed.x, fit.x) > _TUNING.relaxed_move
    is_believable = is_credible & ~needs_larger_k & ~_is_systematic(problem, fit)
    is_noise = jnp.where(problem.noise_is_given, is_within_stated, is_believable)
    if rival is None:
        return is_noise
    return is_noise & (misfit_of(problem, Fit.at(problem, rival)) >= misfit / _TUNING.rival_gain)
