"""The default method: the searches that measure best on a kind of problem, taking turns."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jplo._foundations.data import Data
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import pytree
from jplo._methods.factored.method import Factored
from jplo._methods.greedy import Greedy
from jplo._methods.message_passing.method import MessagePassing
from jplo._methods.policy import Policy
from jplo._methods.rounds import InRounds, RoundsState, Search, Standing
from jplo._operators.structure import is_matrix

_FEW_ENTRIES = 12
"""Up to this k the factored search leads. It is one of the rounded bounds on k."""
_LONG_FROM = 128
"""From this d on, the other searches join it whatever k is, and the greedy one goes first."""
_MOST_GREEDY_ENTRIES = (80, 60)
"""That seeks an unknown k up to √d, or these, real and complex: each column must be fetched."""
_GREEDY_SHARE = 1 / 16
"""Of d, for an operator, where further columns cost nothing."""
_TURNS_OF_LEADER = 3
_FACTORED_SHARE = 0.3
"""Of its rounds, where another search leads: it seldom finds what that one has missed."""


def has_many_entries(problem: ScaledProblem) -> Array:
    """Whether a given k is too large for the factored search to lead."""
    return problem.k_is_given & (problem.k > _FEW_ENTRIES)


def may_take_turns(shapes: Data | ScaledProblem) -> bool:
    """Whether the program must hold more than the factored search."""
    is_long = shapes.operator.shape[1] >= _LONG_FROM
    return is_long or not shapes.seeks_k and shapes.max_k > _FEW_ENTRIES


def takes_turns(problem: ScaledProblem) -> Array:
    """Whether those run. It asks k itself, so that a looser `max_k` changes no answer."""
    return (problem.d >= _LONG_FROM) | has_many_entries(problem)


def greedy_search(data: Data, **fields: Any) -> Greedy | None:
    """The search that goes first, if one suits these shapes."""
    d, most = data.operator.shape[1], data.max_k
    if data.seeks_k:
        fetched = min(math.isqrt(d), _MOST_GREEDY_ENTRIES[data.is_complex])
        most = min(most, fetched if is_matrix(data.operator) else int(_GREEDY_SHARE * d))
    suits = d >= _LONG_FROM and not data.robust and not data.background
    return Greedy(most, **fields) if suits else None


def usual_searches(problem: ScaledProblem, effort: Any) -> list[Search]:
    """The factored one, and message passing, which has no model of outliers or of a background."""
    passes = may_take_turns(problem) and not problem.robust and problem.background_shape is None
    return [Factored(effort), MessagePassing(effort)][: 1 + passes]


def standings(
    problem: ScaledProblem, state: RoundsState, count: int, other_leads: Any
) -> list[Standing]:
    """Of the state's first `count` searches: the factored one, and any message passing."""
    is_many, rounds, others = has_many_entries(problem), state.rounds, []
    if count > 1:
        passes = takes_turns(problem) & (state.memories[1] == 0)
        others, other_leads = (
            [Standing(passes, rounds[1] + 0.5 * ~is_many)],
            other_leads | passes & is_many,
        )
    place = jnp.where(is_many, _TURNS_OF_LEADER * rounds[0] + 1.5, rounds[0])
    return [Standing(jnp.where(other_leads, _FACTORED_SHARE, 1), place), *others]


@pytree
class Auto(InRounds):
    """`Factored` alone on a small sparse problem. On others, `MessagePassing` joins it.

    From d = 128 on, both wait for a spectral start and a greedy pursuit, which solve a problem
    with rows to spare far sooner.

    Args:
        effort: scales the most rounds of each.
    """

    name: ClassVar[str] = "auto"
    revision: ClassVar[int] = 4
    policy: ClassVar[Policy] = InRounds.policy._replace(first_search=greedy_search)

    def _searches(self, problem: ScaledProblem) -> Sequence[Search]:
        return usual_searches(problem, self.effort)

    def _lineup(self, problem: ScaledProblem, state: RoundsState) -> list[Standing]:
        return standings(problem, state, len(state.rounds), other_leads=False)
