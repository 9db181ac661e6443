"""Whether an inexact fit deserves trust: it has no rival, and what it leaves is harmless noise."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._fitting.evidence import (
    CONVINCING,
    Contest,
    ampleness,
    evidence_of,
    misfit_of,
    noise_shows,
)
from jplo._fitting.pursuit import Fit, freedom, pursue
from jplo._fitting.support import spare_columns
from jplo._foundations.control import unless
from jplo._foundations.metrics import relative_error
from jplo._foundations.numerics import abs2, divide, rounding_level, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import with_fields
from jplo._solve.fit.final_fit import Fitted, schedule_of
from jplo._solve.fit.likelihood import STATED, likelihood, on_inliers, stated_deviation
from jplo._solve.judge.report import Precision
from jplo._solve.judge.response import has_harmful_response
from jplo._solve.judge.whiteness import structured_shares

# Stricter values refuse more right answers along with the wrong ones.
_STATED_SLACK = 1.25
_STATED_DEVIATIONS = 5.0
"""By what factor, and how many of its own deviations, χ² may exceed a known noise's."""
_SCARCITY_EVIDENCE = 70.0
"""The further evidence that a fit needs as m falls from ample to nothing."""
_DOUBTFUL_ENTRY = 60.0
"""The χ² up to which an entry may stand in for missed ones. The doubt fades beyond it."""
_LEAST_SPREAD = 1e-4
"""Next to nothing: an inexact fit must explain how b varies, not just its mean."""
_LEAST_EVIDENCE = 6.0
"""However plainly the residual is additive noise."""
_NEGATIVE_EXCESS = 3.0
"""How much larger than the others the squared residuals of negative intensities may be."""
_LEAST_LEAD = 3.0
_LEAST_LEAD_PER_ROW = 0.5
"""Over a rival that is convincing itself. It is the log of the ratio of their misfits."""
_RELAXED_GAIN = 10.0
_RELAXED_MOVE = 0.25
"""A looser k that gains or moves more than these shows that k was too small."""
_OTHER_SEARCH_GAIN = 3.0
_LARGEST_ERROR = 0.2
"""The relative error of x to expect, from noise and from light that x may lack."""
_HARMFUL_MOVE = 0.12
_DOMINANT_SHARE = 0.15
_DOMINANT_MOVE = 0.05
"""How far structure may move x. Measured data always show some, but it is a minor share."""
_SECOND_MODE_SHARE = 0.6
_SECOND_MODE_MISFIT = 2e-3
"""A residual above this size is refused if that share of it is another signal's light."""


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

    @classmethod
    def unexamined(cls, dtype: jnp.dtype) -> "ResidualTests":
        """Of an exact fit."""
        no, zero = cast(Any, (np.False_, np.zeros((), dtype)))
        return cls(no, zero, zero, zero, zero + np.zeros(2, dtype), no)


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


def _share_shown_by_negatives(problem: ScaledProblem, fit: Fit) -> Array:
    """How much of the residual is additive noise, going by the negative intensities."""
    squares = abs2(fit.predicted(problem) - problem.intensities)
    is_negative = problem.intensities < 0
    energy = (problem.used * squares).sum()
    # Noise takes dim rows below zero. Negative values in bright rows have another cause.
    usual = _NEGATIVE_EXCESS * energy * divide(is_negative.sum(), problem.m)
    credit = jnp.minimum(divide(usual, (is_negative * squares).sum()), 1)
    return credit * jnp.minimum(divide(problem.noise_norm**2, energy), 1)


def _is_contested(problem: ScaledProblem, fit: Fit, contest: Contest, unaccounted: Array) -> Array:
    """Whether a distant x fits nearly as well. Under a wrong model there are many."""
    per_row = _LEAST_LEAD_PER_ROW * unaccounted * (contest.runner_up > CONVINCING)
    needed = jnp.maximum(per_row * freedom(problem, fit.size), _LEAST_LEAD)
    return contest.winner - contest.runner_up < needed


