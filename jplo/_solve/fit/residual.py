"""Whether an inexact fit deserves trust: it has no rival, and what it leaves is harmless noise."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._fitting.consensus import amplitude_error
from jplo._fitting.evidence import (
    CONVINCING,
    Contest,
    ampleness,
    evidence_of,
    misfit_of,
    noise_shows,
)
from jplo._fitting.pursuit import Fit, freedom
from jplo._foundations.metrics import relative_error
from jplo._foundations.numerics import abs2, divide, rounding_level, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._solve.fit.final_fit import FinalFit
from jplo._solve.fit.likelihood import STATED, likelihood, on_inliers, stated_deviation
from jplo._solve.fit.response import has_harmful_response
from jplo._solve.fit.whiteness import structured_shares
from jplo._solve.inputs.data import Data
from jplo._solve.judge.report import Precision
from jplo._solve.prepare.rescale import Rescaled


class _Tuning(NamedTuple):
    """Stricter values refuse more right answers along with the wrong ones."""

    stated_slack: float = 1.25
    stated_deviations: float = 5.0
    """By what factor, and how many of its own deviations, χ² may exceed a known noise's."""
    scarcity_evidence: float = 70.0
    """The further evidence that a fit needs as m falls from ample to nothing."""
    doubtful_entry: float = 60.0
    """The χ² up to which an entry may stand in for missed ones. The doubt fades beyond it."""
    least_spread: float = 1e-4
    """Next to nothing: an inexact fit must explain how b varies, not just its mean."""
    least_evidence: float = 6.0
    """However plainly the residual is additive noise."""
    negative_excess: float = 3.0
    """How much larger than the others the squared residuals of negative intensities may be."""
    least_lead: float = 3.0
    least_lead_per_row: float = 0.5
    """Over a rival that is convincing itself. It is the log of the ratio of their misfits."""
    relaxed_gain: float = 10.0
    relaxed_move: float = 0.25
    """A looser k that gains or moves more than these shows that k was too small."""
    other_search_gain: float = 3.0
    largest_error: float = 0.2
    """The relative error of x to expect, from noise and from light that x may lack."""
    harmful_move: float = 0.12
    dominant_share: float = 0.15
    dominant_move: float = 0.05
    """How far structure may move x. Measured data always show some, but it is a minor share."""
    second_mode_share: float = 0.6
    second_mode_misfit: float = 2e-3
    """A residual above this size is refused if that share of it is another signal's light."""


_TUNING = _Tuning()


class ResidualTests(NamedTuple):
    """What is known of a fit's residual before the standard errors are."""

    is_unrivalled: Array
    """Whether the fit beats chance and every rival, within any stated noise."""
    surplus: Array
    """Its evidence beyond what is convincing."""
    scarcity: Array
    """From 0 to 1: with few rows, missed entries look like noise that grows with the intensity."""
    unaccounted: Array
    """The share of the residual beyond the noise that is stated, or is plain from b itself."""
    structured_shares: Array
    """Those that look like other signals' light, and like a change of gain."""
    has_harmful_response: Array
    smooth_error: Array
    """The relative error of the amplitudes that neighbouring rows share."""

    @classmethod
    def unexamined(cls, dtype: jnp.dtype) -> "ResidualTests":
        """Of an exact fit."""
        zero = jnp.zeros((), dtype)
        return cls(jnp.array(False), zero, zero, zero, jnp.zeros(2, dtype), jnp.array(False), zero)


def _is_within(deviance: Array, spare: Array, variance: Array) -> Array:
    slack = _TUNING.stated_slack + _TUNING.stated_deviations * jnp.sqrt(2 / spare)
    return deviance <= spare * slack * variance


def _is_counting_noise(data: Data, rescaled: Rescaled, problem: ScaledProblem, fit: Fit) -> Array:
    """Whether b holds multiples of one count, whose shot noise would leave this much."""
    b = problem.used * data.measurements
    tolerance, gaps = rounding_level(b.dtype) * b.max(), jnp.diff(jnp.sort(jnp.append(b, 0)))
    least_gap = jnp.where(gaps > tolerance, gaps, b.max()).min()
    counts = jnp.append(least_gap / jnp.arange(1, 5, dtype=b.dtype), 1)
    multiples = divide(b, counts[:, None])
    is_whole = (jnp.abs(multiples - jnp.round(multiples)) < 0.01).all(1)
    count = (is_whole * counts).max() / rescaled.unit
    errors = sqrt(fit.predicted(problem)) - problem.amplitudes
    deviance = 4 * (problem.used * divide(errors**2, rescaled.gains)).sum()
    return _is_within(deviance, freedom(problem, fit.size), count) & (not data.is_amplitude)


