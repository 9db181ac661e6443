"""The default method: the searches that measure best on a kind of problem, taking turns."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import check_options, option, pytree, with_fields
from jplo._methods.factored.method import Factored
from jplo._methods.message_passing.method import MessagePassing
from jplo._methods.projections.method import Projections, Tuning, is_small
from jplo._methods.rounds import InRounds, RoundsState, Search, choices_in_rounds
from jplo._methods.traits import FirstTry, Shapes, choices_of, first_try_of, needs_frame
from jplo._operators.fourier import Fourier
from jplo._operators.structure import is_matrix


class _Tuning(NamedTuple):
    few_entries: int = 12
    """Up to this k the factored search leads. It is one of the rounded bounds on k."""
    long_from: int = 128
    """From this d on, the other searches join it whatever k is, and a first try precedes them."""
    try_from_ampleness: float = 1.25
    """With fewer rows for a given k, the try seldom succeeds."""
    most_tried_entries: tuple[int, int] = (80, 60)
    """An unknown k is tried up to √d, or these, real and complex: each column must be fetched."""
    tried_share: float = 1 / 16
    """Of d, for an operator, where further columns cost nothing."""
    most_oversampling: int = 8
    """With more rows for each unknown, as in tomography, descent needs no projections."""
    turns_of_leader: int = 3
    factored_share: float = 0.3
    """Of its rounds, where another search leads: it seldom finds what that one has missed."""
    rounds_before_projecting: int = 2
    """Of the factored search, where nothing is known of x: projections would miss a sparse one."""


_TUNING = _Tuning()


@pytree
class Auto(InRounds):
    """`Factored` alone on a small sparse problem. On others, `MessagePassing` joins it.

    Where A is like a Fourier transform, `Projections` goes first. From d = 128 on, all wait
    for a spectral start and a pursuit, which solve a problem with rows to spare far sooner.

    Args:
        effort: scales the most rounds of each.
    """

    effort: float = option(1.0, positive=True)

    name: ClassVar[str] = "auto"
    revision: ClassVar[int] = 3

    def __post_init__(self) -> None:
        check_options(self)

    def _searches(self, problem: ScaledProblem) -> Sequence[Search]:
        searches: list[Search] = [Factored()]
        # The other two have no model of outliers or of a background.
        if not problem.robust and problem.background_shape is None:
            is_fourier = problem.frame is not None and isinstance(problem.frame.operator, Fourier)
            if not is_fourier and _may_be_large(problem):
                searches.append(MessagePassing())
            if problem.frame is not None:
                searches.append(Projections())
        return [with_fields(search, effort=self.effort) for search in searches]

    def _budgets(self, problem: ScaledProblem, state: RoundsState) -> Sequence[Array]:
        searches, projects = self._searches(problem), self._projects(problem)
        passes = jnp.array(False)
        if len(searches) > 1 and isinstance(searches[1], MessagePassing):
            passes = _is_large(problem) & ~projects & (state.memories[1].divergences == 0)
        follows = projects | passes & problem.k_is_given & (problem.k > _TUNING.few_entries)
        shares = {
            Factored: jnp.where(follows, _TUNING.factored_share, 1) if len(searches) > 1 else 1,
            MessagePassing: passes,
            Projections: projects,
        }
        return [search.budget(problem, state.space) * shares[type(search)] for search in searches]

    def _queue(self, problem: ScaledProblem, state: RoundsState) -> Array:
        is_many = problem.k_is_given & (problem.k > _TUNING.few_entries)
        is_blind = ~problem.k_is_given & (not problem.nonnegative and problem.support is None)

        def place(search: Search, rounds: Array) -> Array:
            if isinstance(search, Factored):
                return jnp.where(is_many, _TUNING.turns_of_leader * rounds + 1.5, rounds)
            if isinstance(search, MessagePassing):
                return rounds + 0.5 * ~is_many
            return is_blind * _TUNING.rounds_before_projecting - 0.5

        return jnp.stack(list(map(place, self._searches(problem), state.rounds)))

    def _suffices(self, problem: ScaledProblem, state: RoundsState, budgets: Array) -> Array:
        usual, last = state.best.suffices(problem, budgets.max()), self._searches(problem)[-1]
        if not isinstance(last, Projections):
            return usual
        own = last.suffices(problem, state, budgets[-1])
        return jnp.where(self._projects(problem), own, usual)

    def _projects(self, problem: ScaledProblem) -> Array:
        if problem.frame is None or not isinstance(self._searches(problem)[-1], Projections):
            return jnp.array(False)
        is_fourier = isinstance(problem.frame.operator, Fourier)
        return problem.frame.is_fourier_like & (is_fourier | _is_large(problem))


def _needs_more_searches(d: int, given_k: Any) -> Any:
    return (d >= _TUNING.long_from) | (given_k > _TUNING.few_entries)


def _may_be_large(shapes: Shapes | ScaledProblem) -> bool:
    """Whether the program must hold more than the factored search."""
    return _needs_more_searches(shapes.operator.shape[1], 0 if shapes.seeks_k else shapes.max_k)


def _is_large(problem: ScaledProblem) -> Array:
    """Whether they take turns. It asks k itself, so that a looser `max_k` changes no answer."""
    return _needs_more_searches(problem.d, problem.k * problem.k_is_given)


@needs_frame.register
def _(method: Auto, shapes: Shapes) -> bool:
    m, d = shapes.operator.shape
    # A diagonal A* A needs a real number for each unknown, and a row holds up to two.
    may_be_diagonal = not shapes.is_random and d / 2 <= m <= _TUNING.most_oversampling * d
    return isinstance(shapes.operator, Fourier) or may_be_diagonal and _may_be_large(shapes)


@first_try_of.register
def _(method: Auto, shapes: Shapes) -> FirstTry | None:
    d, most = shapes.operator.shape[1], shapes.max_k
    if d < _TUNING.long_from or isinstance(shapes.operator, Fourier):
        return None
    if shapes.seeks_k:
        fetched = min(math.isqrt(d), _TUNING.most_tried_entries[shapes.is_complex])
        most = min(most, fetched if is_matrix(shapes.operator) else int(_TUNING.tried_share * d))
    return FirstTry(most, _TUNING.try_from_ampleness)


@choices_of.register
def _(method: Auto, shapes: Shapes) -> Hashable:
    projects, height = needs_frame(method, shapes), shapes.operator.shape[0]
    return choices_in_rounds(method, shapes), projects, projects and is_small(height, Tuning())
