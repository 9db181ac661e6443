"""A spectral start and a greedy pursuit: a few products with A*, which solve an easy problem.

Each turn fits the amplitudes on some columns of A, by conjugate gradients, and then lets one
product with A* choose the next columns, as hard thresholding pursuit does. Only the columns that
stand out from the misfit are chosen, so k need not be known.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._fitting.evidence import Contest, ampleness, evidence_of, exact_misfit
from jplo._fitting.pursuit import Fit
from jplo._fitting.support import capacity_of, spare_columns
from jplo._foundations.control import cond, fori_loop, while_loop
from jplo._foundations.hashing import uniform
from jplo._foundations.numerics import abs2, divide, norm, rounding_level, top_indices
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.proximal import keep_first
from jplo._methods.columns import Columns
from jplo._methods.protocol import Estimate
from jplo._operators.base import Operator
from jplo._operators.structure import column_power, is_matrix


class _Tuning(NamedTuple):
    first_columns: float = 0.4
    """Times √m. The start sees only large entries, so further columns only add noise to it."""
    power_steps: int = 4
    shift: float = 0.3
    """Of the weights, so that no negative eigenvalue leads."""
    sharpest: float = 16.0
    """Times the mean power. Beyond it no entry is favoured further, lest one take all."""
    momentum: float = 0.5
    """As in Chebyshev's iteration, it damps both ends of the spectrum's bulk."""
    settled_overlap: float = 0.98
    most_sharpening_steps: int = 30
    least_columns: int = 8
    step_length: float = 2.0
    significance: float = 0.8
    """Of the score that the best of d columns reaches by chance. Lower admits more false ones."""
    most_steps: int = 60
    least_step_gain: float = 0.1
    most_turns: int = 24
    least_turn_gain: float = 0.02
    patience: int = 2
    """Turns that gain less. More rescue a few problems that a search would solve anyway."""
    settled_below: float = 0.05
    """The mean squared misfit below which one such turn is enough."""

    # An inexact fit is kept only where a search could hardly do better.
    evidence_per_row: float = 0.6
    """About what 15 dB give. Local minima have a fraction of it."""
    stated_slack: float = 1.25
    guessed_slack: float = 2.0
    """By what factor the residual may exceed the noise, if stated or shown by negative b."""
    ample: float = 2.0
    """With so many rows for a given k, entries that were missed cannot pass for noise."""
    coherence: float = 2.0
    """Times chance. A column that overlaps A x more might stand in for one of the fit's."""
    real_share: float = 0.9


_TUNING = _Tuning()


class Tried(NamedTuple):
    """The end of a first try."""

    estimate: Estimate
    suffices: Array
    """Whether no search is needed."""

    @classmethod
    def never(cls, problem: ScaledProblem) -> "Tried":
        """Of a try that was not made."""
        x, contest = jnp.zeros(problem.d, problem.dtype), Contest.unopposed(problem.m.dtype)
        return cls(Estimate(x, jnp.int32(0), contest), jnp.array(False))


class _Step(NamedTuple):
    v: Array
    z: Array
    slope: Array
    direction: Array
    loss: Array
    steps: Array
    goes_on: Array


class Turn(NamedTuple):
    """The pursuit's state."""

    fit: Fit
    scores: Array
    width: Array
    """How many of the best scores the next turn takes."""
    loss: Array
    steps: Array
    turns: Array
    stale: Array
    goes_on: Array


def _unit(v: Array) -> Array:
    return v * divide(1, norm(v))


def _phases(z: Array) -> Array:
    return z * divide(1, jnp.sqrt(abs2(z))) if jnp.iscomplexobj(z) else jnp.sign(z)


def _spectral_weights(problem: ScaledProblem) -> Array:
    """They rise with the intensity, and then level off."""
    b = jnp.maximum(problem.intensities, 0)
    return (b - 1) / (b + 1.5)


def _spectral_start(problem: ScaledProblem, operator: Operator, v: Array) -> Array:
    """The leading eigenvector of Σ w_j·a_j a_j*, on a few columns."""
    weights = _spectral_weights(problem) + _TUNING.shift

    def iterate(_: Array, v: Array) -> Array:
        return _unit(problem.to_field(operator.adjoint(weights * operator.apply(v))))

    return fori_loop(_TUNING.power_steps, iterate, v)


