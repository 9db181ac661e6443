"""The default method: the searches that measure best on a kind of problem, taking turns."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import check_options, option, pytree, with_fields
from jplo._methods.factored.method import Factored
from jplo._methods.message_passing.method import MessagePassing
from jplo._methods.protocol import FindsDense
from jplo._methods.rounds import InRounds, RoundsState, Search


class _Tuning(NamedTuple):
    few_entries: int = 12
    """Up to this k the factored search leads. It is one of the rounded bounds on k."""
    long_from: int = 128
    """From this d on, message passing gains even on a few entries, if their moduli are equal."""
    turns_of_leader: int = 3
    factored_share: float = 0.3
    """Of its rounds, for a larger k: there it seldom finds what message passing has missed."""


_TUNING = _Tuning()


def passes_messages(d: int, given_k: Any) -> Any:
    """Whether `auto` is more than the factored search. `given_k` is 0 if k is unknown."""
    return (d >= _TUNING.long_from) | (given_k > _TUNING.few_entries)


@pytree
class Auto(InRounds, FindsDense):
    """`Factored` alone on a small sparse problem. On others, `MessagePassing` joins it.

    Args:
        effort: scales the most rounds of each.
    """

    effort: float = option(1.0, positive=True)

    name: ClassVar[str] = "auto"

    def __post_init__(self) -> None:
        check_options(self)

    def _searches(self, problem: ScaledProblem) -> Sequence[Search]:
        # Message passing has no model of outliers or of a background.
        is_plain = not problem.robust and problem.background_shape is None
        joins = is_plain and passes_messages(problem.d, 0 if problem.seeks_k else problem.max_k)
        searches = (Factored(), MessagePassing()) if joins else (Factored(),)
        return [with_fields(search, effort=self.effort) for search in searches]

    def _budgets(self, problem: ScaledProblem, state: RoundsState) -> Sequence[Array]:
        factored, *others = (s.budget(problem, state.space) for s in self._searches(problem))
        if not others:
            return [factored]
        # The rule is asked again of k itself, so that a looser `max_k` changes no answer.
        suits = passes_messages(problem.d, problem.k * problem.k_is_given)
        suits &= state.memories[1].divergences == 0
        leads = suits & problem.k_is_given & (problem.k > _TUNING.few_entries)
        return [factored * jnp.where(leads, _TUNING.factored_share, 1), others[0] * suits]

    def _queue(self, problem: ScaledProblem, state: RoundsState) -> Array:
        factored, passing = state.rounds
        is_many = problem.k_is_given & (problem.k > _TUNING.few_entries)
        wait = _TUNING.turns_of_leader
        return jnp.where(
            is_many,
            jnp.stack([wait * factored + 1.5, passing]),
            jnp.stack([factored, passing + 0.5]),
        )
