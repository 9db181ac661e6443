"""The factored method: rounds of descents from fresh starts, each followed by refinement."""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.numerics import divide, top_indices
from jplo._foundations.problem import Problem
from jplo._foundations.pytree import cast_floats, check_options, option, pytree
from jplo._methods.factored.descent import Descent, descend
from jplo._methods.factored.space import MatrixSpace, Space, space_of
from jplo._methods.protocol import Estimate
from jplo._methods.refinement.evidence import Best

_SEED_COLUMNS = 48


class FactoredState(NamedTuple):
    space: Space
    seeds: Array
    """The columns likeliest to lie in the support. Each start leans towards one."""
    key: Array
    rounds: Array
    best: Best


@pytree
class Factored:
    """Restarted proximal-gradient descent on X = V V*, with refinement.

    It is this project's method, not the paper's. It only applies A and A*, so it takes any
    operator at any size. Options left as None follow from d, m and k.

    Args:
        effort: scales the most rounds that a problem gets. More recovers from fewer
            measurements; only failures take longer.
        rank: the columns of V. Static.
        starts: the descents in a round. Static.
        steps: the steps of a descent.
    """

    effort: float = option(1.0, positive=True)
    rank: int | None = option(None, int, positive=True, is_static=True)
    starts: int | None = option(None, int, positive=True, is_static=True)
    steps: int | None = option(None, int, positive=True)
    T: dict = None

    name: ClassVar[str] = "factored"
    refine: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_options(self)

    def _steps(self, d: int) -> Array:
        return jnp.asarray(round(40 * max(d / 50, 1) ** 0.2) if self.steps is None else self.steps)

    def _budget(self, d: int) -> Array:
        return jnp.ceil(self.effort * 100 / max(d / 50, 1) ** 0.4)

    def _shape(self, space: Space, m: int) -> tuple[int, int, int, int]:
        rank = self.rank or (2 if space.length <= 256 else 4)
        if isinstance(space, MatrixSpace):
            starts = 16 // rank
        else:
            starts = 4 if m <= 2**14 else 1
        return rank, self.starts or max(starts, 1), space.parts_in, space.length

    def init(self, problem: Problem, key: Array) -> FactoredState:
        positive = jnp.maximum(problem.intensities, 0)
        power = problem.operator._column_power
        marginals = divide(power(positive / (positive + 0.7)), power(problem.used * 1.0))
        seeds = top_indices(marginals, min(problem.d, _SEED_COLUMNS))
        return FactoredState(space_of(problem), seeds, key, jnp.int32(0), Best.initial(problem))

    def step(self, problem: Problem, state: FactoredState) -> FactoredState:
        T = self.T
        # Rounds spread their settings evenly, from the middle out, along golden-ratio sequences.
        u, v = ((0.5 + state.rounds * ratio) % 1 for ratio in (0.7548777, 0.5698403))
        k = jnp.where(problem.k_is_given, problem.k * T["kr"] ** (u - 0.5), problem.k ** (0.2 + 0.8 * u))
        crowd = jnp.log1p(problem.d / k)
        settings = Descent(
            m=problem.m,
            steps=self._steps(problem.d) * 1.0,
            sparsity_weight=T["mu"] * (crowd / 2.4) ** T["pw"] * (k / 5) ** T["pk"] / jnp.sqrt(problem.m) * T["mr"] ** (v - 0.5),
            softness=T["eps"] / jnp.sqrt(k),
            rank_weight=T["rk"],
            momentum=T["mom"] / (1 + T["mom"]),
            boldness=T["st"],
            growth=1 + T["gr"],
        )

        shape = _, starts, _, _ = self._shape(state.space, len(problem.used))
        key = jax.random.fold_in(state.key, state.rounds)
        factor = jax.random.uniform(key, shape, jnp.float32, -1, 1)
        factor *= (T["rnd"] * math.sqrt(3 * starts / factor.size)).astype(jnp.float32)
        seeds = state.seeds[(state.rounds * starts + jnp.arange(starts)) % len(state.seeds)]
        factor = factor.at[0, jnp.arange(starts), 0, seeds].add(jnp.float32(T["spike"] / jnp.sqrt(k)))

        amplitudes, settings = cast_floats((problem.amplitudes, settings), jnp.float32)
        found = descend(state.space, amplitudes, factor, settings, problem._robust)
        best = state.best.challenged(problem, problem.to_field(state.space.signal(found)))
        return state._replace(rounds=state.rounds + 1, best=best)

    def done(self, problem: Problem, state: FactoredState) -> Array:
        budget = self._budget(problem.d)
        return (state.rounds >= budget) | state.best.suffices(problem, budget)

    def result(self, problem: Problem, state: FactoredState) -> Estimate:
        return Estimate(state.best.x, state.rounds * self._steps(problem.d))
