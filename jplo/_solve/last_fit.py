"""The last fit: the noise's own likelihood, on the entries that it finds significant."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.control import select, while_loop
from jplo._foundations.numerics import divide, rounding_level, sqrt
from jplo._foundations.problem import Problem
from jplo._methods.refinement.evidence import EXACT_MISFIT, misfit_of
from jplo._methods.refinement.losses import (
    AmplitudeLoss,
    IntensityLoss,
    Loss,
    robust_scale,
    search_loss,
)
from jplo._methods.refinement.pursuit import Fit, Schedule, pursue
from jplo._methods.refinement.support import spare_columns
from jplo._solve.data import Data
from jplo._solve.scaling import Rescaled

# Noise models. The first is the caller's; the others are tried when the noise is not given.
STATED, GROWS_WITH_ROW, GROWS_WITH_INTENSITY = range(3)
_SELECT, _RELAX = 3, 4


class LastFit(NamedTuple):
    """The answer in rescaled units, and what was learnt on the way to it."""

    fit: Fit
    model: Array
    inliers: Array
    relaxed: Fit
    """The fit when k is loosened a little."""
    is_additive: Array
    """Whether the residuals clearly do not grow with the intensity, as missed entries' would."""


def _reference_gain(rescaled: Rescaled) -> Array:
    gains = lax.stop_gradient(rescaled.gains)
    return jnp.where(gains > 0, gains, gains.max()).min()


def stated_deviation(data: Data, rescaled: Rescaled) -> Array:
    """The standard deviation that the stated noise gives the stated model's residuals."""
    gain = _reference_gain(rescaled)
    return rescaled.noise * (sqrt(gain) if data.is_amplitude or data.is_poisson else gain)


def likelihood(data: Data, rescaled: Rescaled, model: Array, inliers: Array) -> Loss:
    """One of the noise models, as a loss on the rescaled rows."""
    b, sizes = rescaled.intensities, rescaled.problem._row_sizes
    root_weights = inliers * sqrt(rescaled.weights)
    damping = divide(_reference_gain(rescaled), rescaled.gains)
    if data.is_amplitude:
        precision = jnp.where(model == STATED, sqrt(damping), divide(1, sizes))
        return AmplitudeLoss(sqrt(b), root_weights * precision)
    is_poisson = (model == GROWS_WITH_INTENSITY) | ((model == STATED) & data.is_poisson)
    precision = jnp.where(is_poisson, sqrt(damping), damping)
    precision = jnp.where(model == GROWS_WITH_ROW, divide(1, sizes**2), precision)
    # The floor keeps the variance positive under negative data. For a guessed model it is the
    # mean intensity: dim rows of real data hold model errors, which a pure Poisson fit chases.
    floor = jnp.maximum(1e-4 if data.is_poisson else 1.0, -2 * (inliers * b).min())
    floor += jnp.maximum(rescaled.shift, 0) * rescaled.gains
    return IntensityLoss(b, root_weights * precision, is_poisson, floor)


def _inliers(rescaled: Rescaled, fit: Fit) -> Array:
    """The rows that are far from the fit neither in amplitude nor in intensity."""
    problem = dataclasses.replace(rescaled.problem, intensities=rescaled.intensities)
    predicted = fit.predicted(problem)

    def is_near(residuals: Array) -> Array:
        scale = robust_scale(residuals, problem.used)
        return jnp.abs(residuals) <= 4.5 * jnp.maximum(scale, EXACT_MISFIT)

    amplitude_residuals, _ = search_loss(problem).whiten(predicted)
    return problem.used & (is_near(amplitude_residuals) | is_near(predicted - problem.intensities))


def on_inliers(rescaled: Rescaled, inliers: Array) -> Problem:
    """The problem without its outliers. Repeated rows count again: their noise is independent."""
    return dataclasses.replace(
        rescaled.problem,
        intensities=inliers * rescaled.intensities,
        used=inliers,
        m=inliers.sum(dtype=rescaled.gains.dtype),
        _row_sizes=inliers * rescaled.problem._row_sizes,
        _robust=False,
    )


def _settled_background(rescaled: Rescaled, x: Array) -> Fit:
    """The fit at x, with the background that suits it."""
    problem, fit = rescaled.problem, Fit.at(rescaled.problem, x)
    if problem._background_shape is None:
        return fit
    left_over = divide(rescaled.intensities - fit.predicted(problem), problem._background_shape)
    return fit._replace(background=jnp.nanmedian(jnp.where(problem.used, left_over, jnp.nan)))


def last_fit(data: Data, rescaled: Rescaled, x: Array) -> LastFit:
    """Fit from the search's x. One loop runs every stage, so that `pursue` compiles once."""
    found = _settled_background(rescaled, x)
    inliers = _inliers(rescaled, found) if data.robust else rescaled.problem.used
    problem = on_inliers(rescaled, inliers)
    misfit, eps = misfit_of(problem, found), jnp.finfo(x.dtype).eps
    is_exact = misfit < rounding_level(x.dtype)
    # Slight noise leaves the model alone, so that x is a smooth function of nearly exact data.
    compares = ~data.noise_is_given & (misfit > 2e-3)

    def chosen(scores: Array) -> Array:
        model = jnp.argmin(scores.at[STATED].add(-12)).astype(jnp.int32)
        # Any weights suit exact data, and even rows are the best conditioned.
        return jnp.where(is_exact & (rescaled.noise == 0), GROWS_WITH_ROW, model)

    def stage(state: tuple[Array, Array, Fit, Fit]) -> tuple[Array, Array, Fit, Fit]:
        index, scores, fit, _ = state
        selects, is_trial = index == _SELECT, index < _SELECT
        loss = likelihood(data, rescaled, jnp.where(is_trial, index, chosen(scores)), inliers)
        may_prune = ~is_trial & ~(problem.k_is_given & (problem.k == problem.d))
        schedule = Schedule(
            k=jnp.where(index == _RELAX, problem.k + spare_columns(problem.k), problem.k),
            strictness=may_prune.astype(misfit.dtype),
            explore=jnp.where(is_trial | is_exact | ~may_prune, 0, 8),
            settle=jnp.where(selects, 60, 6),
            least_gain=jnp.where(selects, -1e-3, 1e-4).astype(misfit.dtype),
            least_step=jnp.where(selects, eps**0.8, 1e-3).astype(misfit.dtype),
        )
        new = pursue(problem, loss, fit, schedule, careful=True)
        residuals, sensitivity = loss.whiten(new.predicted(problem))
        score = problem.m * jnp.log((residuals**2).sum())
        score -= 2 * jnp.log(jnp.where(sensitivity > 0, sensitivity, 1)).sum()
        scores = jnp.where((jnp.arange(3) == index) & jnp.isfinite(score), score, scores)
        return index + 1, scores, select(selects, new, fit), new

    def remains(state: tuple[Array, Array, Fit, Fit]) -> Array:
        index, _, fit, _ = state
        is_bound = ~is_exact & (fit.size == problem.k) & (problem.k < problem.d)
        return (index < _RELAX) | ((index == _RELAX) & is_bound)

    first = jnp.where(compares, STATED, _SELECT).astype(jnp.int32)
    unscored = jnp.full(3, jnp.finfo(misfit.dtype).max, misfit.dtype).at[STATED].set(0)
    _, scores, fit, relaxed = while_loop(remains, stage, (first, unscored, found, found))
    is_additive = compares & (scores[:2].min() < scores[GROWS_WITH_INTENSITY] - 20)
    is_additive &= not data.is_amplitude
    fit = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), fit)
    return LastFit(fit, chosen(scores), inliers, relaxed, is_additive)
