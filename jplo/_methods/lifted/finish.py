"""From a rough X to the model's answer: when Newton's method is tried, and what is kept."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._fitting.evidence import CONVINCING, ampleness, evidence_of, misfit_of
from jplo._fitting.pursuit import Fit
from jplo._fitting.support import solve_positive
from jplo._foundations.control import select, unless, while_loop
from jplo._foundations.numerics import abs2, divide, norm, sqrt, top_indices
from jplo._foundations.problem import ScaledProblem
from jplo._methods.lifted.certificate import confirmed
from jplo._methods.lifted.newton import LAST_SMOOTHING, newton, slopes_of
from jplo._methods.lifted.round import Round, on_fewest_slots
from jplo._methods.lifted.schedule import Course, Tuning
from jplo._methods.lifted.working_set import Plan, WorkingSet, model_on, prices_of

_FIRST_SMOOTHING = 1e-4
_MOST_STEPS = 30
_MOST_TURNS = 8
_LEAST_FALL = 0.7
"""Of the objective, for columns to be swapped once more while the fit is poor."""
_SUITABLE_MISFIT = 10.0
"""In units of μ. At the paper's μ the residual of a right answer is about 2."""
_SEARCH_BEFORE_NOISE = 400
"""ADMM iterations after which a residual counts as noise, however few the rows."""
_LEAST_NOISE = 0.01
"""A smaller residual may be what the least μ itself leaves."""
_OTHER_LEVEL = 1.3
"""By what factor the noise must differ from what μ assumes."""
_RETRY = 3
"""A try that failed is repeated after this many times as many iterations."""


class _Turn(NamedTuple):
    """Newton's point on one choice of columns, and what is to follow it."""

    course: Course
    entering: Array
    value: Array
    is_sound: Array
    """Whether it fits far better than chance, and as closely as its μ would have it."""
    goes_on: Array
    number: Array


