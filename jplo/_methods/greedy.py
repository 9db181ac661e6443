"""A spectral start and a greedy pursuit: a few products with A*, which solve an easy problem.

Each turn fits the amplitudes on some columns of A, by conjugate gradients, and then lets one
product with A* choose the next columns, as hard thresholding pursuit does. Only the columns that
stand out from the misfit are chosen, so k need not be known.
"""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._fitting.amplitude_flow import fit_amplitudes, phases
from jplo._fitting.evidence import Contest, ampleness, evidence_of, is_exact
from jplo._fitting.pursuit import Fit, is_rounding, without_rounding
from jplo._fitting.support import Support, capacity_of, spare_columns
from jplo._fitting.witness import Witness
from jplo._foundations.control import unless
from jplo._foundations.hashing import uniform
from jplo._foundations.linalg import power_iteration
from jplo._foundations.numerics import abs2, divide, norm, top_indices
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.proximal import keep_first
from jplo._foundations.pytree import cast_floats, pytree, static
from jplo._methods.policy import Policy
from jplo._methods.protocol import Estimate
from jplo._operators.structure import column_power, is_matrix

_POWER_STEPS = 4
_SHIFT = 0.3
"""Of the weights, so that no negative eigenvalue leads."""
_MOMENTUM = 0.5
"""As in Chebyshev's iteration, it damps both ends of the spectrum's bulk."""
_SHARPEST = 16.0
"""Times the mean power. Beyond it no entry is favoured further, lest one take all."""
_SETTLED_OVERLAP = 0.98
_MOST_SHARPENING_STEPS = 30
_LEAST_COLUMNS = 8
_STEP_LENGTH = 2.0
_LEAST_STEP_GAIN = 0.1
_LEAST_TURN_GAIN = 0.02
_PATIENCE = 2
"""Turns that gain less. More rescue a few problems that a search would solve anyway."""
_SETTLED_BELOW = 0.05
"""The mean squared misfit below which one such turn is enough."""

# An inexact fit is kept only where a search could hardly do better.
_EVIDENCE_PER_ROW = 0.6, 0.9
"""About what 15 dB give; and more if no noise shows, as an x that fits one mask of two has 0.7."""
_SLACK = 2.0
"""By what factor the residual may exceed the noise, if stated or shown by negative b."""
_AMPLE = 2.0
"""With so many rows for a given k, entries that were missed cannot pass for noise."""
_COHERENCE = 2.0
"""Times chance. A column that overlaps A x more might stand in for one of the fit's."""
_REAL_SHARE = 0.9


class _Turn(NamedTuple):
    x: Array
    z: Array
    scores: Array
    width: Array
    """How many of the best scores the next turn takes."""
    loss: Array
    steps: Array
    stale: Array
    goes_on: Array


def _spectral_weights(problem: ScaledProblem) -> Array:
    """They rise with the intensity, and then level off."""
    b = jnp.maximum(problem.intensities, 0)
    return (b - 1) / (b + 1.5)


def _spectral_start(support: Support, v: Array) -> Array:
    """The leading eigenvector of Σ w_j·a_j a_j*, on a few columns."""
    weights, steps = _spectral_weights(support.problem) + _SHIFT, _POWER_STEPS
    return power_iteration(lambda v, _: support.adjoint(weights * support.apply(v)), v, steps)[0]


def _sharpened_start(problem: ScaledProblem) -> Array:
    """The same on all columns, where each power step also favours the large entries.

    An operator's columns, such as those of coded diffraction, may all be equally bright.
    """
    operator, weights = problem.operator, _spectral_weights(problem)
    weights -= (problem.used * weights).sum() / problem.used.sum(dtype=weights.dtype)

    def times(last: Array, before: Array) -> Array:
        v = problem.to_field(operator.adjoint(weights * operator.apply(last)))
        v = v * divide(1, norm(v)) - _MOMENTUM * before
        return v * jnp.minimum(divide(abs2(v), abs2(v).mean()), _SHARPEST) ** 0.25

    v = problem.to_field(uniform(0, 0, (problem.d,)))
    return power_iteration(times, v, _MOST_SHARPENING_STEPS, _SETTLED_OVERLAP)[0]


def first_guess(problem: ScaledProblem, brightness: Array | None) -> tuple[Array, Array | None]:
    """A score up to 1 for each column's being in the support, and a start if that came with it.

    `brightness` is Σ_j b_j·|A_jl|² for each column, in any unit, if that is known already.
    """
    start = problem.start
    if start is None and not is_matrix(problem.operator):
        start = _sharpened_start(problem)
    if start is not None:
        brightness = abs2(start)
    elif brightness is None:
        brightness = column_power(problem.operator, jnp.maximum(problem.intensities, 0))
    return brightness * divide(1, brightness.max()), start


def _chance(problem: ScaledProblem) -> Array:
    """The best score that unrelated columns reach, for a vector of mean power 1."""
    tail = 1 if problem.is_complex else 2
    return tail * math.log(problem.d) * _STEP_LENGTH**2 / problem.m


