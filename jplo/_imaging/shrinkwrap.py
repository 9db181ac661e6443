"""Shrinkwrap (Marchesini et al., Phys. Rev. B 68, 140101): a picture whose outline is unknown.

Each round is one whole start, with its own threshold. The answer is the start that fits best with
the fewest pixels, once two others have reached the same picture.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._foundations.control import fori_loop
from jplo._foundations.hashing import random_signals
from jplo._foundations.numerics import abs2, divide, norm, sqrt
from jplo._foundations.pytree import field_dtype, pytree, with_fields
from jplo._imaging.consensus import ALIKE, LARGEST_UNSEEN_ERROR, Consensus, held_out
from jplo._imaging.frames import Frame, Framed, framed
from jplo._methods.policy import Policy
from jplo._methods.protocol import Estimate
from jplo._methods.rounds import Proposal, Round, RoundsState, Search, spread_evenly
from jplo._methods.space import Space
from jplo._operators.structure import symmetries_of

_THRESHOLDS = (0.62, 0.12)
"""Of the blurred modulus's own weighted mean, which one bright pixel moves less than its peak.
Most starts take a high one. Lower keeps faint parts, and leaves room for wrong pictures."""
_BLURS = 2.25, 1.0
"""In pixels: the first, and the last."""
_AUTOCORRELATION_THRESHOLD = 0.04

_UPDATES = 30
_STEPS_BETWEEN = 20
_STEPS_IN_FULL_BOX = 60
_FULL_SHARE = 0.75
_RELAXATION = 0.8
_DAMPING = 0.05
"""A pull towards the data. Without it, noise keeps the picture from settling."""

_LEAST_STARTS = 8
_LEAST_STARTS_IN_FULL_BOX = 3
_MOST_STARTS = 24
_KEPT_STARTS = 12
_WITNESSES = 2
"""How many other starts must agree with the best."""
_PRICE_OF_PIXELS = 0.75
"""The power of its size by which a start's error is multiplied. A loose outline fits better."""
_POINTS_SHARE = 0.6
_POINTS_SLACK = 1.2
_POINTS_ERROR = 0.3
"""Another search's x is taken if it has that share of the pixels, and an error below both."""


class Starts(NamedTuple):
    """The best starts so far, best first, in the frame's units."""

    pictures: Array
    scores: Array
    unseen_errors: Array
    agreement: Array
    """Of the best with its witnesses: the least of their correlations."""


def _shape(frame: Frame) -> tuple[int, ...]:
    operator: Any = frame.operator
    return operator.signal_shape


def _blurred(image: Array, width: Array) -> Array:
    for axis, length in enumerate(image.shape):
        squares = np.subtract.outer(*2 * [np.arange(length, dtype=np.float32)]) ** 2
        kernel = jnp.exp(-squares / (2 * width**2))
        kernel /= kernel.sum(1, keepdims=True)  # Else the box's own edge would look dark.
        image = jnp.moveaxis(jnp.tensordot(kernel, image, (1, axis)), 0, axis)
    return image


