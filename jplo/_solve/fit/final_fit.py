"""The fourth stage: the noise's own likelihood, on the entries that it finds significant."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jplo._fitting.consensus import Consensus
from jplo._fitting.evidence import EXACT_MISFIT, misfit_of
from jplo._fitting.losses import Loss, robust_scale, search_loss
from jplo._fitting.pursuit import Fit, Schedule, pursue
from jplo._fitting.support import spare_columns
from jplo._foundations.control import select, unless, while_loop
from jplo._foundations.numerics import abs2, divide, norm, rounding_level
from jplo._foundations.problem import ScaledProblem
from jplo._operators.structure import is_matrix, product_on_nonzeros
from jplo._solve.fit.likelihood import (
    GROWS_WITH_INTENSITY,
    GROWS_WITH_ROW,
    STATED,
    likelihood,
    on_inliers,
)
from jplo._solve.inputs.data import Data
from jplo._solve.prepare.rescale import Rescaled

# After a trial of each noise model come these two passes.
_SELECT, _RELAX = 3, 4


class _Tuning(NamedTuple):
    outlier_deviations: float = 4.5
    """Lower leaves out more sound rows along with the wild ones."""
    slight_misfit: float = 2e-3
    """Below this the model is left alone, so that x is a smooth function of nearly exact data."""
    stated_preference: float = 12.0
    """In −2 log likelihood, by how much another noise model must beat constant variance."""
    rounded_strictness: float = 10.0
    """Where only the rounding of A or b is left, no entry may owe its place to chance."""
    exploring_steps: int = 8
    final_steps: int = 60
    trial_steps: int = 6
    """Passes that only compare need no last digits."""
    trial_gain: float = 1e-4
    trial_step: float = 1e-3
    image_gain: float = 1e-2
    """Smaller gains move an image by far less than its noise."""
    least_exact_entry: float = 100.0
    """In rounding levels. An exact fit with a smaller entry has its significance tested."""
    faint: float = 0.02
    unseen: float = 0.03
    """Entries below that share of the peak are ghosts if their loss costs this share of them."""


_TUNING = _Tuning()


class Fitted(NamedTuple):
    """The answer in rescaled units, with the likelihood under which it is stationary."""

    fit: Fit
    model: Array
    inliers: Array
    is_image: Array
    """Whether independent starts found it. Then it is judged only as far as A lights it."""

    def unit(self, problem: ScaledProblem) -> Array:
        """What each entry of x is multiplied by, before an error is set against x's norm."""
        return jnp.where(self.is_image, 1, problem.relative_unit)


class FinalFit(NamedTuple):
    """The answer, and what was learnt on the way to it."""

    fitted: Fitted
    relaxed: Fit
    """The fit when k is loosened a little."""
    additive_odds: Array
    """The log odds, if positive, that the residuals do not grow with the intensity."""


def _exact_model(rescaled: Rescaled) -> Array:
    """Any weights suit exact data. Even rows factor best; bright ones slow conjugate gradients."""
    free = GROWS_WITH_ROW if is_matrix(rescaled.problem.operator) else GROWS_WITH_INTENSITY
    return jnp.where(rescaled.noise == 0, free, STATED).astype(jnp.int32)


def as_it_stands(rescaled: Rescaled, x: Array, most: int) -> tuple[Fitted, Array]:
    """The fit at x, and whether that is so exact that a final fit could change nothing.

    x has at `most` so many nonzeros.
    """
    problem, rounding = rescaled.problem, rounding_level(x.dtype)
    # Rescaled, ‖x‖ is about 1.
    x = jnp.where(abs2(x) > rounding**2, x, 0)
    fit = Fit(x, jnp.zeros_like(problem.m), product_on_nonzeros(problem.operator, x, most)(x))
    is_clear = (x == 0) | (abs2(x) > (_TUNING.least_exact_entry * rounding) ** 2)
    is_final = (misfit_of(problem, fit) < rounding) & is_clear.all() & (fit.size <= problem.k)
    is_final &= not problem.robust and problem.background_shape is None
    return Fitted(fit, _exact_model(rescaled), problem.used, jnp.array(False)), is_final


def _inliers(rescaled: Rescaled, fit: Fit) -> Array:
    """The rows that are far from the fit neither in amplitude nor in intensity."""
    problem = dataclasses.replace(rescaled.problem, intensities=rescaled.intensities)
    predicted = fit.predicted(problem)

    def is_near(residuals: Array) -> Array:
        scale = robust_scale(residuals, problem.used)
        return jnp.abs(residuals) <= _TUNING.outlier_deviations * jnp.maximum(scale, EXACT_MISFIT)

    amplitude_residuals, _ = search_loss(problem).whiten(predicted)
    return problem.used & (is_near(amplitude_residuals) | is_near(predicted - problem.intensities))


def _settled_background(rescaled: Rescaled, x: Array) -> Fit:
    """The fit at x, with the background that suits it."""
    problem, fit = rescaled.problem, Fit.at(rescaled.problem, x)
    if problem.background_shape is None:
        return fit
    left_over = divide(rescaled.intensities - fit.predicted(problem), problem.background_shape)
    return fit._replace(background=jnp.nanmedian(jnp.where(problem.used, left_over, jnp.nan)))