def _sharpened_start(problem: ScaledProblem) -> Array:
    """The same on all columns, where each power step also favours the large entries.

    An operator's columns, such as those of coded diffraction, may all be equally bright.
    """
    by, operator, weights = _TUNING, problem.operator, _spectral_weights(problem)
    weights -= (problem.used * weights).sum() / problem.used.sum(dtype=weights.dtype)

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        last, before, count = state
        v = _unit(problem.to_field(operator.adjoint(weights * operator.apply(last))))
        v -= by.momentum * before
        v *= jnp.minimum(divide(abs2(v), abs2(v).mean()), by.sharpest) ** 0.25
        return _unit(v), last, count + 1

    def goes_on(state: tuple[Array, ...]) -> Array:
        has_settled = jnp.abs(jnp.vdot(*state[:2])) > by.settled_overlap
        return ~has_settled & (state[2] < by.most_sharpening_steps)

    v = _unit(problem.to_field(uniform(jnp.uint32(0), jnp.int32(0), (problem.d,))))
    start: tuple[Array, ...] = v, jnp.zeros_like(v), jnp.int32(0)
    return while_loop(goes_on, iterate, start)[0]


def _descend(problem: ScaledProblem, operator: Operator, v: Array) -> _Step:
    """Polak and Ribière's conjugate gradients on ‖|A v| − √b‖², with Gauss–Newton step lengths."""
    amplitudes, floor = problem.amplitudes, (rounding_level(v.dtype) / 16) ** 2

    def step(old: _Step) -> _Step:
        phases = _phases(old.z)
        slope = problem.to_field(operator.adjoint(old.z - amplitudes * phases))
        memory = divide(jnp.vdot(slope, slope - old.slope).real, abs2(old.slope).sum())
        direction = jnp.maximum(memory, 0) * old.direction - slope
        change = operator.apply(direction)
        length = divide(-jnp.vdot(slope, direction).real, abs2((phases.conj() * change).real).sum())
        z = old.z + length * change
        loss, count = abs2(jnp.sqrt(abs2(z)) - amplitudes).sum() / problem.m, old.steps + 1
        gains = loss < (1 - _TUNING.least_step_gain) * old.loss
        goes_on = gains & (loss > floor) & (count < _TUNING.most_steps)
        return _Step(old.v + length * direction, z, slope, direction, loss, count, goes_on)

    zero, unknown = jnp.zeros_like(v), jnp.full_like(problem.m, jnp.finfo(v.dtype).max)
    start = _Step(v, operator.apply(v), zero, zero, unknown, jnp.int32(0), jnp.array(True))
    return while_loop(lambda state: state.goes_on, step, start)


