"""A DCA step that goes on from the last one's X and duals, and its stop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.pytree import cast_floats
from jplo._methods.lifted.lifted_map import LiftedMap
from jplo._methods.lifted.steps import AdmmState, dca_step, has_converged

_SETTLED_RESIDUAL = 10.0
"""In tolerances."""


class Settings(NamedTuple):
    """What every step of one solve shares."""

    b: Array
    sparsity_weight: Any
    rank_weight: Any
    relaxation: Any
    iterations: Any
    tolerance: Any


def has_settled(new: AdmmState, old: AdmmState, tolerance: Any) -> Array:
    """X can rest at zero while the duals build up, so ADMM must have settled too."""
    bound = _SETTLED_RESIDUAL * tolerance * jnp.maximum(old.penalty, 1)
    return (new.residual <= bound) & has_converged(new.X, old.X, tolerance)


def warm_dca_step(
    lifted: LiftedMap, old: AdmmState, settings: Settings, rank: int | None
) -> tuple[AdmmState, Array]:
    """The next state, in the precision of the last, and whether it has settled."""
    b, mu, lam, relaxation, iterations, _ = cast_floats(settings, old.penalty.dtype)
    new = dca_step(
        lifted, b, old.X, mu, lam, old, iterations=iterations, relaxation=relaxation, rank=rank
    )
    return new, has_settled(new, old, settings.tolerance)
