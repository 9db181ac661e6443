"""The final fit: the noise's own likelihood, on the entries that it finds significant."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._fitting.evidence import EXACT_MISFIT, Contest, is_exact, misfit_of
from jplo._fitting.losses import Loss, robust_scale, search_loss
from jplo._fitting.pursuit import Fit, Schedule, is_rounding, pursue
from jplo._fitting.support import capacity_of
from jplo._fitting.swaps import Swaps, has_swaps, swaps
from jplo._foundations.control import pinned, select, unless, while_loop
from jplo._foundations.numerics import abs2, divide, finite_part, norm, rounding_level
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import with_fields
from jplo._methods.auto import may_take_turns, takes_turns
from jplo._operators.structure import product_on_nonzeros
from jplo._solve.fit.likelihood import (
    BEST_CONDITIONED,
    GROWS_WITH_INTENSITY,
    STATED,
    likelihood,
    on_inliers,
)

_LAST_PASS = 3
"""It follows a trial of each noise model. Each further pass starts from a swap of one column."""
_MOST_SWAPS = 32
_WORTHWHILE_SWAP = 8.0
"""The fall in χ² that it must promise."""

_OUTLIER_DEVIATIONS = 4.5
"""Lower leaves out more sound rows along with the wild ones."""
SLIGHT_MISFIT = 2e-3
"""Below this no other model is tried, so that x is a smooth function of nearly exact data."""
_STATED_PREFERENCE = 12.0
"""In −2 log likelihood, by how much another noise model must beat constant variance."""
_ROUNDED_STRICTNESS = 10.0
"""Where only the rounding of A or b is left, no entry may owe its place to chance."""
_TRIAL_STEPS = 8
"""Of exploring, and of a pass that only compares."""
_FINAL_STEPS = 60
_TRIAL_GAIN = 1e-4
_LEAST_EXACT_ENTRY = 100.0
"""In rounding levels. An exact fit with a smaller entry has its significance tested."""
_FAINT = 0.02
_UNSEEN = 0.03
"""Entries below that share of the peak are ghosts if their loss costs this share of them."""


_Passes = tuple[Array, Array, Fit, Swaps | None]


class Fitted(NamedTuple):
    """An answer in its problem's units, with what the search and the final fit learnt of it."""

    fit: Fit
    iterations: Array
    contest: Contest
    is_final: Any
    """Whether the search's x was so exact that no final fit could change it."""
    model: Array
    """The noise model under which the fit is stationary."""
    inliers: Array | None
    """If some rows may be outliers."""
    additive_odds: Array
    """The log odds, if positive, that the residuals do not grow with the intensity."""
    doubt: Array
    """The squared error that each entry of x may have from a wrong support, if swaps were tried."""
    details: Any = None
    structured: Any = None
    """The share of the residual that is not noise, once the verdict has found it."""


def as_it_stands(
    problem: ScaledProblem, x: Array, iterations: Any, contest: Contest, most: int
) -> Fitted:
    """A search's x, which has at `most` so many nonzeros, before any final fit."""
    zero = jnp.zeros_like(problem.m)
    fit = Fit(x, zero, product_on_nonzeros(problem.operator, x, most)(x))
    # What shows only to second order is hidden by rounding up to the root of its level.
    shown = abs2(x / _LEAST_EXACT_ENTRY) ** (1 + problem.measured.symmetries.hides_faint_copies)
    is_clear = (~is_rounding(shown)).sum(dtype=jnp.int32) == fit.size
    is_final = is_rounding(misfit_of(problem, fit) ** 2) & is_clear & (fit.size <= problem.k)
    is_final &= not problem.robust and problem.background_shape is None and problem.pinned is None
    model, inliers = jnp.int32(BEST_CONDITIONED), problem.used if problem.robust else None
    iterations, doubt = jnp.asarray(iterations, jnp.int32), jnp.zeros(len(x), zero.dtype)
    return Fitted(fit, iterations, contest, is_final, model, inliers, zero, doubt)


def _inliers(problem: ScaledProblem, fit: Fit) -> Array:
    """The rows that are far from the fit neither in amplitude nor in intensity."""
    problem = with_fields(problem, intensities=problem.measured.intensities)
    predicted = fit.predicted(problem)

    def is_near(residuals: Array) -> Array:
        scale = robust_scale(residuals, problem.used)
        return jnp.abs(residuals) <= _OUTLIER_DEVIATIONS * jnp.maximum(scale, EXACT_MISFIT)

    amplitude_residuals, _ = search_loss(problem).whiten(predicted)
    return problem.used & (is_near(amplitude_residuals) | is_near(predicted - problem.intensities))


def _with_background(problem: ScaledProblem, fit: Fit) -> Fit:
    """With the one that suits its x."""
    left_over = divide(problem.measured.intensities - abs2(fit.z), problem.background_shape)
    return fit._replace(background=jnp.nanmedian(jnp.where(problem.used, left_over, jnp.nan)))


def _without(problem: ScaledProblem, fit: Fit, is_dropped: Array) -> Fit:
    return Fit.at(problem, jnp.where(is_dropped, 0, fit.x))._replace(background=fit.background)


def _without_copies(problem: ScaledProblem, exact: Fit) -> Fit:
    """Drop the faint entries of an exact fit if, together, they hardly show in the data.

    Each entry of a faint copy of x is significant beside the others, so none would be pruned.
    """
    is_faint = abs2(exact.x) < _FAINT**2 * abs2(exact.x).max()
    rest = _without(problem, exact, is_faint)
    return select(misfit_of(problem, rest) < _UNSEEN * norm(exact.x - rest.x), rest, exact)