class TryingPursuit(NamedTuple):
    """The try as a method. It begins on the best `scores`: from `start`, or a spectral one."""

    scores: Array
    start: Array | None

    def init(self, problem: ScaledProblem, key: Array | None = None) -> Turn:
        width = _TUNING.first_columns * jnp.sqrt(problem.m)
        width = jnp.minimum(width, problem.k).astype(jnp.int32)
        x = problem.to_field(jnp.arange(problem.d) == top_indices(self.scores, 1))
        if self.start is not None:
            x, width = self.start, problem.k
        z = jnp.zeros(len(problem.used), jnp.result_type(problem.operator.dtype, x))
        fit, zero, one = (
            Fit(x, jnp.zeros_like(problem.m), z),
            jnp.int32(0),
            jnp.ones_like(problem.m),
        )
        return Turn(fit, self.scores, width, one, zero, zero, zero, jnp.array(True))

    def step(self, problem: ScaledProblem, old: Turn) -> Turn:
        by, capacity = _TUNING, capacity_of(problem)
        active = jnp.arange(capacity) < jnp.minimum(old.width, problem.k + spare_columns(problem.k))
        columns = Columns.of(problem, top_indices(old.scores, capacity), active)
        v = columns.part_of(old.fit.x)
        if self.start is None:
            v = cond(
                old.turns == 0, lambda: _spectral_start(problem, columns.operator, v), lambda: v
            )
        v, z, _, _, loss, steps, _ = _descend(problem, columns.operator, v)
        x = columns.whole(v, problem.d)
        stale = jnp.where(loss < (1 - by.least_turn_gain) * old.loss, 0, old.stale + 1)
        patience = jnp.where(loss < by.settled_below, 1, by.patience)
        is_inexact = loss > rounding_level(problem.dtype) ** 2
        goes_on = is_inexact & (stale < patience) & (old.turns < by.most_turns)

        def next_scores() -> Array:
            # After the last turn of an inexact fit, the same product shows the overlaps with A x.
            slope = problem.operator.adjoint(z - goes_on * problem.amplitudes * _phases(z))
            return abs2(x - by.step_length / problem.m * problem.to_field(slope))

        scores = cond(is_inexact, next_scores, lambda: old.scores)
        width = (scores > by.significance * _chance(problem) * loss).sum(dtype=jnp.int32)
        return Turn(
            *(Fit(x, old.fit.background, z), scores, jnp.maximum(width, by.least_columns)),
            *(jnp.minimum(loss, old.loss), old.steps + steps, old.turns + 1, stale, goes_on),
        )

    def done(self, problem: ScaledProblem, state: Turn) -> Array:
        return ~state.goes_on

    def result(self, problem: ScaledProblem, state: Turn) -> Estimate:
        return Estimate(state.fit.x, state.steps)


def _leaves_only_noise(problem: ScaledProblem, fit: Fit) -> Array:
    """Whether the noise explains the residual, or there are too many rows for anything else to."""
    by = _TUNING
    slack = jnp.where(problem.noise_is_given, by.stated_slack, by.guessed_slack)
    is_explained = norm(abs2(fit.z) - problem.intensities) < slack * problem.noise_norm
    is_ample = problem.k_is_given & (ampleness(problem, problem.k) >= by.ample)
    has_room = problem.k_is_given | (fit.size < problem.k)
    return has_room & (is_explained | is_ample & ~problem.noise_is_given)


def _chance(problem: ScaledProblem) -> Array:
    """The best score that unrelated columns reach, for a vector of mean power 1."""
    tail = 1 if problem.is_complex else 2
    return tail * math.log(problem.d) * _TUNING.step_length**2 / problem.m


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


def first_try(problem: ScaledProblem, brightness: Array | None) -> Tried:
    """The pursuit's answer, and whether it suffices. `brightness` is as for `first_guess`."""
    pursuit = TryingPursuit(*first_guess(problem, brightness))
    turn = functools.partial(pursuit.step, problem)
    return verdict_on(problem, while_loop(lambda now: now.goes_on, turn, pursuit.init(problem)))


def verdict_on(problem: ScaledProblem, last: Turn) -> Tried:
    """The answer that the pursuit's last turn holds, and whether it suffices."""
    x = jnp.where(abs2(last.fit.x) > rounding_level(problem.dtype) ** 2, last.fit.x, 0)
    fit = last.fit._replace(x=x)
    misfit = norm(jnp.abs(fit.z) - problem.amplitudes) / jnp.sqrt(problem.m)
    evidence = evidence_of(problem, fit, misfit)
    is_exact = (misfit < exact_misfit(problem)) & (evidence > 0)
    is_close = (evidence > _TUNING.evidence_per_row * problem.m) & _leaves_only_noise(problem, fit)
    is_allowed = norm(problem.allowed(x)) > norm(x) - misfit - exact_misfit(problem)
    is_alone = ((x != 0) | (last.scores < _TUNING.coherence**2 * _chance(problem))).all()
    # With a real A the fields stay real, where a complex x has a saddle.
    is_saddle = problem.is_complex & (
        jnp.abs(fit.z @ fit.z) > _TUNING.real_share * norm(fit.z) ** 2
    )
    suffices = is_allowed & (is_exact | is_close & is_alone & ~is_saddle)
    x = keep_first(x, top_indices(abs2(x), problem.max_k), problem.k)
    return Tried(Estimate(x, last.steps, Contest.unopposed(misfit.dtype)), suffices)
