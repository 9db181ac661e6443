"""`auto` for an A that projections suit, and the one choice by which the solver comes here."""

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._fitting.evidence import CONVINCING, Best
from jplo._foundations.arrays import is_concrete_array
from jplo._foundations.data import Data
from jplo._foundations.numerics import abs2, divide, norm
from jplo._foundations.pytree import pytree, unchecked
from jplo._imaging.consensus import Consensus
from jplo._imaging.flat_start import FlatStart
from jplo._imaging.frames import Framed, framed
from jplo._imaging.projections import Projections, is_small, is_sparse
from jplo._imaging.shrinkwrap import Shrinkwrap
from jplo._methods.auto import (
    Auto,
    greedy_search,
    has_many_entries,
    may_take_turns,
    standings,
    takes_turns,
    usual_searches,
)
from jplo._methods.factored.method import Factored
from jplo._methods.policy import Policy
from jplo._methods.protocol import Estimate, Method
from jplo._methods.rounds import RoundsState, Search, Standing, has_several_starts
from jplo._operators.base import Dense
from jplo._operators.fourier import Fourier
from jplo._operators.structure import is_matrix

_MOST_OVERSAMPLING = 8
"""With more rows for each unknown, a matrix needs no projections, and is spared their copy."""
_SAMPLED_COLUMNS = 12
_ORTHOGONAL_BELOW = 0.3
"""Over √m, their median overlap. Independent entries give 0.67 or more."""
_ROUNDS_BEFORE_PROJECTING = 2
"""Of the factored search, where nothing is known of x: projections would miss a sparse one."""
_PROJECTIONS_PER_TURN = 16
"""Their rounds are short, and seldom refined."""
_ROUNDS_IN_BOX = 32
"""Of projections, before shrinkwrap. They fit exact data of an object that fills its box."""
_NOISE_SLACK = 1.1
_SMOOTH, _WHITE = 0.8, 0.05
"""Correlations of neighbouring rows. What a wrong x leaves of smooth data is smooth too."""


def for_operator(method: Method, data: Data) -> Method:
    """The method, or in place of `auto` its form that also projects, if A may need that."""
    if type(method) is not Auto or not (isinstance(data.operator, Fourier) or _may_be_frame(data)):
        return method
    return unchecked(OfPattern if isinstance(data.operator, Fourier) else OfFrame, **vars(method))


def _may_be_frame(data: Data) -> bool:
    """Whether A* A may be diagonal: by A's shape, and by a matrix's entries if they are known."""
    A, (m, d) = data.operator, data.operator.shape
    is_complex = np.dtype(A.dtype).kind == "c"
    # Its rank must be d. To a real x, a complex row counts as two.
    if data.is_random or m * (1 + (is_complex > data.is_complex)) < d or not may_take_turns(data):
        return False
    if not isinstance(A, Dense) or m > _MOST_OVERSAMPLING * d:
        return not isinstance(A, Dense)
    return _looks_orthogonal(data, A.matrix) if is_concrete_array(A.matrix) else is_complex


