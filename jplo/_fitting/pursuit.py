"""Refinement: drop weak entries, try promising ones, take a Gauss–Newton step, and repeat."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jplo._fitting.losses import Loss, discount_outliers
from jplo._fitting.support import (
    Support,
    background_in_rows,
    capacity_of,
    entry_information,
    spare_columns,
)
from jplo._foundations.control import pinned, unless, while_loop
from jplo._foundations.numerics import abs2, divide, finite_part, rounding_level, top_indices
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import with_fields
from jplo._operators.blocked import Blocked

_SIGNIFICANCE = (5.0, 8.0)
"""Added to the χ² that chance reaches, real and complex. Higher drops more small entries."""
_SPARE_ROWS_PER_UNKNOWN = 3
"""Too many new columns would fit anything, and say nothing about which of them belong."""
_STEP_LENGTHS = (1, 0.5, 0.15, 0.03, 0)
_WORTHWHILE_COLUMN = 2.0
"""In noise variances, what an iteration must gain for the next to try new columns."""
_DIM_SHARE = 0.1
_DETERMINED = 25.0
"""An entry is undetermined below this share of the usual light, and this χ² at a usual size."""
_EXPLORES, _SETTLES, _FINISHED = range(3)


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

    k: Any
    strictness: Any
    """Scales the significance that an entry needs. At 1, noise alone rarely reaches it."""
    explore: Any
    """The most iterations that try new columns."""
    settle: Any
    """The most iterations after those."""
    least_gain: Any
    """An iteration that lowers the loss by a smaller share ends its phase."""
    least_step: Any
    """So does one that moves x by a smaller share."""
    protected: Any = None
    """So many of the strongest entries are kept, significant or not."""


def freedom(problem: ScaledProblem, size: Array) -> Array:
    """The measurements left over once `size` entries are fitted; at least 1."""
    unknowns = 2 * size - 1 if problem.is_complex else size
    others = (problem.background_shape is not None) - (problem.pinned is not None)
    return jnp.maximum(problem.m - unknowns - others, 1)


def _significance_needed(problem: ScaledProblem, size: Array) -> Array:
    """The χ² that the best of the columns outside a support seldom reaches by chance."""
    crowd = problem.d / jnp.maximum(size, 1).astype(problem.m.dtype)
    # Each entry is judged alone, which overrates it as the fit uses up the measurements.
    overlap = (problem.m / freedom(problem, size)) ** 2
    return (2 * jnp.log(crowd) + _SIGNIFICANCE[problem.is_complex]) * overlap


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
    fit: Fit,
    schedule: Schedule,
    explores: Array,
    whitened: tuple[Array, Array],
    information: Array,
) -> Support:
    x, (residuals, sensitivity) = fit.x, whitened
    # A likelihood's uneven rows could take the scores out of the range of float32.
    unit = divide(1, information.sum())
    capacity = capacity_of(problem)
    slots = jnp.arange(capacity)
    size = jnp.minimum(fit.size, schedule.k)
    variance = (residuals**2).sum() / freedom(problem, size)

    strength = problem.ranked(abs2(x) * information)
    ranking = (strength * unit).astype(jnp.float32)
    strongest = top_indices(ranking, capacity)
    needed = schedule.strictness * _significance_needed(problem, size) * variance
    earns_place = strength[strongest] > needed
    if schedule.protected is not None:
        earns_place |= slots < jnp.minimum(schedule.protected, size)
    kept = jnp.clip(earns_place.sum(dtype=jnp.int32), 1, schedule.k)

    pull, adjoint = sensitivity * residuals * fit.z, problem.operator.adjoint
    slope = _only_if(problem, explores, x, lambda: problem.to_field(adjoint(pull)))
    is_kept = ranking >= ranking[strongest[(kept - 1).astype(jnp.uint32)]]
    slope = jnp.minimum(slope, 0) if problem.nonnegative else slope
    promise = jnp.where(is_kept, -1, unit * divide(abs2(slope), information))
    newcomers = top_indices(promise, min(capacity, int(spare_columns(problem.max_k))))
    rows_per_column = _SPARE_ROWS_PER_UNKNOWN * (1 + problem.is_complex)
    room = (freedom(problem, kept) / rows_per_column).astype(jnp.int32)
    tried = jnp.minimum(spare_columns(kept), jnp.clip(room, 1, len(newcomers)))

    indices = jnp.where(
        slots < kept, strongest, newcomers[jnp.clip(slots - kept, 0, tried - 1).astype(jnp.uint32)]
    )
    return Support.of(problem, indices, slots < kept + explores * tried)


def _is_determined(problem: ScaledProblem, fit: Fit, residuals: Array, information: Array) -> Array:
    """False for entries so dimly lit that they would only fit noise. They stay where they are."""
    variance, unit = (residuals**2).sum() / freedom(problem, fit.size), problem.relative_unit
    light = divide(information, unit**2)
    typical = divide(information @ abs2(fit.x), light.sum())
    strength = jnp.maximum(typical * light, information * abs2(fit.x))
    is_lit = light * light.sum() >= _DIM_SHARE * (light @ light)
    return is_lit | (strength > _DETERMINED * variance)


def is_rounding(mean_square: Array) -> Array:
    """Whether rescaled errors of this mean square are only rounding, which no step can lower."""
    return mean_square < rounding_level(mean_square.dtype) ** 2


def without_rounding(x: Array) -> Array:
    """A rescaled x, whose norm is about 1, without the entries that are only rounding."""
    return jnp.where(is_rounding(abs2(x)), 0, x)


def _step(
    support: Support, loss: Loss, fit: Fit, information: Array, careful: bool
) -> tuple[Fit, Array, Array, Array]:
    """A Gauss–Newton step from the fit's part on a support: the new fit, its loss, the move, θ."""
    problem, theta = support.problem, support.pack(fit.x, fit.background)
    z, offset = support.fields(theta)
    residuals, sensitivity = loss.whiten(abs2(z) + offset)
    if capacity_of(problem) == problem.d and not support.is_direct:
        information *= _is_determined(problem, fit, residuals, information)
    step = finite_part(support.gauss_newton_step(z, residuals, sensitivity, information))
    z_step, offset_step = support.fields(step)

    def moved_by(length: ArrayLike) -> tuple[Array, Array]:
        if not problem.nonnegative:
            return theta + length * step, z + z_step * length
        clipped = support.without_negatives(theta + length * step)
        return clipped, support.fields(clipped)[0]

    def deviances(length: ArrayLike) -> Array:
        return loss.deviance(abs2(moved_by(length)[1]) + offset + length * offset_step)

    length, value = jnp.ones_like(problem.m), deviances(1.0).sum()
    if careful:
        lengths, eps = jnp.array(_STEP_LENGTHS, theta.dtype), jnp.finfo(theta.dtype).eps
        losses = jax.vmap(deviances)(lengths) @ jnp.ones_like(residuals)
        # Near the minimum only rounding tells the lengths apart, and the full step is right.
        best = lax.argmin(losses * (1 - 100 * eps * (lengths == 1)), 0, jnp.uint32)
        length, value = lengths[best], losses[best]
    new_theta, new_z = moved_by(length)
    x, background = support.unpack(new_theta)
    return Fit(without_rounding(x), background, new_z), value, length * step, theta