def _leaves_only_noise(problem: ScaledProblem, fit: Fit, evidence: Array) -> Array:
    """Whether the noise explains the residual, or there are too many rows for anything else to."""
    is_explained = norm(abs2(fit.z) - problem.intensities) < _SLACK * problem.noise_norm
    # Under heavy tails a few rows hold all the light. Gaussian ones have a share of 1 or more.
    lit = 3 * problem.intensities.sum() ** 2 / (problem.m * abs2(problem.intensities).sum())
    is_ample = problem.k_is_given & (jnp.minimum(lit, 1) * ampleness(problem, problem.k) >= _AMPLE)
    has_room = problem.k_is_given | (fit.size < problem.k)
    needed = jnp.where(is_explained, *_EVIDENCE_PER_ROW) * problem.m
    return has_room & (evidence > needed) & (is_explained | is_ample & ~problem.noise_is_given)


def _needs_no_search(problem: ScaledProblem, fit: Fit, kept: Array, scores: Array) -> Array:
    """Whether the fit is exact, or so close that no search could do better; and all but `kept`."""
    misfit = norm(jnp.abs(fit.z) - problem.amplitudes) / jnp.sqrt(problem.m)
    evidence = evidence_of(problem, fit, misfit)
    is_close = _leaves_only_noise(problem, fit, evidence)
    is_allowed = is_exact(problem, norm(fit.x) - norm(problem.allowed(kept)) - misfit)
    is_close &= ((fit.x != 0) | (scores < _COHERENCE**2 * _chance(problem))).all()
    if problem.is_complex:  # With a real A the fields stay real, where a complex x has a saddle.
        is_close &= jnp.abs(fit.z @ fit.z) <= _REAL_SHARE * norm(fit.z) ** 2
    return is_allowed & (is_exact(problem, misfit) & (evidence > 0) | is_close)


@pytree
class Greedy:
    """The first of `auto`'s searches, for a problem whose k is bounded by `max_k`."""

    max_k: int = static()
    witness: Witness = Witness()
    """It has no evidence of its own, but under a trace must report as the next search does."""

    policy: ClassVar[Policy] = Policy(restarts=True)

    def init(self, problem: ScaledProblem, key: Array) -> _Turn:
        scores, x = first_guess(problem, problem.measured.brightness)
        x = problem.to_field(jnp.arange(problem.d) == top_indices(scores, 1)) if x is None else x
        z = jnp.zeros(len(problem.used), jnp.result_type(problem.operator.dtype, x))
        zero, one = jnp.int32(0), jnp.ones_like(problem.m)
        return _Turn(x, z, scores, problem.k, one, zero, zero, jnp.array(True))

    def step(self, problem: ScaledProblem, old: _Turn) -> _Turn:
        capacity = capacity_of(problem)
        active = jnp.arange(capacity) < jnp.minimum(old.width, problem.k + spare_columns(problem.k))
        support = Support.of(problem, top_indices(old.scores, capacity), active)
        v = support.part_of(old.x)
        if problem.start is None and is_matrix(problem.operator):
            v = unless(old.steps > 0, v, lambda: _spectral_start(support, v))
        v, z, _, _, loss, steps, _ = fit_amplitudes(
            support.apply, support.adjoint, problem.amplitudes, v, _LEAST_STEP_GAIN
        )
        x = support.whole(v)
        stale = jnp.where(loss < (1 - _LEAST_TURN_GAIN) * old.loss, 0, old.stale + 1)
        patience = jnp.where(loss < _SETTLED_BELOW, 1, _PATIENCE)
        goes_on = ~is_rounding(loss) & (stale < patience)

        def next_scores() -> Array:
            # After the last turn of an inexact fit, the same product shows the overlaps with A x.
            slope = problem.operator.adjoint(z - goes_on * problem.amplitudes * phases(z))
            return abs2(x - _STEP_LENGTH / problem.m * problem.to_field(slope))

        scores = unless(is_rounding(loss), old.scores, next_scores)
        width = (scores > _chance(problem) * loss).sum(dtype=jnp.int32)
        return _Turn(
            *(x, z, scores, jnp.maximum(width, _LEAST_COLUMNS), jnp.minimum(loss, old.loss)),
            *(old.steps + steps, stale, goes_on),
        )

    def done(self, problem: ScaledProblem, state: _Turn) -> Array:
        return ~state.goes_on

    def result(self, problem: ScaledProblem, state: _Turn) -> Estimate:
        fit = Fit(without_rounding(state.x), jnp.zeros_like(problem.m), state.z)
        x = keep_first(fit.x, top_indices(abs2(fit.x), problem.max_k), problem.k)
        is_settled = _needs_no_search(problem, fit, x, state.scores)
        contest = Contest(
            *Contest.unopposed(problem.m.dtype)[:2],
            cast_floats(self.witness, jnp.float32),
            is_settled,
        )
        return Estimate(x, state.steps, contest)