def _refit(problem: ScaledProblem, A: Array, U: Array) -> Array:
    """The norm of the noise, and the evidence for U, from what its k largest rows cannot fit."""
    sizes = abs2(U).sum(1)
    rows = top_indices(sizes, min(problem.max_k, len(U)))
    is_kept = (jnp.arange(len(rows)) < problem.k) & (sizes[rows] > 0)
    A, U = A[:, rows] * is_kept, U[rows]
    slopes, misfit = slopes_of(A, U).T, abs2(A @ U).sum(1) - problem.intensities
    misfit -= solve_positive(jnp.inner(slopes, slopes), slopes @ misfit) @ slopes
    spare = problem.m - is_kept.sum() * (len(slopes) // len(rows))
    fit = Fit(is_kept, 0 * spare, sqrt(problem.intensities + misfit))
    evidence = jnp.where(spare > 0, evidence_of(problem, fit, misfit_of(problem, fit)), 0)
    return jnp.stack([norm(misfit) * sqrt(divide(problem.m, spare)), evidence])


def _newton_round(problem: ScaledProblem, plan: Plan, closes: Array, working: WorkingSet) -> Round:
    """From the factor in the set's `basis`. Columns that end at zero are marked as new."""
    model, modes, basis = model_on(problem, plan, working.columns), plan.modes.value, working.basis
    first = jnp.where(working.is_new[:, None], 0, basis[:, -modes:])
    most_misfit = jnp.where(closes, jnp.inf, _SUITABLE_MISFIT * plan.unit)
    point = newton(model, first, _FIRST_SMOOTHING, _MOST_STEPS, most_misfit)
    zero = max(1e3 * LAST_SMOOTHING, 10 * float(jnp.finfo(basis.dtype).eps))
    is_idle = abs2(point.U).sum(1) < zero**2
    U = jnp.where(is_idle[:, None], 0, point.U)
    X, factor = U @ U.conj().T, jnp.zeros_like(basis).at[:, -modes:].set(U)
    fields = factor.T @ model.A.T
    admm = working.admm._replace(
        X=X,
        fit_dual=-working.on_set(model.gradient(X)),
        sparse_dual=-model.sparsity_weight * point.G,
    )
    basis = basis.at[:, -modes:].set(divide(U, sqrt(abs2(U).sum(0))))
    working = WorkingSet(working.columns, is_idle, admm, basis, abs2(fields).sum(0) - model.b)
    numbers = jnp.append(_refit(problem, model.A, U), model.value(X))
    return Round(working, factor, fields, numbers, point.has_ended)


class Finish(NamedTuple):
    """The end of one unrefined solve."""

    by: Tuning
    problem: ScaledProblem
    slots: tuple[int, ...]
    plan_for_noise: Callable[[Array], Plan] | None
    """If μ follows the noise: the plan for noise of a given norm."""

    def __call__(self, course: Course, is_near: Array) -> Course:
        """Try Newton's method if X `is_near` the right rank, and test any X that has settled."""
        now = course.progress
        is_due = is_near & (course.done.working.admm.iterations >= now.next_try)

        def finished() -> Course:
            new = unless(~is_due, course, lambda: self._tried(course))
            is_ready = new.progress.has_settled & new.progress.keeps_columns(self.by)
            return unless(~is_ready, new, lambda: confirmed(self.problem, new))

        return unless(~is_due & ~now.has_settled, course, finished)

    def _turn(self, last: _Turn) -> _Turn:
        """Swap columns in, take Newton's steps, and settle the next turn's μ, width and swaps."""
        (done, prices, now, plan), problem = last.course, self.problem
        appeal = jnp.where(prices > 1, prices, -jnp.inf)
        working = done.working._replace(basis=done.factor).swapped(appeal, now.width, last.entering)
        done = on_fewest_slots(
            problem,
            working,
            self.slots,
            now.width,
            lambda w: _newton_round(problem, plan, now.closes, w),
        )
        prices, (noise, evidence, value) = prices_of(problem, plan, *done[:3]), done.numbers
        wanted, idle = (prices > 1).sum(), now.width - done.factor.any(1).sum()
        is_sound = norm(done.working.misfit) < _SUITABLE_MISFIT * plan.unit
        is_sound &= evidence > CONVINCING
        width = jnp.where(is_sound & (wanted > idle), plan.width, now.width)
        entering = jnp.where(is_sound, idle + width - now.width, jnp.maximum(idle, width // 4))
        goes_on = (wanted > 0) & jnp.where(is_sound, entering > 0, value < _LEAST_FALL * last.value)

        if self.plan_for_noise is not None:
            other = self.plan_for_noise(noise * (noise > _LEAST_NOISE))
            # With few rows, an entry that the search has yet to find looks just like noise.
            is_noise = (problem.noise_norm > 0) | (ampleness(problem, now.width - idle) >= 1)
            is_noise |= done.working.admm.iterations > _SEARCH_BEFORE_NOISE
            is_noise &= (evidence > CONVINCING) & ~problem.noise_is_given & (is_sound | ~goes_on)
            changes = is_noise & (jnp.abs(jnp.log(other.unit / plan.unit)) > jnp.log(_OTHER_LEVEL))
            plan, goes_on = select(changes, other, plan), goes_on | changes
            entering, width = ~changes * entering, jnp.where(changes, now.width, width)
            value = jnp.where(changes, jnp.inf, value)
        course = Course(done, prices, now._replace(width=width.astype(jnp.int32)), plan)
        entering = jnp.minimum(entering, plan.width // 4).astype(jnp.int32)
        return _Turn(course, entering, value, is_sound, goes_on, last.number + 1)

    def _tried(self, old: Course) -> Course:
        """Newton's point if it is sound, or if the search is over and it is the lower."""
        no, zero, working = jnp.array(False), jnp.int32(0), old.done.working
        first = _Turn(old, zero, jnp.full_like(self.problem.m, jnp.inf), no, ~no, zero)
        last = while_loop(lambda now: now.goes_on & (now.number < _MOST_TURNS), self._turn, first)
        (done, prices, now, plan), is_sound = last.course, last.is_sound
        is_lower = last.value < model_on(self.problem, old.plan, working.columns).value(working.X)
        penalty = jnp.where(is_sound, plan.penalties[2], working.admm.penalty)
        now = now._replace(
            rank_weight=plan.rank_weight,
            closes=~no,
            is_exact=is_sound | now.is_exact,
            price=prices.max(),
            has_settled=done.is_still,
        )
        new = Course(done._replace(working=done.working.with_penalty(penalty)), prices, now, plan)
        new = select(is_sound | old.progress.closes & is_lower, new, old)
        retry = jnp.where(is_sound, jnp.iinfo(zero.dtype).max, _RETRY * working.admm.iterations + 1)
        return new._replace(progress=new.progress._replace(next_try=retry))