def _schedule(problem: ScaledProblem, misfit: Array, number: Array) -> Schedule:
    """A pass that only compares ends sooner than the one that gives the answer."""
    is_last, is_rounded = number >= _LAST_PASS, misfit < problem.resolution
    explores = is_last & ~is_rounding(misfit**2) & ~is_rounded
    return Schedule(
        k=problem.k,
        strictness=jnp.where(is_rounded, _ROUNDED_STRICTNESS, 1) * (is_last & ~problem.keeps_all),
        explore=explores * _TRIAL_STEPS,
        settle=jnp.where(is_last, _FINAL_STEPS, _TRIAL_STEPS),
        # Near the minimum rounding can raise the loss a little, and the step is still right.
        least_gain=jnp.where(is_last, -1e-3, _TRIAL_GAIN),
        least_step=rounding_level(misfit.dtype),
    )


def _score(problem: ScaledProblem, loss: Loss, fit: Fit) -> Array:
    """−2 log likelihood at the best noise level, up to a constant."""
    residuals, sensitivity = loss.whiten(fit.predicted(problem))
    spread = problem.m * jnp.log((residuals**2).sum())
    return spread - 2 * jnp.log(jnp.where(sensitivity > 0, sensitivity, 1)).sum()


def final_fit(problem: ScaledProblem, searched: Fitted) -> Fitted:
    """Fit from a search's x. One loop runs every pass, so that `pursue` compiles once."""
    found, measured, witness = searched.fit, problem.measured, searched.contest.witness
    found = found if problem.background_shape is None else _with_background(problem, found)
    inliers = _inliers(problem, found) if problem.robust else None
    problem = on_inliers(problem, inliers)
    misfit = misfit_of(problem, found)
    if problem.resolution:  # An entry as small as the data's rounding may only be fitting that.
        is_small = abs2(found.x) < (2 * problem.resolution) ** 2
        found = _without(problem, found, is_small & (misfit < problem.resolution))
    if measured.symmetries.hides_faint_copies:
        is_kept = ~is_exact(problem, misfit) | problem.keeps_all
        found = unless(is_kept, found, lambda: _without_copies(problem, found))
    compares = (~problem.noise_is_given | problem.is_poisson) & (misfit > SLIGHT_MISFIT)

    def chosen(scores: Array) -> Array:
        preferred = scores - _STATED_PREFERENCE * (jnp.arange(3) == STATED)
        return jnp.where(
            is_rounding(misfit**2), BEST_CONDITIONED, lax.argmin(preferred, 0, jnp.int32)
        )

    def fitted(number: Array, scores: Array, start: Fit) -> tuple[Fit, Loss]:
        (number, scores), (size, rows) = pinned((number, scores), (misfit, problem.row_sizes))
        is_last = number >= _LAST_PASS
        model = jnp.where(is_last, chosen(scores[:3]), number)
        loss = likelihood(with_fields(problem, row_sizes=rows), model)
        schedule = witness.schedule(_schedule(problem, size, number), found, is_last)
        return pursue(problem, loss, start, schedule, careful=True), loss

    def one_pass(state: _Passes) -> _Passes:
        (number, scores, fit, others), start = state, found
        if others is not None:
            z = product_on_nonzeros(problem.operator, others.x, capacity_of(problem))(others.x)
            start = select(number > _LAST_PASS, Fit(others.x, fit.background, z), found)
        new, loss = fitted(number, scores, start)
        score = _score(problem, loss, new)
        is_due = (jnp.arange(4) == jnp.minimum(number, _LAST_PASS)) & jnp.isfinite(score)
        if others is None:
            return number + 1, jnp.where(is_due, score, scores), new, None
        is_better = (number <= _LAST_PASS) | (score < scores[_LAST_PASS])
        none = others._replace(gain=0 * misfit, doubt=jnp.where(is_better, 0, others.doubt))
        is_needed = is_better & (number >= _LAST_PASS) & has_swaps(problem, new, witness)
        others = unless(~is_needed, none, lambda: swaps(problem, loss, new))
        return number + 1, jnp.where(is_due, score, scores), select(is_better, new, fit), others

    def goes_on(state: _Passes) -> Array:
        number, *_, others = state
        is_promising = others is not None and takes_turns(problem) & (
            others.gain > _WORTHWHILE_SWAP
        )
        return number <= _LAST_PASS + is_promising * _MOST_SWAPS

    first = jnp.where(compares, STATED, _LAST_PASS).astype(jnp.int32)
    unscored = jnp.array([0, jnp.inf, jnp.inf, jnp.inf], misfit.dtype)
    # On a small problem the search's many starts have tried those supports already.
    others = Swaps(found.x, 0 * misfit, searched.doubt) if may_take_turns(problem) else None
    _, scores, fit, others = while_loop(goes_on, one_pass, (first, unscored, found, others))
    scores = scores[:3]
    margin = scores[GROWS_WITH_INTENSITY] - scores[:GROWS_WITH_INTENSITY].min()
    return searched._replace(
        fit=jax.tree.map(finite_part, fit),
        model=chosen(scores),
        inliers=inliers,
        doubt=searched.doubt if others is None else others.doubt,
        additive_odds=jnp.where(
            compares & (margin > 0) & (not measured.is_amplitude), margin / 2, 0
        ),
    )
