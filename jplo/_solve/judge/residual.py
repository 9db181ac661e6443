"""How far an inexact fit deserves trust: it has no rival, and what it leaves is harmless noise."""

import jax.numpy as jnp
from jax import Array

from jplo._fitting.evidence import (
    CONVINCING,
    ampleness,
    evidence_of,
    misfit_of,
    noise_shows,
)
from jplo._fitting.pursuit import Fit, freedom
from jplo._fitting.support import entry_information
from jplo._foundations.metrics import relative_error
from jplo._foundations.numerics import abs2, divide, rounding_level, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import with_fields
from jplo._solve.fit.final_fit import SLIGHT_MISFIT, Fitted
from jplo._solve.fit.likelihood import STATED, likelihood, on_inliers, stated_deviation
from jplo._solve.judge.response import has_harmful_response, row_weights
from jplo._solve.judge.whiteness import structured_share

# Stricter values refuse more right answers along with the wrong ones.
_STATED_SLACK = 1.25
_STATED_DEVIATIONS = 5.0
"""By what factor, and how many of its own deviations, χ² may exceed a known noise's."""
_SCARCITY_EVIDENCE = 70.0
"""The further evidence that a fit needs as m falls from ample to nothing."""
_DOUBTFUL_ENTRY = 100.0
"""The χ² up to which an entry may stand in for missed ones. The doubt fades beyond it."""
_LEAST_LEAD = 3.0
_LEAST_LEAD_PER_ROW = 0.5
"""Over a rival that is convincing itself. It is the log of the ratio of their misfits."""
_RIVALS_GAINS = 10.0, 3.0
"""By what factor a looser k, or another search, must lower the misfit to show x to be wrong."""
_LOOSER_MOVE = 0.25
"""A looser k that moves x by a larger share shows that too."""
_LARGEST_ERROR = 0.2
"""The relative error of x to expect, from noise and from light that x may lack."""
_HARMFUL_MOVE = 0.06
"""How far other signals' light may move x. Measured data always show some."""
_SECOND_MODE_SHARE = 0.6
"""It may not make up more of a residual than this."""


def _is_within(deviance: Array, spare: Array, variance: Array) -> Array:
    slack = _STATED_SLACK + _STATED_DEVIATIONS * jnp.sqrt(2 / spare)
    return deviance <= spare * slack * variance


def _is_counting_noise(problem: ScaledProblem, fit: Fit) -> Array:
    """Whether b holds multiples of one count, whose shot noise would leave this much."""
    measured = problem.measured
    b = problem.used * measured.values
    tolerance, gaps = rounding_level(b.dtype) * b.max(), jnp.diff(jnp.sort(jnp.append(b, 0)))
    least_gap = jnp.where(gaps > tolerance, gaps, b.max()).min()
    counts = jnp.append(least_gap / jnp.arange(1, 5, dtype=b.dtype), 1 / measured.unit)
    multiples = divide(b, counts[:, None])
    is_whole = (jnp.abs(multiples - jnp.round(multiples)) < 0.01).all(1)
    count = (is_whole * counts).max()
    errors = sqrt(fit.predicted(problem)) - problem.amplitudes
    deviance = 4 * (problem.used * divide(errors**2, measured.gains)).sum()
    return _is_within(deviance, freedom(problem, fit.size), count) & (not measured.is_amplitude)


def _stands_out(
    problem: ScaledProblem, final: Fitted, other: Fit | None, unaccounted: Array
) -> Array:
    """Whether no other x that was met fits nearly as well. Under a wrong model many do."""
    fit, contest = final.fit, final.contest
    per_row = _LEAST_LEAD_PER_ROW * unaccounted * (contest.runner_up > CONVINCING)
    needed = jnp.maximum(per_row * freedom(problem, fit.size), _LEAST_LEAD)
    leads = contest.winner - contest.runner_up >= needed
    for rival, gain in zip(filter(None, (final.looser, other)), _RIVALS_GAINS, strict=False):
        leads &= misfit_of(problem, fit) <= gain * misfit_of(problem, rival)
    return leads & (relative_error(final.looser.x, fit.x) <= _LOOSER_MOVE)


def _beats_chance(
    problem: ScaledProblem, final: Fitted, weakest: Array, shows_noise: Array
) -> Array:
    """With few rows it must do so by more, since missed entries then look like noise.

    That doubt fades if x has all its k entries, and even the `weakest` has a large χ².
    """
    fit, evidence = final.fit, evidence_of(problem, final.fit, misfit_of(problem, final.fit))
    scarcity = ~shows_noise * jnp.maximum(1 - ampleness(problem, fit.size), 0)
    is_complete = problem.k_is_given & (fit.size == problem.k)
    room = jnp.where(is_complete, jnp.minimum(_DOUBTFUL_ENTRY / weakest, 1), 1)
    return evidence + final.additive_odds > CONVINCING + _SCARCITY_EVIDENCE * scarcity * room


def examine(whole: ScaledProblem, final: Fitted, other: Fit | None) -> Array:
    """The relative standard error below which an inexact fit is a success; 0 if it is none.

    `other` is another search's fit, where the method's own may be a local minimum.
    """
    fit, problem = final.fit, on_inliers(whole, final.inliers)
    predicted, misfit, spare = (
        fit.predicted(problem),
        misfit_of(problem, fit),
        freedom(problem, fit.size),
    )
    deviance = likelihood(problem, jnp.int32(STATED)).deviance(predicted).sum()
    is_sound = ~problem.noise_is_given | _is_within(deviance, spare, stated_deviation(problem) ** 2)

    # Negative intensities show how much of the residual is additive noise.
    is_known = problem.noise_is_given | _is_counting_noise(problem, fit)
    energy = problem.used @ abs2(predicted - problem.intensities)
    unaccounted = ~is_known * jnp.maximum(1 - divide(problem.noise_norm**2, energy), 0)
    is_sound &= _stands_out(problem, final, other, unaccounted)

    weights = row_weights(problem, fit)
    strengths = jnp.where(
        fit.x != 0, abs2(fit.x) * entry_information(problem, fit.z, weights), jnp.inf
    )
    weakest = strengths.min() * divide(
        spare, abs2(weights * (predicted - problem.intensities)).sum()
    )
    distinct = with_fields(problem, m=jnp.minimum(whole.m, problem.m))
    is_sound &= _beats_chance(distinct, final, weakest, is_known | noise_shows(problem, misfit))
    is_sound &= ~has_harmful_response(problem, fit, weights, final.contest.witness.unit(problem))

    # Of two modes that are nearly alike, x is a blend that may be neither.
    share = structured_share(problem, fit, weights)
    is_sound &= (share < _SECOND_MODE_SHARE) | (misfit < SLIGHT_MISFIT)
    # Noise averages out over the rows, and a wrong model does not.
    spread = sqrt(share * divide(spare, problem.m - spare))
    return is_sound * jnp.minimum(_LARGEST_ERROR - unaccounted * misfit**2, _HARMFUL_MOVE / spread)