def _without(problem: ScaledProblem, fit: Fit, is_dropped: Array) -> Fit:
    return Fit.at(problem, jnp.where(is_dropped, 0, fit.x))._replace(background=fit.background)


def _without_ghosts(problem: ScaledProblem, exact: Fit) -> Fit:
    """Drop the faint entries of an exact fit if, together, they hardly show in the data.

    Faint shifted copies of x change its Fourier pattern only to second order. Each of their
    entries is significant beside the others, so none would be pruned by itself.
    """
    is_faint = abs2(exact.x) < _TUNING.faint**2 * abs2(exact.x).max()
    rest = _without(problem, exact, is_faint)
    return select(misfit_of(problem, rest) < _TUNING.unseen * norm(exact.x - rest.x), rest, exact)


def _schedule(problem: ScaledProblem, index: Array, misfit: Array, pixels: Array) -> Schedule:
    """`pixels` counts the entries of an image that independent starts have found, or is 0."""
    dtype, selects, is_image = problem.m.dtype, index == _SELECT, pixels > 0
    is_exact, is_rounded = misfit < rounding_level(dtype), misfit < problem.resolution
    may_prune = (index >= _SELECT) & ~problem.keeps_all
    explores = (may_prune | selects & is_image) & ~is_exact & ~is_rounded
    # Near the minimum rounding can raise the loss a little, and the step is still right.
    least_gain = jnp.where(selects, -1e-3, _TUNING.trial_gain)
    return Schedule(
        k=jnp.where(index == _RELAX, problem.k + spare_columns(problem.k), problem.k),
        strictness=jnp.where(is_rounded, _TUNING.rounded_strictness, 1).astype(dtype) * may_prune,
        explore=jnp.where(explores, _TUNING.exploring_steps, 0),
        settle=jnp.where(selects, _TUNING.final_steps, jnp.where(is_image, 1, _TUNING.trial_steps)),
        least_gain=jnp.where(is_image, _TUNING.image_gain, least_gain).astype(dtype),
        least_step=jnp.where(selects, rounding_level(dtype), _TUNING.trial_step).astype(dtype),
        protected=pixels,
    )


def _score(problem: ScaledProblem, loss: Loss, fit: Fit) -> Array:
    """−2 log likelihood at the best noise level, up to a constant."""
    residuals, sensitivity = loss.whiten(fit.predicted(problem))
    spread = problem.m * jnp.log((residuals**2).sum())
    return spread - 2 * jnp.log(jnp.where(sensitivity > 0, sensitivity, 1)).sum()


class _Passes(NamedTuple):
    number: Array
    scores: Array
    selected: Fit
    latest: Fit


def final_fit(data: Data, rescaled: Rescaled, x: Array, consensus: Consensus) -> FinalFit:
    """Fit from the search's x. One loop runs every pass, so that `pursue` compiles once."""
    found = _settled_background(rescaled, x)
    inliers = _inliers(rescaled, found) if data.robust else rescaled.problem.used
    problem = on_inliers(rescaled, inliers)
    misfit = misfit_of(problem, found)
    if problem.resolution:  # An entry as small as the data's rounding may only be fitting that.
        is_rounding = (misfit < problem.resolution) & (abs2(x) < (2 * problem.resolution) ** 2)
        found = _without(rescaled.problem, found, is_rounding)
    is_kept = (misfit >= EXACT_MISFIT) | problem.keeps_all
    found = unless(is_kept, found, lambda: _without_ghosts(problem, found))
    is_exact = misfit < rounding_level(x.dtype)
    compares = (~data.noise_is_given | data.is_poisson) & (misfit > _TUNING.slight_misfit)

    pixels = found.size * (consensus.is_reached | consensus.decides)

    def chosen(scores: Array) -> Array:
        model = jnp.argmin(scores.at[STATED].add(-_TUNING.stated_preference)).astype(jnp.int32)
        return jnp.where(is_exact, _exact_model(rescaled), model)

    def one_pass(state: _Passes) -> _Passes:
        number = state.number
        model = jnp.where(number < _SELECT, number, chosen(state.scores))
        loss = likelihood(data, rescaled, model, inliers)
        schedule = _schedule(problem, number, misfit, pixels)
        fit = pursue(problem, loss, state.selected, schedule, careful=True)
        score = _score(problem, loss, fit)
        scores = jnp.where((jnp.arange(3) == number) & jnp.isfinite(score), score, state.scores)
        return _Passes(number + 1, scores, select(number == _SELECT, fit, state.selected), fit)

    def remains(state: _Passes) -> Array:
        is_bound = ~is_exact & (state.selected.size == problem.k) & (problem.k < problem.d)
        return (state.number < _RELAX) | ((state.number == _RELAX) & is_bound)

    first = jnp.where(compares, STATED, _SELECT).astype(jnp.int32)
    unscored = jnp.full(3, jnp.finfo(misfit.dtype).max, misfit.dtype).at[STATED].set(0)
    _, scores, fit, relaxed = while_loop(remains, one_pass, _Passes(first, unscored, found, found))
    margin = scores[GROWS_WITH_INTENSITY] - scores[:GROWS_WITH_INTENSITY].min()
    odds = jnp.where(compares & (margin > 0) & (not data.is_amplitude), margin / 2, 0)
    fit = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), fit)
    return FinalFit(Fitted(fit, chosen(scores), inliers, pixels > 0), relaxed, odds)
