"""The model's own answer: cheap steps get near it, and only exact ones may declare it reached."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import fori_loop, unless, while_loop
from jplo._foundations.hashing import fixed_probes
from jplo._foundations.linalg import eigh
from jplo._foundations.numerics import norm
from jplo._foundations.proximal import project_near_span
from jplo._foundations.pytree import cast_floats
from jplo._methods.lifted.lifted_map import LiftedMap
from jplo._methods.lifted.steps import AdmmState, admm_step_by, linearise
from jplo._methods.lifted.warm import Settings, has_settled, warm_dca_step


class Tuning(NamedTuple):
    """Of the schedule. Times are counted in ADMM iterations."""

    iterations: int = 2000
    last_penalty: float = 3000.0
    """δ in units of μ. A low one moves X fast, and a high one converges fast at the end."""
    rises_from: int = 500
    growth: float = 0.005
    calm_growth: float = 0.03
    """Of log δ in an iteration: from that time on, and whenever X has nearly stopped."""
    calm_below: float = 2e-4
    """Of X's change in an iteration. Higher ends easy problems sooner, and hard ones too soon."""
    most_penalty: float = 200.0
    """Under heavy noise μ is large, and δ must stay below the curvature of the data's fit."""
    rough_tolerance: float = 1e-5
    """Single precision can reach no less."""
    checks_rank_from: int = 1600
    """Until X settles or this time comes, a rank that is too low only bends the path."""
    empty_eigenvalue: float = 1e-3
    """Over the largest."""
    rough_iterations: int = 100
    exact_iterations: int = 12
    """In one step of the protocol. The second run once the first have settled, and at the end."""


class Stages(NamedTuple):
    """What the cheap steps work with."""

    rough: LiftedMap
    guess: Array
    """At the leading eigenvectors of what is projected. Those just below zero may soon rise."""
    is_rough: Array
    was_checked: Array
    """Whether exact steps followed the last block."""

    @classmethod
    def first(cls, lifted: LiftedMap, X: Array, rank: int) -> "Stages":
        """Before any step."""
        guess = fixed_probes(len(X), rank, X.dtype)
        single = cast_floats((lifted, X @ guess + 1e-3 * guess), jnp.float32)
        return cls(*single, jnp.array(True), jnp.array(False))


class Plan(NamedTuple):
    """The schedule of one solve."""

    budget: Any
    first_penalty: Any
    unit: Array | None
    """μ. None if the caller fixed δ."""
    by: Tuning


def _cheap_dca_step(stages: Stages, admm: AdmmState, settings: Settings) -> tuple[AdmmState, Array]:
    """With a projection that tracks its eigenvectors. It also returns the next guess at them."""
    b, mu, lam, relaxation, iterations, _ = cast_floats(settings, jnp.float32)
    W = linearise(admm.X, lam)

    def iterate(_: Array, now: tuple[AdmmState, Array]) -> tuple[AdmmState, Array]:
        project = functools.partial(project_near_span, guess=now[1])
        return admm_step_by(project, stages.rough, b, W, mu, now[0], relaxation)

    return fori_loop(iterations, iterate, (admm, stages.guess))


def _with_next_penalty(new: AdmmState, old: AdmmState, unit: Array, by: Tuning) -> AdmmState:
    """δ only rises. That changes the path, and not the stationary points."""
    count = (new.iterations - old.iterations).astype(new.penalty.dtype)
    is_calm = norm(new.X - old.X) < by.calm_below * count * norm(new.X)
    growth = jnp.where(is_calm, by.calm_growth, by.growth * (new.iterations > by.rises_from))
    most = jnp.minimum(by.last_penalty * unit, by.most_penalty)
    penalty = jnp.maximum(jnp.minimum(new.penalty * jnp.exp(growth * count), most), new.penalty)
    return new._replace(penalty=penalty.astype(count.dtype))


def _fills_rank(X: Array, rank: int, is_due: Array, by: Tuning) -> Any:
    """Whether the cheap projection may be cutting something off. It only looks when `is_due`."""

    def is_full() -> Array:
        values, _ = eigh(X)
        return values[-rank] > by.empty_eigenvalue * values[-1]

    return 2 * rank < len(X) and unless(~is_due, jnp.array(False), is_full)


def _cheap_steps(
    stages: Stages, given: AdmmState, settings: Settings, plan: Plan
) -> tuple[Stages, AdmmState, Array]:
    """A block of them, or fewer if X settles; and whether it has."""
    by, last = plan.by, plan.budget - plan.by.exact_iterations

    def iterate(now: tuple[Array, AdmmState, Array]) -> tuple[Array, AdmmState, Array]:
        guess, old, _ = now
        new, guess = _cheap_dca_step(stages._replace(guess=guess), old, settings)
        is_settled = has_settled(new, old, jnp.maximum(settings.tolerance, by.rough_tolerance))
        new = new if plan.unit is None else _with_next_penalty(new, old, plan.unit, by)
        return guess, new, is_settled

    stop = jnp.minimum(given.iterations + by.rough_iterations, last)
    guess, admm, is_settled = while_loop(
        # Once the exact steps have disagreed, they would only do so again at once.
        lambda now: (~now[2] | stages.was_checked) & (now[1].iterations < stop),
        iterate,
        (stages.guess, cast_floats(given, jnp.float32), jnp.array(False)),
    )
    is_due = is_settled | (admm.iterations >= by.checks_rank_from)
    is_full = _fills_rank(admm.X, guess.shape[1], is_due, by)
    is_over = (admm.iterations >= last) | is_settled & (settings.tolerance < by.rough_tolerance)
    # The high δ suits an X of rank one. Any other still has far to go.
    admm = admm._replace(penalty=jnp.where(is_full, plan.first_penalty, admm.penalty))
    stages = Stages(stages.rough, guess, ~(is_over | is_full), is_settled)
    return stages, cast_floats(admm, given.penalty.dtype), is_settled


def step(
    lifted: LiftedMap, before: Stages, given: AdmmState, settings: Settings, plan: Plan
) -> tuple[Stages, AdmmState, Array]:
    """Cheap steps while they serve, then any exact ones; and whether those have converged."""
    stages, admm, is_settled = unless(
        ~before.is_rough,
        (before, given, jnp.array(False)),
        lambda: _cheap_steps(before, given, settings, plan),
    )
    count = plan.by.exact_iterations * (is_settled | ~stages.is_rough)
    last = jnp.minimum(admm.iterations + count, plan.budget)
    return stages, *while_loop(
        lambda now: ~now[1] & (now[0].iterations < last),
        lambda now: warm_dca_step(lifted, now[0], settings, None),
        (admm, jnp.array(False)),
    )