def _first_state(
    problem: Framed, frame: Frame, given: Round, is_narrow: Array
) -> tuple[Array, Array]:
    """Random phases within the support or the box; if it `is_narrow`, the autocorrelation."""
    if (outline := problem.support) is None:
        middle = np.ravel_multi_index(tuple(n // 2 for n in _shape(frame)), _shape(frame))
        wave = frame.forward((jnp.arange(problem.d) == middle).astype(given.memory.pictures.dtype))
        echoes = jnp.abs(frame.back(frame.used * frame.amplitudes**2 * wave))
        outline = echoes >= is_narrow * _AUTOCORRELATION_THRESHOLD * echoes.max()
    z = frame.forward(
        outline * random_signals(given.seed, given.number, (problem.d,), problem.is_complex)
    )
    return frame.used * frame.toward_data(z), outline


def _fills_its_box(problem: Framed, starts: Starts) -> Array:
    room = problem.d if problem.support is None else problem.support.sum()
    return (starts.pictures[0] != 0).sum() > _FULL_SHARE * room


def _one_start(problem: Framed, frame: Frame, given: Round) -> tuple[Array, Array]:
    """The picture, and the steps taken."""
    u, _ = spread_evenly(given.number)
    # Where there is no outline to find, plain reflections do better, but need longer.
    shrinks = ~_fills_its_box(problem, given.memory) | (given.number % 4 == 3)
    threshold = shrinks * (_THRESHOLDS[0] + (_THRESHOLDS[1] - _THRESHOLDS[0]) * u**2)
    damping = shrinks * jnp.float32(_DAMPING)
    steps = jnp.where(shrinks, _STEPS_BETWEEN, _STEPS_IN_FULL_BOX).astype(jnp.int32)

    def reflect_and_shrink(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        outline = state[1]

        def step(_: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            p = frame.forward(problem.within(frame.back(both[0]), outline))
            return frame.reflect(both[0], p, _RELAXATION, damping)

        z, fitting = fori_loop(steps, step, (state[0], state[0]))
        progress = count.astype(jnp.float32) / (_UPDATES - 1)
        modulus = sqrt(abs2(frame.back(fitting))).reshape(_shape(frame))
        level = _blurred(modulus, _BLURS[0] + (_BLURS[1] - _BLURS[0]) * progress).ravel()
        outline = level >= threshold * divide(level @ level, level.sum())
        return z, outline if problem.support is None else outline & problem.support

    first = _first_state(problem, frame, given, shrinks & (given.number % 4 != 2))
    z, outline = fori_loop(_UPDATES, reflect_and_shrink, first)

    return problem.within(frame.back(z), outline), _UPDATES * steps


def _score(x: Array, error: Array) -> Array:
    size = (x != 0).sum(dtype=jnp.float32)
    return jnp.where(size > 0, error * size**_PRICE_OF_PIXELS, jnp.inf)


def _correlations(frame: Frame, x: Array, others: Array) -> Array:
    """Of the moduli, at the best shift and twin, over twice the area that the larger covers."""
    A, own = frame.operator, jnp.abs(x) * divide(1, norm(x))

    def correlation(other: Array) -> Array:
        moved = symmetries_of(A).nearest(A, jnp.abs(other) * divide(1, norm(other)), own)
        size = jnp.maximum(*((picture != 0).sum(dtype=jnp.float32) for picture in (x, other)))
        means = jnp.stack([own.sum(), moved.sum()]) * divide(1, sqrt(2 * size))
        return divide(own @ moved - means.prod(), sqrt((1 - means**2).prod()))

    return lax.map(correlation, others)


@pytree
class Shrinkwrap(Search):
    """Reflections within an outline that follows the blurred picture. It is part of `auto`."""

    policy: ClassVar[Policy] = Search.policy._replace(view=framed)

    def first_memory(self, problem: Framed) -> Starts:
        count, dtype = _KEPT_STARTS, field_dtype(np.float32, problem.is_complex)
        ones = jnp.ones(count, jnp.float32)
        return Starts(jnp.zeros((count, problem.d), dtype), jnp.inf * ones, ones, jnp.float32(0))

    def budget(self, problem: Framed, space: Space) -> Array:
        starts = jnp.ceil(self.effort * _MOST_STARTS).astype(problem.m.dtype)
        return jnp.maximum(starts, _WITNESSES + 1)

    def propose(self, problem: Framed, given: Round) -> Proposal:
        frame = problem.frame
        unseen = held_out(frame.used, given.seed)
        x, steps = _one_start(problem, with_fields(frame, used=frame.used & ~unseen), given)
        error = frame.error(x, frame.used & ~unseen)
        unseen_error = frame.error(x, unseen)
        score = _score(x, (error + unseen_error) / 2)

        place, places = (given.memory.scores <= score).sum(), jnp.arange(_KEPT_STARTS)

        def inserted(old: Array, new: Array) -> Array:
            return old[places - (places > place)].at[place].set(new, mode="drop")

        pictures, scores, errors = map(inserted, given.memory[:3], (x, score, unseen_error))
        alike = jnp.sort(_correlations(frame, pictures[0], pictures[1:]))
        return Proposal(
            x=problem.from_frame(x),
            steps=steps,
            memory=Starts(pictures, scores, errors, alike[-_WITNESSES]),
            # Refining may find an exact fit, with the faint parts that the outline left out.
            is_promising=place == 0,
        )

    def done(self, problem: Framed, state: RoundsState) -> Array:
        return state.rounds[0] >= self.budget(problem, state.space)

    def result(self, problem: Framed, state: RoundsState) -> Estimate:
        """By itself it takes all its starts, and gives the best, confirmed or not."""
        x = problem.from_frame(state.memories[0].pictures[0])
        return super().result(problem, state)._replace(x=x)

    def has_consensus(self, problem: Framed, starts: Starts, rounds: Array) -> Array:
        """Whether the best start is confirmed, after enough of them to have met a better one."""
        least = jnp.where(_fills_its_box(problem, starts), _LEAST_STARTS_IN_FULL_BOX, _LEAST_STARTS)
        enough = jnp.minimum(least, self.effort * _MOST_STARTS)
        predicts = starts.unseen_errors[0] < LARGEST_UNSEEN_ERROR
        return (rounds >= enough) & (starts.agreement >= ALIKE) & predicts

    def is_points(self, starts: Starts, x: Array, error: Array) -> Array:
        """Whether another search's x is a fair fit of scattered points, which need no outline."""
        is_smaller = (x != 0).sum() < _POINTS_SHARE * (starts.pictures[0] != 0).sum()
        return is_smaller & (error < _POINTS_ERROR)

    def answer(self, problem: Framed, starts: Starts, rounds: Array, other: Estimate) -> Estimate:
        """The best start, unless it is unconfirmed and the `other` searches have done better."""
        frame, x = problem.frame, starts.pictures[0]
        is_reached = self.has_consensus(problem, starts, rounds)
        theirs = problem.to_frame(other.x)
        # The closest start may be the very one from which their x was refined.
        witness = jnp.sort(_correlations(frame, theirs, starts.pictures))[-2]
        own_error, their_error = (frame.error(v, frame.used) for v in (x, theirs))
        is_plausible = (witness >= ALIKE) | (_score(theirs, their_error) < starts.scores[0])
        is_as_good = their_error < _POINTS_SLACK * own_error
        decides = (rounds > 0) & ~(self.is_points(starts, theirs, their_error) & is_as_good)
        is_theirs = ~decides | ~is_reached & is_plausible & (their_error < own_error)
        if problem.start is not None and problem.support is None:
            wanted = problem.to_frame(problem.start)
            x = symmetries_of(frame.operator).nearest(frame.operator, x, wanted)
        consensus = Consensus(
            agreement=jnp.where(is_theirs, witness, starts.agreement),
            unseen_error=starts.unseen_errors[0],
            is_reached=is_reached & decides,
            decides=decides,
        )
        return other._replace(
            x=jnp.where(is_theirs, other.x, problem.from_frame(x)),
            details=other.details._replace(witness=consensus),
        )
