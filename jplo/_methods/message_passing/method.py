"""The message-passing method: rounds of starts that differ in their prior and their caution."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._foundations.numerics import abs2
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import cast_floats, option, pytree
from jplo._methods.message_passing.messages import Channel, Settings, pass_messages
from jplo._methods.rounds import Proposal, Round, Search, random_starts, spread_evenly
from jplo._methods.space import Space


class Tuning(NamedTuple):
    """The constants of `MessagePassing`. A round runs several starts in float32."""

    # More starts share each product with A, and waste more on an easy problem.
    starts: int = 8
    steps: int = 220
    start_norm: float = 6.0
    """A small start is drawn to zero before the data can turn it."""

    # Each start takes its own values from these ranges, since no one value suits all signals.
    damping: float = 0.3
    """Higher moves faster, and oscillates. It is halved after a round that diverges."""
    floors: tuple[float, float] = (0.15, 0.26)
    real_floor_factor: float = 1.4
    least_share_of_unknown_k: float = 0.05
    learning_rate: float = 0.05

    least_noise: float = 0.005
    """Lower ends nearer to x, and leaves less room for noise that is not stated."""
    found_below: float = 0.1
    lingering_steps: int = 25
    """Steps are far cheaper than refinement, so a start that has found x takes a few more."""
    least_chance: float = 0.2
    crowded_share: float = 0.4
    """With more unknowns than this share of m, no single entry looks significant."""
    crowded_least_noise: float = 1e-4
    crowded_lingering_steps: int = 200
    """Nor can refinement then mend a wrong sign, so the messages must get much nearer to x."""

    # More rounds recover from fewer measurements. Only failures take longer.
    rounds: int = 13
    rounds_for_entries: int = 2**17
    rounds_power: float = -0.3
    longer_from: int = 8
    longer_below: float = 0.1
    longer_factor: float = 2.0
    """For a given k above the first, at a density below the second, late rounds still gain much."""
    longer_real_factor: float = 2.0
    """Beyond that, for real data, whose rounds cost a quarter as much."""
    least_rounds: int = 4
    most_rounds: int = 40
    hopeless_per_log: float = 0.3
    """Below m = unknowns·(1 + this·log(d/k)) there is one round."""
    unlikely_per_log: float = 1.0
    """The same for the least rounds, with real data and nothing known of x but k."""


@pytree
class MessagePassing(Search):
    """Approximate message passing from many starts.

    Each round runs several starts, and refines the best by Gauss–Newton steps on its nonzeros.
    It follows Schniter and Rangan's prGAMP, not Xia and Xu. It needs fewer measurements than
    `Factored` for many nonzeros, for equal moduli and for dense x. It suits an A whose entries
    look random; on another it damps its steps further, and may find nothing.

    Args:
        effort: scales the most rounds that a problem gets.
        starts: the starts in a round. Static.
        steps: the most steps of a start.
    """

    starts: int | None = option(None, int, positive=True, is_static=True)
    steps: int | Array | None = option(None, int, positive=True)

    name: ClassVar[str] = "message-passing"
    revision: ClassVar[int] = 2
    _tuning: ClassVar[Tuning] = Tuning()

    def first_memory(self, problem: ScaledProblem) -> Array:
        """How many of its rounds have diverged."""
        return jnp.int32(0)

    def budget(self, problem: ScaledProblem, space: Space) -> Array:
        by, k = self._tuning, problem.k.astype(problem.m.dtype)
        size = (problem.m * problem.d / by.rounds_for_entries) ** by.rounds_power
        is_longer = problem.k_is_given & (k > by.longer_from) & (k < by.longer_below * problem.d)
        size *= jnp.where(is_longer, by.longer_factor, 1)
        rounds = jnp.clip(by.rounds * size, by.least_rounds, by.most_rounds)
        rounds *= jnp.where(is_longer & (space.parts_out == 1), by.longer_real_factor, 1)

        def is_below(per_log: float) -> Array:
            needed = space.parts_in * k * (1 + per_log * jnp.log(problem.d / k))
            return problem.k_is_given & (problem.m < needed)

        if space.parts_out == 1 and not problem.nonnegative and problem.support is None:
            rounds = jnp.where(is_below(by.unlikely_per_log), by.least_rounds, rounds)
        return jnp.ceil(self.effort * jnp.where(is_below(by.hopeless_per_log), 1, rounds))

    def propose(self, problem: ScaledProblem, given: Round) -> Proposal:
        by, space, memory = self._tuning, given.space, given.memory
        own = given._replace(seed=~given.seed)  # Else they would be the factored search's starts.
        starts = by.start_norm * random_starts(problem, own, 1, self.starts, by.starts)[0]
        settings = self._settings(problem, given, len(starts))
        beliefs = pass_messages(space, self._channel(problem, settings), starts, settings)

        best = lax.argmin(beliefs.doubt.ravel(), 0, jnp.uint32)
        x = space.signal(jnp.where(beliefs.chance[best] > by.least_chance, beliefs.x[best], 0))
        return Proposal(
            x=problem.to_field(jnp.where(jnp.isfinite(abs2(x)), x, 0)),
            steps=beliefs.steps,
            memory=memory + ~beliefs.is_alive.any(),
            may_prune=~self._is_crowded(problem, (x != 0).sum()),
        )

    def _is_crowded(self, problem: ScaledProblem, size: Array) -> Array:
        return (1 + problem.is_complex) * size > self._tuning.crowded_share * problem.m

    def _channel(self, problem: ScaledProblem, settings: Settings) -> Channel:
        by, is_crowded = self._tuning, self._is_crowded(problem, settings.density * problem.d)
        least = jnp.where(is_crowded, by.crowded_least_noise, by.least_noise)
        # An intensity's error of σ is one of about σ/2 in a field of size 1.
        noise = least + problem.noise_norm**2 / (4 * problem.m)
        return cast_floats(
            Channel(problem.amplitudes, problem.row_sizes**2, problem.m, noise), jnp.float32
        )

    def _settings(self, problem: ScaledProblem, given: Round, count: int) -> Settings:
        by = self._tuning
        turns = given.number * count + np.arange(count, dtype=np.int32)[:, None, None]
        u, v = spread_evenly(turns)
        floor = by.floors[0] + u * (by.floors[1] - by.floors[0])

        bound = problem.k.astype(jnp.float32) / problem.d
        # The densest guesses are the bound itself, because EM cannot reach a density of 1.
        guess = bound * jnp.minimum(by.least_share_of_unknown_k ** (1 - 1.3 * v), 1)
        learns = ~problem.k_is_given | (lax.rem(turns, np.int32(2)) == 1)
        density = jnp.where(problem.k_is_given, bound, guess)
        is_crowded = self._is_crowded(problem, density * problem.d)
        return Settings(
            steps=jnp.asarray(by.steps if self.steps is None else self.steps, jnp.int32),
            damping=by.damping * 0.5 ** given.memory.astype(jnp.float32),
            floor=floor * (1 if given.space.parts_out == 2 else by.real_floor_factor),
            density=density,
            learning_rate=learns * jnp.float32(by.learning_rate),
            nonnegative=problem.nonnegative,
            found_below=by.found_below,
            lingering_steps=jnp.where(
                is_crowded, by.crowded_lingering_steps, by.lingering_steps
            ).astype(jnp.int32),
        )