def _is_outdone(problem: ScaledProblem, final: Fitted, other: Array | None) -> Array:
    """Whether a looser k, or another search, does far better."""
    fit, misfit = final.fit, misfit_of(problem, final.fit)

    def gains_by_looser_k() -> Array:
        schedule = schedule_of(problem, misfit, is_last=False, prunes=True)
        schedule = final.contest.witness.schedule(schedule, fit, jnp.array(False))
        schedule = schedule._replace(k=problem.k + spare_columns(problem.k))
        relaxed = pursue(problem, likelihood(problem, final.model), fit, schedule, careful=True)
        gains = misfit_of(problem, relaxed) < misfit / _RELAXED_GAIN
        return gains | (relative_error(relaxed.x, fit.x) > _RELAXED_MOVE)

    # The level of stated noise is a sharper test.
    has_room = (fit.size < problem.k) | (problem.k == problem.d) | problem.noise_is_given
    found = unless(has_room, jnp.array(False), gains_by_looser_k)
    if other is None:
        return found
    return found | (misfit_of(problem, Fit.at(problem, other)) < misfit / _OTHER_SEARCH_GAIN)


def examine(whole: ScaledProblem, final: Fitted, other: Array | None) -> ResidualTests:
    """`other` is another search's x, where the method's own may be a local minimum."""
    fit, contest, problem = final.fit, final.contest, on_inliers(whole, final.inliers)
    stated = likelihood(problem, jnp.int32(STATED))
    deviance, spare = stated.deviance(fit.predicted(problem)).sum(), freedom(problem, fit.size)
    is_as_stated = _is_within(deviance, spare, stated_deviation(problem) ** 2)
    is_known = problem.noise_is_given | _is_counting_noise(problem, fit)
    unaccounted = ~is_known * (1 - _share_shown_by_negatives(problem, fit))
    has_rival = _is_contested(problem, fit, contest, unaccounted) | _is_outdone(
        problem, final, other
    )

    distinct = with_fields(problem, m=jnp.minimum(whole.m, problem.m))
    scarcity = jnp.maximum(1 - ampleness(distinct, fit.size), 0)
    scarcity *= ~(is_known | noise_shows(problem, misfit_of(problem, fit)))
    evidence = evidence_of(distinct, fit, misfit_of(distinct, fit), _LEAST_SPREAD)
    is_unrivalled = (evidence > _LEAST_EVIDENCE) & ~has_rival
    return ResidualTests(
        is_unrivalled=is_unrivalled & (is_as_stated | ~problem.noise_is_given),
        surplus=evidence + final.additive_odds - CONVINCING,
        scarcity=scarcity,
        unaccounted=unaccounted,
        structured_shares=structured_shares(problem, fit),
        has_harmful_response=has_harmful_response(problem, fit, contest.witness.unit(problem)),
    )


def is_harmless(
    problem: ScaledProblem, fit: Fit, tests: ResidualTests, precision: Precision
) -> Array:
    """Whether the fit can be trusted, now that its standard errors are known."""
    is_complete = problem.k_is_given & (fit.size == problem.k)
    room = jnp.where(is_complete, jnp.minimum(_DOUBTFUL_ENTRY * precision.shakiest**2, 1), 1)
    is_convincing = tests.surplus > _SCARCITY_EVIDENCE * tests.scarcity * room

    deviation, misfit = precision.relative_deviation, misfit_of(problem, fit)
    is_pinned = deviation + tests.unaccounted * misfit**2 < _LARGEST_ERROR
    # Noise averages out over the rows, and a wrong model does not.
    share, spare = tests.structured_shares.max(), freedom(problem, fit.size)
    move = deviation * sqrt(share * divide(spare, problem.m - spare))
    allowed = jnp.where(share > _DOMINANT_SHARE, _DOMINANT_MOVE, _HARMFUL_MOVE)
    # Of two modes that are nearly alike, x is a blend that may be neither.
    has_second_mode = tests.structured_shares[0] > _SECOND_MODE_SHARE
    has_second_mode &= misfit > _SECOND_MODE_MISFIT
    is_noise = (move < allowed) & ~tests.has_harmful_response & ~has_second_mode
    return tests.is_unrivalled & is_convincing & is_pinned & is_noise
