"""Refinement: drop weak entries, try promising ones, take a Gauss–Newton step, and repeat."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jplo._fitting.losses import Loss, discount_outliers
from jplo._fitting.support import (
    Support,
    background_in_rows,
    capacity_of,
    entry_information,
    spare_columns,
)
from jplo._foundations.control import unless, while_loop
from jplo._foundations.numerics import abs2, divide, rounding_level, top_indices
from jplo._foundations.problem import ScaledProblem
from jplo._operators.blocked import Blocked


class _Tuning(NamedTuple):
    significance: tuple[float, float] = (5.0, 8.0)
    """Added to the χ² that chance reaches, real and complex. Higher drops more small entries."""
    spare_rows_per_unknown: int = 3
    """Too many new columns would fit anything, and say nothing about which of them belong."""
    step_lengths: tuple[float, ...] = (1, 0.5, 0.15, 0.03, 0)
    worthwhile_column: float = 2.0
    """In noise variances, what an iteration must gain for the next to try new columns."""
    dim_share: float = 0.1
    determined: float = 25.0
    """An entry is undetermined below this share of the usual light, and this χ² at a usual size."""


_TUNING = _Tuning()


class Fit(NamedTuple):
    """A sparse x, a constant background, and A x."""

    x: Array
    background: Array
    z: Array

    @classmethod
    def at(cls, problem: ScaledProblem, x: Array) -> "Fit":
        """The fit that a given x makes, with no further background."""
        return cls(x, jnp.zeros((), problem.intensities.dtype), problem.operator.apply(x))

    @property
    def size(self) -> Array:
        """How many entries are nonzero."""
        return (self.x != 0).sum(dtype=jnp.int32)

    def predicted(self, problem: ScaledProblem) -> Array:
        """The intensities that it predicts."""
        return abs2(self.z) + background_in_rows(problem, self.background)


class Schedule(NamedTuple):
    """How hard `pursue` tries. Every field may be traced."""

    k: ArrayLike
    strictness: ArrayLike
    """Scales the significance that an entry needs. At 1, noise alone rarely reaches it."""
    explore: ArrayLike
    """The most iterations that try new columns."""
    settle: ArrayLike
    """The most iterations after those."""
    least_gain: ArrayLike
    """An iteration that lowers the loss by a smaller share ends its phase."""
    least_step: ArrayLike
    """So does one that moves x by a smaller share."""
    protected: ArrayLike | None = None
    """So many of the strongest entries are kept, significant or not."""


class _State(NamedTuple):
    fit: Fit
    loss: Array
    iterations: Array
    exploring: Array
    finished: Array


def freedom(problem: ScaledProblem, size: Array) -> Array:
    """The measurements left over once `size` entries are fitted; at least 1."""
    unknowns = 2 * size - 1 if problem.is_complex else size
    return jnp.maximum(problem.m - unknowns - (problem.background_shape is not None), 1)


def _significance_needed(problem: ScaledProblem, size: Array) -> Array:
    """The χ² that the best of the columns outside a support seldom reaches by chance."""
    crowd = problem.d / jnp.maximum(size, 1).astype(problem.m.dtype)
    # Each entry is judged alone, which overrates it as the fit uses up the measurements.
    overlap = (problem.m / freedom(problem, size)) ** 2
    return (2 * jnp.log(crowd) + _TUNING.significance[problem.is_complex]) * overlap


def _only_if(
    problem: ScaledProblem,
    is_needed: ArrayLike,
    otherwise: Array,
    of_all_columns: Callable[[], Array],
) -> Array:
    """Only a pass over a large matrix is worth a branch."""
    if not isinstance(problem.operator, Blocked):
        return of_all_columns()
    return unless(jnp.logical_not(is_needed), otherwise, of_all_columns)


def _choose_support(
    problem: ScaledProblem,
    state: _State,
    schedule: Schedule,
    whitened: tuple[Array, Array],
    information: Array,
    careful: bool,
) -> Support:
    x, (residuals, sensitivity) = state.fit.x, whitened
    capacity = capacity_of(problem)
    slots = jnp.arange(capacity)
    size = jnp.minimum(state.fit.size, schedule.k)
    variance = (residuals**2).sum() / freedom(problem, size)

    def ranked(scores: Array) -> Array:
        # Only a likelihood's uneven rows can take scores out of the range of float32.
        return (divide(scores, scores.max()) if careful else scores).astype(jnp.float32)

    strength = abs2(x) * information
    ranking = ranked(strength)
    strongest = top_indices(ranking, capacity)
    needed = schedule.strictness * _significance_needed(problem, size) * variance
    rounding = rounding_level(x.dtype) ** 2 * abs2(x).sum()
    earns_place = (strength[strongest] > needed) & (abs2(x[strongest]) > rounding)
    if schedule.protected is not None:
        earns_place |= slots < jnp.minimum(schedule.protected, size)
    kept = jnp.clip(earns_place.sum(dtype=jnp.int32), 1, schedule.k)

    pull, adjoint = sensitivity * residuals * state.fit.z, problem.operator.adjoint
    slope = _only_if(problem, state.exploring, x, lambda: problem.to_field(adjoint(pull)))
    is_kept = ranking >= ranking[strongest[(kept - 1).astype(jnp.uint32)]]
    slope = jnp.minimum(slope, 0) if problem.nonnegative else slope
    promise = jnp.where(is_kept, -1, ranked(divide(abs2(slope), information)))
    newcomers = top_indices(promise, min(capacity, int(spare_columns(problem.max_k))))
    rows_per_column = _TUNING.spare_rows_per_unknown * (1 + problem.is_complex)
    room = (freedom(problem, kept) / rows_per_column).astype(jnp.int32)
    tried = jnp.minimum(spare_columns(kept), jnp.clip(room, 1, len(newcomers)))

    indices = jnp.where(
        slots < kept, strongest, newcomers[jnp.clip(slots - kept, 0, tried - 1).astype(jnp.uint32)]
    )
    return Support.of(problem, indices, slots < kept + state.exploring * tried)


def _is_determined(problem: ScaledProblem, fit: Fit, residuals: Array, information: Array) -> Array:
    """False for entries so dimly lit that they would only fit noise. They stay where they are."""
    variance, unit = (residuals**2).sum() / freedom(problem, fit.size), problem.relative_unit
    light = divide(information, unit**2)
    typical = divide(information @ abs2(fit.x), light.sum())
    strength = jnp.maximum(typical * light, information * abs2(fit.x))
    is_lit = light * light.sum() >= _TUNING.dim_share * (light @ light)
    return is_lit | (strength > _TUNING.determined * variance)


def _if_exact(problem: ScaledProblem, fit: Fit, loss: Array, k: ArrayLike) -> tuple[Fit, Array]:
    """The fit without entries that are only rounding, and whether it leaves nothing else either."""
    rounding = rounding_level(fit.x.dtype) ** 2
    is_real = abs2(fit.x) > rounding
    is_exact = (loss < rounding * problem.m / 16) & (is_real.sum(dtype=jnp.int32) <= k)
    return fit._replace(x=jnp.where(is_real | ~is_exact, fit.x, 0)), is_exact


def pursue(problem: ScaledProblem, loss: Loss, fit: Fit, schedule: Schedule, careful: bool) -> Fit:
    """Improve `fit` under `loss`, to at most `schedule.k` entries.

    `careful` adds a line search, which intensity losses need far from their minimum.
    """
    sensitivity = loss.whiten(fit.predicted(problem))[1]
    selects = (jnp.maximum(schedule.explore, schedule.strictness) > 0) | (fit.size > schedule.k)
    information = _only_if(
        problem,
        selects,
        jnp.ones(problem.d, problem.m.dtype),
        lambda: entry_information(problem, fit.z, sensitivity),
    )
    eps = jnp.finfo(problem.m.dtype).eps

    def iterate(state: _State) -> _State:
        predicted = state.fit.predicted(problem)
        local = discount_outliers(loss, predicted, problem.used) if problem.robust else loss
        support = _choose_support(
            problem, state, schedule, local.whiten(predicted), information, careful
        )

        theta = support.pack(state.fit.x, state.fit.background)
        z, offset = support.fields(theta)
        residuals, sensitivity = local.whiten(abs2(z) + offset)
        movable = information
        if capacity_of(problem) == problem.d and not support.is_direct:
            movable *= _is_determined(problem, state.fit, residuals, information)
        step = support.gauss_newton_step(z, residuals, sensitivity, movable)
        step = jnp.where(jnp.isfinite(step).all(), step, 0)
        z_step, offset_step = support.fields(step)

        def moved_by(length: ArrayLike) -> tuple[Array, Array]:
            if not problem.nonnegative:
                return theta + length * step, z + z_step * length
            clipped = support.without_negatives(theta + length * step)
            return clipped, support.fields(clipped)[0]

        def loss_at(length: ArrayLike) -> Array:
            return local.deviance(abs2(moved_by(length)[1]) + offset + length * offset_step).sum()

        length: ArrayLike = 1.0
        if careful:
            lengths = jnp.array(_TUNING.step_lengths, theta.dtype)
            losses = jax.vmap(loss_at)(lengths)
            # Near the minimum only rounding tells the lengths apart, and the full step is right.
            length = lengths[jnp.argmin(losses.at[0].multiply(1 - 100 * eps))]
        value = loss_at(length)
        new_theta, new_z = moved_by(length)
        new = Fit(*support.unpack(new_theta), new_z)

        count = state.iterations + 1
        moved = abs2(step * length).sum() > jnp.square(schedule.least_step) * abs2(theta).sum()
        gained = value < (1 - schedule.least_gain) * state.loss
        variance = value / freedom(problem, new.size)
        worth_a_column = state.loss - value > _TUNING.worthwhile_column * variance
        explores_on = moved & gained & worth_a_column & (count < schedule.explore)
        shrank = new.size < state.fit.size
        settles_on = (moved & (gained | shrank) | careful & shrank) & (count < schedule.settle)
        # Gauss–Newton converges quadratically: at rounding, another iteration would only confirm.
        new, is_exact = (new, False) if careful else _if_exact(problem, new, value, schedule.k)
        switches = state.exploring & ~explores_on
        return _State(
            fit=new,
            loss=value,
            iterations=jnp.where(switches, 0, count),
            exploring=state.exploring & explores_on,
            finished=is_exact | ~state.exploring & ~settles_on,
        )

    largest = jnp.asarray(jnp.finfo(problem.m.dtype).max / 8, problem.m.dtype)
    start = _State(fit, largest, jnp.int32(0), jnp.asarray(schedule.explore) > 0, jnp.array(False))
    return while_loop(lambda state: ~state.finished, iterate, start).fit
