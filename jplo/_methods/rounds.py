"""Searches that work in rounds. Each round proposes a rough x, which is refined and judged."""

import abc
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._fitting.evidence import Best, Contest
from jplo._foundations.control import unless
from jplo._foundations.data import Data
from jplo._foundations.hashing import seed_of, uniform
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import Options, option, pytree
from jplo._methods.policy import Policy
from jplo._methods.protocol import Estimate
from jplo._methods.space import Space, space_of
from jplo._operators.structure import is_matrix

_MATRIX_FREE_STARTS = 4
_DENSE_FROM = 128
"""From this d on, an x whose k is unknown may be dense."""


def spread_evenly(turns: Array) -> tuple[Array, Array]:
    """Two shares for each turn, from the middle out: a low-discrepancy sequence in the square."""
    u, v = (0.5 + turns.astype(jnp.float32) * ratio for ratio in (0.7548777, 0.5698403))
    return u - jnp.floor(u), v - jnp.floor(v)


class Round(NamedTuple):
    """What a search is given for one round."""

    space: Space
    seed: Array
    number: Array
    """How many rounds this search has had."""
    memory: Any
    """What it keeps between them."""


class Proposal(NamedTuple):
    """What comes of a round."""

    x: Array
    steps: Array
    memory: Any
    is_promising: Array | bool = True
    """If not, x is not worth the cost of refining."""
    may_prune: Array | bool = True
    """Whether refining may drop the entries that look insignificant."""


class Standing(NamedTuple):
    """A search's claim on the coming rounds."""

    share: Any
    """Of its own budget."""
    place: Any
    """The search with the lowest goes next, if it has rounds left."""


class RoundsState(NamedTuple):
    space: Space
    seed: Array
    memories: tuple[Any, ...]
    rounds: tuple[Array, ...]
    has_start: Array | None
    """Whether the caller's start has yet to be tried."""
    iterations: Array
    best: Best


def has_several_starts(shapes: Data | ScaledProblem) -> bool:
    """Whether a batch of starts shares any cost. For an operator, its height decides."""
    return is_matrix(shapes.operator) or shapes.operator.shape[0] <= 2**14


def random_starts(
    problem: ScaledProblem, given: Round, rank: int, count: int | None, on_matrix: int
) -> Array:
    """Factors of norm about 1, as (rank, starts, parts, length). `count` is the caller's choice."""
    few = _MATRIX_FREE_STARTS if has_several_starts(problem) else 1
    count = count or max(on_matrix if is_matrix(problem.operator) else few, 1)
    factors = uniform(
        given.seed, given.number, (rank, count, given.space.parts_in, given.space.length)
    )
    return factors * math.sqrt(3 * count / factors.size)


@pytree
class InRounds(Options, abc.ABC):
    """The protocol for one or more searches that take turns, and share their best candidate."""

    effort: float | Array = option(1.0, positive=True)

    refine = True
    has_light_steps = True  # Release 0.2.0 exported it, and stored digests name it.
    policy: ClassVar[Policy] = Policy(
        restarts=True, dense_from=_DENSE_FROM, choices=has_several_starts
    )

    @abc.abstractmethod
    def _searches(self, problem: ScaledProblem) -> Sequence["Search"]:
        """Those that the program holds."""

    def _lineup(self, problem: ScaledProblem, state: RoundsState) -> list[Standing]:
        """How each stands now."""
        return [Standing(1, 0)]

    def _budgets(self, problem: ScaledProblem, state: RoundsState) -> Array:
        pairs = zip(self._searches(problem), self._lineup(problem, state), strict=True)
        return jnp.stack([search.budget(problem, state.space) * now.share for search, now in pairs])

    def _suffices(self, problem: ScaledProblem, state: RoundsState, budgets: Array) -> Array:
        """Whether the best candidate is good enough to stop early."""
        return state.best.suffices(problem, budgets.max())

    def init(self, problem: ScaledProblem, key: Array) -> RoundsState:
        searches, zero = self._searches(problem), jnp.int32(0)
        return RoundsState(
            space=space_of(problem),
            seed=seed_of(key),
            memories=tuple(search.first_memory(problem) for search in searches),
            rounds=(zero,) * len(searches),
            has_start=None if problem.start is None else jnp.array(True),
            iterations=zero,
            best=Best.none(problem),
        )

    def step(self, problem: ScaledProblem, state: RoundsState) -> RoundsState:
        x = jnp.zeros(problem.d, problem.dtype) if problem.start is None else problem.start
        so_far, memories, rounds = Proposal(x, jnp.int32(0), None), [], []
        searches, turns = self._searches(problem), self._turns(problem, state)
        for search, is_turn, count, memory in zip(
            searches, turns, state.rounds, state.memories, strict=True
        ):
            given = Round(state.space, state.seed, count, memory)
            so_far = _in_turn(search, problem, given, is_turn, so_far._replace(memory=memory))
            memories.append(so_far.memory)
            rounds.append(count + is_turn)

        def refined() -> Best:
            return state.best.challenged(problem, so_far.x, so_far.may_prune)

        is_promising = so_far.is_promising
        return state._replace(
            memories=tuple(memories),
            rounds=tuple(rounds),
            has_start=None if problem.start is None else jnp.array(False),
            iterations=state.iterations + so_far.steps,
            best=refined() if is_promising is True else unless(~is_promising, state.best, refined),
        )

    def done(self, problem: ScaledProblem, state: RoundsState) -> Array:
        budgets = self._budgets(problem, state)
        is_spent = (jnp.stack(state.rounds) >= budgets).all()
        return is_spent | self._suffices(problem, state, budgets)

    def result(self, problem: ScaledProblem, state: RoundsState) -> Estimate:
        return Estimate(
            state.best.x, state.iterations, Contest(state.best.evidence, state.best.runner_up)
        )

    def _turns(self, problem: ScaledProblem, state: RoundsState) -> list[Any]:
        """Whether each search takes this round. A plain True spares the program a branch."""
        turns: list[Any] = [True]
        if len(state.rounds) > 1:
            has_rounds = jnp.stack(state.rounds) < self._budgets(problem, state)
            places = jnp.stack([now.place for now in self._lineup(problem, state)])
            places = jnp.where(has_rounds, places, jnp.inf)
            turns = [lax.argmin(places, 0, jnp.int32) == i for i in range(len(places))]
        return turns if state.has_start is None else [~state.has_start & turn for turn in turns]


class Search(InRounds):
    """One way of proposing candidates. By itself it is a method."""

    def first_memory(self, problem: ScaledProblem) -> Any:
        """What it works out once, if anything."""

    @abc.abstractmethod
    def budget(self, problem: ScaledProblem, space: Space) -> Array:
        """The most rounds."""

    @abc.abstractmethod
    def propose(self, problem: ScaledProblem, given: Round) -> Proposal:
        """One round."""

    def _searches(self, problem: ScaledProblem) -> Sequence["Search"]:
        return (self,)


def _in_turn(
    search: Search, problem: ScaledProblem, given: Round, is_turn: Any, otherwise: Proposal
) -> Proposal:
    as_arrays = partial(jax.tree.map, jnp.asarray)

    if is_turn is True:
        return search.propose(problem, given)
    return unless(~is_turn, as_arrays(otherwise), lambda: as_arrays(search.propose(problem, given)))
