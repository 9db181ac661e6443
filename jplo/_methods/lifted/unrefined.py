"""The model's own answer: cheap steps get near it, and only exact ones may declare it reached."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import unless
from jplo._foundations.linalg import eigh
from jplo._foundations.pytree import cast_floats
from jplo._methods.lifted.lifted_map import LiftedMap
from jplo._methods.lifted.steps import AdmmState


class Tuning(NamedTuple):
    """Of the schedule. Times are counted in ADMM iterations."""

    iterations: int = 2000
    penalties: tuple[float, float] = (30.0, 3000.0)
    """δ in units of μ. A low one moves X fast, and a high one converges fast at the end."""
    rise: tuple[int, int] = (500, 1400)
    """When δ starts to rise from the first, and when it reaches the second."""
    most_penalty: float = 200.0
    """Under heavy noise μ is large, and δ must stay below the curvature of the data's fit."""
    rough_tolerance: float = 1e-5
    """Single precision can reach no less."""
    check_every: int = 200
    checks_from: int = 800
    """Until then a rank that is too low only bends the path."""
    empty_eigenvalue: float = 1e-4
    """Over the largest."""
    exact_iterations: int = 24
    """The last of the budget are always exact."""
    block: int = 25
    """The most cheap DCA steps in one step of the protocol."""


class Stages(NamedTuple):
    """What the two kinds of step work with."""

    rough: LiftedMap
    is_rough: Array

    @classmethod
    def first(cls, lifted: LiftedMap) -> "Stages":
        """Before any step."""
        return cls(cast_floats(lifted, jnp.float32), jnp.array(True))


def rising_penalty(unit: Array, iterations: Array, by: Tuning) -> Array:
    """δ after so many iterations. It changes the path, and not the stationary points."""
    (low, high), (first, last) = by.penalties, by.rise
    progress = jnp.clip((iterations - first).astype(unit.dtype) / (last - first), 0, 1)
    return jnp.minimum(
        unit * low * (high / low) ** progress, jnp.maximum(by.most_penalty, unit * low)
    )


def outgrows_rank(admm: AdmmState, before: Array, rank: int, by: Tuning) -> Any:
    """Whether X fills the cheap projection's rank, so that it may be cutting something off.

    It is only looked at now and then. `before` is the count of iterations at the last call.
    """
    is_due = admm.iterations // by.check_every > before // by.check_every
    is_due &= admm.iterations >= by.checks_from

    def is_full() -> Array:
        values, _ = eigh(admm.X)
        return values[-rank] > by.empty_eigenvalue * values[-1]

    return 2 * rank < len(admm.X) and unless(~is_due, jnp.array(False), is_full)
