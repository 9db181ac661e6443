"""Alternating projections from a flat start, for a weak object under a known probe."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._fitting.evidence import Contest
from jplo._foundations.control import select, unless, while_loop
from jplo._foundations.hashing import uniform
from jplo._foundations.metrics import fidelity
from jplo._foundations.numerics import abs2, divide, norm, sqrt, times_real
from jplo._foundations.pytree import field_dtype, pytree, with_fields
from jplo._imaging.consensus import ALIKE, LARGEST_UNSEEN_ERROR, Consensus, held_out
from jplo._imaging.frames import Frame, Framed
from jplo._methods.protocol import Estimate
from jplo._methods.rounds import Proposal, Round, Search
from jplo._methods.space import Space

_MOST_STEPS = 150
_MOMENTUM = 0.85
_LEAST_GAIN = 1e-4
"""Of the squared error, in a step."""
_ROUGHNESS = 0.7
"""Of the second start, which is flat only on average."""
_LEAST_FLATNESS = 0.7
"""The overlap with a flat x's field that shows x to be dense. It is at most √(k/d)."""
_SLACK = 1.05
"""By what factor another search must fit better. So little may come of fitting the noise."""


class _Descent(NamedTuple):
    x: Array
    z: Array
    change: tuple[Array, Array]
    loss: Array
    gain: Array
    steps: Array


def _descend(frame: Frame, x: Array) -> _Descent:
    """Each step projects on the data, and moves x towards that along the gradient.

    Where A* A is a multiple of the identity, that is the projection on A's range. Elsewhere it
    needs no inverse, and x stays as it is in every direction that the data do not determine.
    """

    def step(old: _Descent) -> _Descent:
        x, z = (v + times_real(c, _MOMENTUM) for v, c in zip(old[:2], old.change, strict=True))
        pull = frame.toward_data(z) - z
        slope = frame.operator.adjoint(pull)
        slope = slope if frame.is_complex else slope.real
        image = frame.forward(slope)
        length = divide(abs2(slope).sum(), abs2(image).sum())
        x, z, loss = x + times_real(slope, length), z + times_real(image, length), abs2(pull).sum()
        gain = (old.gain + jnp.abs(1 - divide(loss, old.loss))) / 2
        return _Descent(x, z, (x - old.x, z - old.z), loss, gain, old.steps + 1)

    def goes_on(now: _Descent) -> Array:
        return (now.steps < _MOST_STEPS) & (now.gain > _LEAST_GAIN)

    z = frame.forward(x)
    scale = divide(norm(frame.used * frame.amplitudes), norm(frame.used * z))
    x, z, one = scale * x, scale * z, jnp.float32(1)
    return while_loop(goes_on, step, _Descent(x, z, (0 * x, 0 * z), 0 * one, one, jnp.int32(0)))


def _flat_field(frame: Frame) -> Array:
    """Of norm 1."""
    ones = jnp.ones((1, frame.operator.shape[1]), field_dtype(jnp.float32, frame.is_complex))
    return (field := frame.forward(ones)[0]) * divide(1, norm(field))


def _likeness(frame: Frame, z: Array, other: Array) -> Array:
    """Any two weak objects are nearly flat, so only the rest of their fields is compared."""
    flat = _flat_field(frame)
    return sqrt(fidelity(*(one - jnp.vdot(flat, one) * flat for one in (z, other))))


class Tried(NamedTuple):
    """What came of the flat start."""

    x: Array
    consensus: Consensus
    """It `is_reached` if x is dense and unseen rows are predicted, even if the starts differ."""

    @property
    def is_confirmed(self) -> Array:
        """Whether no other search is needed."""
        return self.consensus.is_reached & self.consensus.agree


@pytree
class FlatStart(Search):
    """One round, from a flat x and from a rough one that checks it. It is part of `auto`."""

    def first_memory(self, problem: Framed) -> Tried:
        return Tried(jnp.zeros(problem.d, problem.dtype), Consensus())

    def budget(self, problem: Framed, space: Space) -> Array:
        return jnp.ones_like(problem.m)

    def propose(self, problem: Framed, given: Round) -> Proposal:
        frame = problem.frame
        real, imaginary = uniform(given.seed, jnp.int32(-3), (2, 1, problem.d))
        rough = 1 + _ROUGHNESS * (real + 1j * imaginary if problem.is_complex else real)
        first = _descend(frame, jnp.ones_like(rough))

        def checked() -> tuple[Consensus, Array]:
            unseen = held_out(frame.used, given.seed)
            second = _descend(with_fields(frame, used=frame.used & ~unseen), rough)
            overlap = _likeness(frame, first.z[0], second.z[0])
            error = frame.error(second.x[0], unseen)
            predicts = error < LARGEST_UNSEEN_ERROR
            return Consensus(overlap, error, predicts, jnp.array(False)), second.steps

        is_dense = fidelity(first.z[0], _flat_field(frame)) > _LEAST_FLATNESS**2
        consensus, steps = unless(~is_dense, (Consensus(), jnp.int32(0)), checked)
        tried = Tried(problem.from_frame(first.x[0]), consensus)
        return Proposal(
            x=tried.x,
            steps=first.steps + steps,
            memory=tried,
            # The final fit is all that a confirmed x needs, but a sweep without noise makes none.
            is_promising=~tried.is_confirmed | problem.noise_is_given & (problem.noise_norm == 0),
            may_prune=~consensus.is_reached,
        )

    def answer(self, problem: Framed, tried: Tried, other: Estimate) -> Estimate:
        """The flat start's x if it predicts, unless the `other` searches fit better.

        Theirs may lack entries, or hold anything where the data determine nothing.
        """
        frame, is_reached = problem.frame, tried.consensus.is_reached
        both = jnp.stack([problem.to_frame(problem.allowed(x)) for x in (tried.x, other.x)])
        own, theirs = (frame.error(x, frame.used) for x in both)
        is_own = is_reached & (own < (_SLACK if problem.start is None else 1) * theirs)
        is_same = is_reached & (_likeness(frame, *frame.forward(both)) >= ALIKE)
        consensus = select(is_own | is_same, tried.consensus, Consensus())
        contest = select(tried.is_confirmed, Contest.unopposed(problem.m.dtype), other.details)
        return other._replace(
            x=jnp.where(is_own, tried.x, other.x), details=contest._replace(witness=consensus)
        )