def pursue(problem: ScaledProblem, loss: Loss, fit: Fit, schedule: Schedule, careful: bool) -> Fit:
    """Improve `fit` under `loss`, to at most `schedule.k` entries.

    `careful` adds a line search, which intensity losses need far from their minimum.
    """
    sensitivity, dtype = loss.whiten(fit.predicted(problem))[1], problem.m.dtype
    selects = (jnp.maximum(schedule.explore, schedule.strictness) > 0) | (fit.size > schedule.k)
    information = _only_if(
        problem,
        selects,
        jnp.ones(problem.d, dtype),
        lambda: entry_information(problem, fit.z, sensitivity),
    )
    # Numbers that share a vector share a kernel. So do the loss, the count and the phase.
    whole, constants = problem, (loss, jnp.array(schedule[1:-1], dtype), problem.m, schedule.k)

    def iterate(state: tuple[Fit, Array]) -> tuple[Fit, Array]:
        (old, (last, count, phase)), (own, known, m, k) = pinned(state, constants)
        problem = with_fields(whole, m=m)
        plan = schedule._replace(k=k, **dict(zip(Schedule._fields[1:-1], known, strict=True)))
        predicted = old.predicted(problem)
        own = discount_outliers(own, predicted, problem.used) if problem.robust else own
        explores, count = phase == _EXPLORES, count + 1
        support = _choose_support(problem, old, plan, explores, own.whiten(predicted), information)
        new, value, move, theta = _step(support, own, old, information, careful)

        moved = (abs2(move) - abs2(plan.least_step * theta)).sum() > 0
        gained = moved & (value < (1 - plan.least_gain) * last)
        is_worth_a_column = (last - value) * freedom(problem, new.size) > _WORTHWHILE_COLUMN * value
        goes_on = jnp.where(
            explores,
            gained & is_worth_a_column & (count < plan.explore),
            (gained | (new.size < old.size)) & (count < plan.settle),
        )
        # Gauss–Newton converges quadratically: at rounding, another iteration would only confirm.
        is_exact = not careful and is_rounding(16 * value / problem.m) & (new.size <= plan.k)
        phase = jnp.where(is_exact, _FINISHED, phase + ~goes_on)
        return new, jnp.stack([value, goes_on * count, phase])

    first = jnp.finfo(dtype).max / 2**32, 0, jnp.where(schedule.explore > 0, _EXPLORES, _SETTLES)
    return while_loop(lambda s: s[1][2] < _FINISHED, iterate, (fit, jnp.array(first, dtype)))[0]
