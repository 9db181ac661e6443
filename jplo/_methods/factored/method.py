"""The factored method: rounds of descents from fresh starts, each followed by refinement."""

import functools
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._fitting.evidence import Best, is_ample
from jplo._foundations.hashing import seed_of, uniform
from jplo._foundations.metrics import unique_count
from jplo._foundations.numerics import divide, top_indices
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import cast_floats, check_options, option, pytree
from jplo._methods.factored.descent import Descent, descend
from jplo._methods.factored.space import MatrixSpace, Space, space_of
from jplo._methods.protocol import Estimate, Thorough
from jplo._operators.structure import column_power

_SEED_COLUMNS = 48


class FactoredState(NamedTuple):
    space: Space
    seeds: Array
    """The columns likeliest to lie in the support. Each start leans towards one."""
    seed: Array
    rounds: Array
    iterations: Array
    best: Best


def _round_settings(problem: ScaledProblem, index: Array, steps: Array) -> tuple[Descent, Array]:
    """The constants of a round, and how far its starts lean towards their seed columns."""
    # Two low-discrepancy sequences spread the rounds over likely settings, from the middle out.
    u, v = ((0.5 + index.astype(jnp.float32) * ratio) % 1 for ratio in (0.7548777, 0.5698403))
    k = jnp.where(problem.k_is_given, problem.k * 2 ** (u - 0.5), problem.k ** (0.2 + 0.8 * u))
    strength = 0.066 * jnp.log1p(problem.d / k) ** 1.4 * k**0.18
    # A strong penalty can trap V in one spike, which fits flat Fourier data deceptively well.
    # So it is weak where m alone would nearly do, and in every fourth round.
    is_weak = index % 4 == 2
    cap = jnp.where(is_weak, 0.1, jnp.maximum((problem.d / problem.m) ** 2, 0.1))
    strength = jnp.minimum(strength, cap) * 1.6 ** (v - 0.5)
    settings = Descent(
        m=problem.m,
        steps=steps,
        sparsity_weight=strength / jnp.sqrt(problem.m),
        softness=0.27 / jnp.sqrt(k),
        rank_weight=jnp.minimum(0.25 * strength, 0.057),
    )
    return settings, jnp.where(is_weak, 0, 1 / jnp.sqrt(k))


@pytree
class Factored(Thorough):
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

    name: ClassVar[str] = "factored"
    refine: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_options(self)

    def _steps(self, d: int) -> Array:
        steps = round(40 * max(d / 50, 1) ** 0.2) if self.steps is None else self.steps
        return jnp.asarray(steps, jnp.int32)

    def _budget(self, problem: ScaledProblem, space: Space) -> Array:
        """The most rounds. They get fewer as each gets dearer, and less likely to help."""
        share = jnp.asarray(max(problem.d / 50, 1) ** -0.4)
        if isinstance(space, MatrixSpace):
            share = jnp.where(
                problem.k_is_given, jnp.minimum(share, (problem.k / 5) ** -0.7), share
            )
        # Below the uniqueness count, only a signal much sparser than k can be found.
        is_hopeless = problem.m < unique_count(problem.k, problem.d, problem.is_complex)
        share = jnp.where(is_hopeless, share / 5, share)
        return jnp.ceil(self.effort * jnp.maximum(100 * share, 6))

    def _shape(self, space: Space, m: int) -> tuple[int, int, int, int]:
        rank = self.rank or (2 if space.length <= 256 else 4)
        matrix_free_starts = 4 if m <= 2**14 else 1
        starts = 16 // rank if isinstance(space, MatrixSpace) else matrix_free_starts
        return rank, self.starts or max(starts, 1), space.parts_in, space.length

    def init(self, problem: ScaledProblem, key: Array) -> FactoredState:
        positive = jnp.maximum(problem.intensities, 0)
        power = functools.partial(column_power, problem.operator)
        marginals = divide(power(positive / (positive + 0.7)), power(problem.used * 1.0))
        seeds = top_indices(marginals, min(problem.d, _SEED_COLUMNS))
        zero = jnp.int32(0)
        return FactoredState(
            space_of(problem), seeds, seed_of(key), zero, zero, Best.initial(problem)
        )

    def step(self, problem: ScaledProblem, state: FactoredState) -> FactoredState:
        steps = self._steps(problem.d)
        if self.steps is None and isinstance(state.space, MatrixSpace):
            # With measurements to spare, a short first round nearly always does.
            is_easy = (state.rounds == 0) & is_ample(problem, problem.k)
            steps = jnp.where(is_easy, 2 * steps // 5, steps)
        settings, lean = _round_settings(problem, state.rounds, steps)
        shape = _, starts, _, _ = self._shape(state.space, len(problem.used))
        factor = uniform(state.seed, state.rounds, shape)
        factor *= 1.1 * math.sqrt(3 * starts / factor.size)
        seeds = state.seeds[(state.rounds * starts + jnp.arange(starts)) % len(state.seeds)]
        factor = factor.at[0, jnp.arange(starts), 0, seeds].add(lean.astype(jnp.float32))

        amplitudes, settings = cast_floats((problem.amplitudes, settings), jnp.float32)
        found = descend(state.space, amplitudes, factor, settings, problem.robust)
        best = state.best.challenged(problem, problem.to_field(state.space.signal(found)))
        return state._replace(
            rounds=state.rounds + 1, iterations=state.iterations + steps, best=best
        )

    def done(self, problem: ScaledProblem, state: FactoredState) -> Array:
        budget = self._budget(problem, state.space)
        return (state.rounds >= budget) | state.best.suffices(problem, budget)

    def result(self, problem: ScaledProblem, state: FactoredState) -> Estimate:
        return Estimate(state.best.x, state.iterations)
