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
from jplo._methods.projections.flat_start import FlatStart
from jplo._methods.projections.method import Projections, Tuning, is_small, is_sparse
from jplo._methods.projections.shrinkwrap import Shrinkwrap
from jplo._methods.protocol import Estimate
from jplo._methods.rounds import InRounds, RoundsState, Search, choices_in_rounds
from jplo._methods.traits import FirstTry, Shapes, choices_of, first_try_of, needs_frame
from jplo._operators.dense import Dense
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
    """With more rows for each unknown, a matrix needs no projections, and is spared their copy."""
    turns_of_leader: int = 3
    factored_share: float = 0.3
    """Of its rounds, where another search leads: it seldom finds what that one has missed."""
    rounds_before_projecting: int = 2
    """Of the factored search, where nothing is known of x: projections would miss a sparse one."""
    projections_per_turn: int = 16
    """Their rounds are short, and seldom refined."""
    rounds_in_box: int = 32
    """Of projections, before shrinkwrap. They fit exact data of an object that fills its box."""


_TUNING = _Tuning()


class _Part(NamedTuple):
    search: Any
    memory: Any
    rounds: Array


@pytree
class Auto(InRounds):
    """`Factored` alone on a small sparse problem. On others, `MessagePassing` joins it.

    Where A* A is diagonal, `Projections` joins too. A Fourier pattern gets shrinkwrap, and any
    other structured A a few projections from a flat start. From d = 128 on, all wait for a
    spectral start and a pursuit, which solve a problem with rows to spare far sooner.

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
        is_fourier = _is_fourier(problem)
        # Message passing has no model of outliers or of a background.
        is_plain = not problem.robust and problem.background_shape is None
        if is_plain and not is_fourier and _may_be_large(problem):
            searches.append(MessagePassing())
        if problem.frame is not None:
            searches += [Shrinkwrap()] * _may_be_picture(problem) + [FlatStart()] * (not is_fourier)
            searches.append(Projections())
        return [with_fields(search, effort=self.effort) for search in searches]

    def _parts(self, problem: ScaledProblem, state: RoundsState) -> dict[type, Any]:
        """Each kind of search, with its memory and its rounds so far."""
        parts = zip(self._searches(problem), state.memories, state.rounds, strict=True)
        return {type(part[0]): _Part(*part) for part in parts}

    def _budgets(self, problem: ScaledProblem, state: RoundsState) -> Sequence[Array]:
        parts, projects, passes = self._parts(problem, state), _projects(problem), jnp.array(False)
        if MessagePassing in parts:
            passes = _is_large(problem) & (parts[MessagePassing].memory.divergences == 0)
        is_many = problem.k_is_given & (problem.k > _TUNING.few_entries)
        follows = _is_fourier(problem) | (projects | passes) & is_many
        shares: dict[type, Any] = {
            Factored: jnp.where(follows, _TUNING.factored_share, 1) if len(parts) > 1 else 1,
            MessagePassing: passes,
            Shrinkwrap: ~is_sparse(problem),
            FlatStart: _is_large(problem) & ~is_sparse(problem),
            Projections: projects,
        }
        return [p.search.budget(problem, state.space) * shares[kind] for kind, p in parts.items()]

    def _queue(self, problem: ScaledProblem, state: RoundsState) -> Array:
        parts = self._parts(problem, state)
        is_many = problem.k_is_given & (problem.k > _TUNING.few_entries)
        is_blind = ~problem.k_is_given & (not problem.nonnegative and problem.support is None)

        def place(kind: type, rounds: Array) -> Any:
            if kind is Factored:
                return jnp.where(is_many, _TUNING.turns_of_leader * rounds + 1.5, rounds)
            if kind is MessagePassing:
                return rounds + 0.5 * ~is_many
            if kind is FlatStart:
                # Any other matrix is most often random, and then a flat x is no better a start.
                return jnp.where(_projects(problem) | (not is_matrix(problem.operator)), -1, 0.75)
            if not _is_fourier(problem):
                return rounds / _TUNING.projections_per_turn + 0.75
            first = is_blind * _TUNING.rounds_before_projecting - 0.5
            if kind is Shrinkwrap:
                return first + 0.2
            return first + 0.4 * (rounds >= _TUNING.rounds_in_box)

        return jnp.stack([place(kind, part.rounds) for kind, part in parts.items()])

    def _suffices(self, problem: ScaledProblem, state: RoundsState, budgets: Array) -> Array:
        parts = self._parts(problem, state)
        if Projections not in parts:
            return state.best.suffices(problem, budgets.max())
        own = parts[Projections].search.suffices(problem, state, budgets[-1])
        if FlatStart in parts:
            # A dense x has local minima that only a long run of projections leaves.
            projects, is_dense = _projects(problem), 2 * (state.best.x != 0).sum() > problem.d
            usual = state.best.suffices(problem, budgets[:-1].max()) & ~(projects & is_dense)
            return usual | own & projects | parts[FlatStart].memory.is_confirmed
        if Shrinkwrap not in parts:
            return own
        search, starts, rounds = parts[Shrinkwrap]
        is_picture = ~search.is_points(starts, state.best.x, state.best.misfit)
        is_agreed = search.has_consensus(problem, starts, rounds) & is_picture
        return is_agreed | own & (rounds >= budgets[-2]) | state.best.is_exact(problem)

    def result(self, problem: ScaledProblem, state: RoundsState) -> Estimate:
        parts, estimate = self._parts(problem, state), super().result(problem, state)
        if FlatStart in parts:
            return parts[FlatStart].search.answer(problem, parts[FlatStart].memory, estimate)
        if Shrinkwrap not in parts:
            return estimate
        search, starts, rounds = parts[Shrinkwrap]
        return search.answer(problem, starts, rounds * ~state.best.is_exact(problem), estimate)


def _is_fourier(problem: ScaledProblem) -> bool:
    return problem.frame is not None and isinstance(problem.frame.operator, Fourier)


def _may_be_picture(problem: ScaledProblem) -> bool:
    """Whether x may be a compact object in its box. In one dimension none is unique."""
    if problem.frame is None or not isinstance(A := problem.frame.operator, Fourier):
        return False
    is_image = sum(n > 1 for n in A.signal_shape) > 1 and not is_small(A.shape[0], Tuning())
    return is_image and (problem.seeks_k or 2 * problem.max_k > problem.d)


def _projects(problem: ScaledProblem) -> Array:
    if problem.frame is None:
        return jnp.array(False)
    return problem.frame.is_diagonal & (_is_fourier(problem) | _is_large(problem))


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
    is_tall = isinstance(shapes.operator, Dense) and m > _TUNING.most_oversampling * d
    may_be_diagonal = not shapes.is_random and d / 2 <= m and not is_tall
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