def _share_shown_by_negatives(problem: ScaledProblem, fit: Fit) -> Array:
    """How much of the residual is additive noise, going by the negative intensities."""
    squares = abs2(fit.predicted(problem) - problem.intensities)
    is_negative = problem.intensities < 0
    energy = (problem.used * squares).sum()
    # Noise takes dim rows below zero. Negative values in bright rows have another cause.
    usual = _TUNING.negative_excess * energy * divide(is_negative.sum(), problem.m)
    credit = jnp.minimum(divide(usual, (is_negative * squares).sum()), 1)
    return credit * jnp.minimum(divide(problem.noise_norm**2, energy), 1)


def _is_contested(problem: ScaledProblem, fit: Fit, contest: Contest, unaccounted: Array) -> Array:
    """Whether a distant x fits nearly as well. Under a wrong model there are many."""
    per_row = _TUNING.least_lead_per_row * unaccounted * (contest.runner_up > CONVINCING)
    needed = jnp.maximum(per_row * freedom(problem, fit.size), _TUNING.least_lead)
    return contest.winner - contest.runner_up < needed


def _is_outdone(problem: ScaledProblem, final: FinalFit, other: Array | None) -> Array:
    """Whether a looser k, or another search, does far better."""
    fit = final.fitted.fit
    misfit = misfit_of(problem, fit)
    found = misfit_of(problem, final.relaxed) < misfit / _TUNING.relaxed_gain
    found |= relative_error(final.relaxed.x, fit.x) > _TUNING.relaxed_move
    found &= ~problem.noise_is_given  # Its level is a sharper test.
    if other is None:
        return found
    return found | (misfit_of(problem, Fit.at(problem, other)) < misfit / _TUNING.other_search_gain)


def examine(
    data: Data, rescaled: Rescaled, final: FinalFit, contest: Contest, other: Array | None
) -> ResidualTests:
    """`other` is another search's x, where the method's own may be a local minimum."""
    fit, inliers = final.fitted.fit, final.fitted.inliers
    problem = on_inliers(rescaled, inliers)
    stated = likelihood(data, rescaled, jnp.int32(STATED), inliers)
    deviance, spare = stated.deviance(fit.predicted(problem)).sum(), freedom(problem, fit.size)
    is_as_stated = _is_within(deviance, spare, stated_deviation(data, rescaled) ** 2)
    is_known = problem.noise_is_given | _is_counting_noise(data, rescaled, problem, fit)
    unaccounted = ~is_known * (1 - _share_shown_by_negatives(problem, fit))
    has_rival = _is_contested(problem, fit, contest, unaccounted) | _is_outdone(
        problem, final, other
    )

    distinct = dataclasses.replace(problem, m=jnp.minimum(rescaled.problem.m, problem.m))
    scarcity = jnp.maximum(1 - ampleness(distinct, fit.size), 0)
    scarcity *= ~(is_known | noise_shows(problem, misfit_of(problem, fit)))
    evidence = evidence_of(distinct, fit, misfit_of(distinct, fit), _TUNING.least_spread)
    is_unrivalled = (evidence > _TUNING.least_evidence) & ~has_rival
    return ResidualTests(
        is_unrivalled=is_unrivalled & (is_as_stated | ~problem.noise_is_given),
        surplus=evidence + final.additive_odds - CONVINCING,
        scarcity=scarcity,
        unaccounted=unaccounted,
        structured_shares=structured_shares(problem, fit),
        has_harmful_response=has_harmful_response(problem, fit, final.fitted.unit(problem)),
        smooth_error=amplitude_error(sqrt(fit.predicted(problem)), problem.amplitudes, inliers, 1),
    )


def is_harmless(
    problem: ScaledProblem, fit: Fit, tests: ResidualTests, precision: Precision
) -> Array:
    """Whether the fit can be trusted, now that its standard errors are known."""
    is_complete = problem.k_is_given & (fit.size == problem.k)
    room = jnp.where(is_complete, jnp.minimum(_TUNING.doubtful_entry * precision.shakiest**2, 1), 1)
    is_convincing = tests.surplus > _TUNING.scarcity_evidence * tests.scarcity * room

    deviation, misfit = precision.relative_deviation, misfit_of(problem, fit)
    is_pinned = deviation + tests.unaccounted * misfit**2 < _TUNING.largest_error
    # Noise averages out over the rows, and a wrong model does not.
    share, spare = tests.structured_shares.max(), freedom(problem, fit.size)
    move = deviation * sqrt(share * divide(spare, problem.m - spare))
    allowed = jnp.where(share > _TUNING.dominant_share, _TUNING.dominant_move, _TUNING.harmful_move)
    # Of two modes that are nearly alike, x is a blend that may be neither.
    has_second_mode = tests.structured_shares[0] > _TUNING.second_mode_share
    has_second_mode &= misfit > _TUNING.second_mode_misfit
    is_noise = (move < allowed) & ~tests.has_harmful_response & ~has_second_mode
    return tests.is_unrivalled & is_convincing & is_pinned & is_noise