def _looks_orthogonal(data: Data, matrices: Any) -> bool:
    """Whether, in any of the matrices, a few columns overlap far less than random ones."""
    step = max(matrices.shape[-1] // _SAMPLED_COLUMNS, 1)
    with np.errstate(all="ignore"):
        columns = np.nan_to_num(np.asarray(matrices)[..., ::step], posinf=0, neginf=0)
        columns = columns / abs(columns).max(-2, keepdims=True)
        columns /= np.linalg.norm(columns, axis=-2, keepdims=True)
        gram = columns.conj().swapaxes(-1, -2) @ columns
        is_apart = (
            abs(gram if data.is_complex else gram.real)
            < _ORTHOGONAL_BELOW / columns.shape[-2] ** 0.5
        )
    return bool((is_apart.sum((-2, -1)) > (~np.isnan(gram)).sum((-2, -1)) / 2).any())


def _choices(data: Data) -> Hashable:
    return has_several_starts(data), is_small(data)


@pytree
class OfPattern(Auto):
    """For a Fourier pattern: the factored search, shrinkwrap if x may be a picture, projections."""

    policy: ClassVar[Policy] = Search.policy._replace(view=framed, choices=_choices)

    def _searches(self, problem: Framed) -> Sequence[Search]:
        A: Any = problem.frame.operator
        # In one dimension no picture is unique.
        is_image = sum(n > 1 for n in A.signal_shape) > 1 and not is_small(problem)
        may_be_picture = is_image and (problem.seeks_k or 2 * problem.max_k > problem.d)
        shrinkwrap = [Shrinkwrap(self.effort)] * may_be_picture
        return [Factored(self.effort), *shrinkwrap, Projections(self.effort)]

    def _lineup(self, problem: Framed, state: RoundsState) -> list[Standing]:
        is_blind = ~problem.k_is_given & (not problem.nonnegative and problem.support is None)
        first = is_blind * _ROUNDS_BEFORE_PROJECTING - 0.5
        shrinkwrap = [Standing(~is_sparse(problem), first + 0.2)] * (len(state.rounds) > 2)
        projections = Standing(1, first + 0.4 * (state.rounds[-1] >= _ROUNDS_IN_BOX))
        return [*standings(problem, state, 1, other_leads=True), *shrinkwrap, projections]

    def _suffices(self, problem: Framed, state: RoundsState, budgets: Array) -> Array:
        best, projected = state.best, Projections(self.effort).suffices(problem, state, budgets[-1])
        if len(state.rounds) == 2:
            return projected
        search, starts, rounds = Shrinkwrap(self.effort), state.memories[1], state.rounds[1]
        is_agreed = search.has_consensus(problem, starts, rounds)
        is_agreed &= ~search.is_points(starts, best.x, best.misfit)
        return is_agreed | projected & (rounds >= budgets[1]) | best.is_exact(problem)

    def result(self, problem: Framed, state: RoundsState) -> Estimate:
        estimate = super().result(problem, state)
        if len(state.rounds) == 2:
            return estimate
        rounds = state.rounds[1] * ~state.best.is_exact(problem)
        return Shrinkwrap(self.effort).answer(problem, state.memories[1], rounds, estimate)


def _projects(problem: Framed) -> Array:
    return problem.frame.is_diagonal & takes_turns(problem)


def _is_at_noise(problem: Framed, best: Best) -> Array:
    """Whether a fit leaves only the noise that is known; or, of smooth data, nothing smooth."""
    rows = jnp.stack([best.amplitudes**2, problem.intensities - best.amplitudes**2])
    is_explained = norm(rows[1]) < _NOISE_SLACK * problem.noise_norm
    rows = problem.used * (rows - rows.sum(1, keepdims=True) / problem.m)
    of_fit, of_rest = divide((rows * jnp.roll(rows, 1, 1)).sum(1), abs2(rows).sum(1))
    is_white = (of_fit > _SMOOTH) & (of_rest < _WHITE)
    return (best.evidence > CONVINCING) & (is_explained | is_white & ~problem.noise_is_given)


@pytree
class OfFrame(Auto):
    """For any other structured A: the usual searches, a flat start, and projections."""

    policy: ClassVar[Policy] = OfPattern.policy._replace(
        first_search=lambda data: greedy_search(data, witness=Consensus())
    )

    def _searches(self, problem: Framed) -> Sequence[Search]:
        return [*usual_searches(problem, self.effort), FlatStart(), Projections(self.effort)]

    def _lineup(self, problem: Framed, state: RoundsState) -> list[Standing]:
        projects = _projects(problem)
        # Any other matrix is most often random, and then a flat x is no better a start.
        place = jnp.where(projects | (not is_matrix(problem.operator)), -1, 0.75)
        return [
            *standings(problem, state, len(state.rounds) - 2, projects & has_many_entries(problem)),
            Standing(takes_turns(problem) & ~is_sparse(problem), place),
            Standing(projects, state.rounds[-1] / _PROJECTIONS_PER_TURN + 0.75),
        ]

    def _suffices(self, problem: Framed, state: RoundsState, budgets: Array) -> Array:
        # A dense x has local minima that only a long run of projections leaves.
        projects, is_dense = _projects(problem), 2 * (state.best.x != 0).sum() > problem.d
        usual = state.best.suffices(problem, budgets[:-1].max()) & ~(projects & is_dense)
        projected = projects & Projections(self.effort).suffices(problem, state, budgets[-1])
        projected |= projects & _is_at_noise(problem, state.best)
        return usual | projected | state.memories[-2].consensus.is_confirmed

    def result(self, problem: Framed, state: RoundsState) -> Estimate:
        return FlatStart().answer(problem, state.memories[-2], super().result(problem, state))
