"""The model's own answer: cheap steps get near it, and only exact ones may declare it reached."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import fori_loop, unless
from jplo._foundations.hashing import fixed_probes
from jplo._foundations.linalg import eigh
from jplo._foundations.numerics import norm
from jplo._foundations.proximal import project_near_span, project_psd
from jplo._foundations.pytree import cast_floats
from jplo._methods.lifted.lifted_map import LiftedMap
from jplo._methods.lifted.steps import AdmmState, admm_step_by, linearise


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


def cheap_dca_step(
    stages: Stages, b: Array, weights: Any, admm: AdmmState, iterations: Any, relaxation: Any
) -> tuple[AdmmState, Array]:
    """`dca_step` from the last X, with a projection that tracks its eigenvectors; and the guess."""
    W = linearise(admm.X, weights[1])

    def iterate(_: Array, now: tuple[AdmmState, Array]) -> tuple[AdmmState, Array]:
        def project(mean: Array) -> tuple[Array, Array]:
            is_small = 2 * now[1].shape[1] >= len(mean)
            return (project_psd(mean), now[1]) if is_small else project_near_span(mean, now[1])

        return admm_step_by(project, stages.rough, b, W, weights[0], now[0], relaxation)

    return fori_loop(iterations, iterate, (admm, stages.guess))


def with_next_penalty(new: AdmmState, old: AdmmState, unit: Array, by: Tuning) -> AdmmState:
    """δ only rises. That changes the path, and not the stationary points."""
    count = (new.iterations - old.iterations).astype(new.penalty.dtype)
    is_calm = norm(new.X - old.X) < by.calm_below * count * norm(new.X)
    growth = jnp.where(is_calm, by.calm_growth, by.growth * (new.iterations > by.rises_from))
    most = jnp.minimum(by.last_penalty * unit, by.most_penalty)
    penalty = jnp.maximum(jnp.minimum(new.penalty * jnp.exp(growth * count), most), new.penalty)
    return new._replace(penalty=penalty.astype(count.dtype))


def fills_rank(X: Array, rank: int, is_due: Array, by: Tuning) -> Any:
    """Whether the cheap projection may be cutting something off. It only looks when `is_due`."""

    def is_full() -> Array:
        values, _ = eigh(X)
        return values[-rank] > by.empty_eigenvalue * values[-1]

    return 2 * rank < len(X) and unless(~is_due, jnp.array(False), is_full)
