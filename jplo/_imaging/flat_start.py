"""A descent from a flat start, for a weak object under a known probe."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._fitting.amplitude_flow import fit_amplitudes
from jplo._fitting.evidence import Contest
from jplo._foundations.control import select, unless
from jplo._foundations.hashing import random_signals
from jplo._foundations.metrics import fidelity
from jplo._foundations.numerics import divide, norm, sqrt, times_real
from jplo._foundations.pytree import field_dtype, pytree
from jplo._imaging.consensus import ALIKE, LARGEST_UNSEEN_ERROR, Consensus, held_out
from jplo._imaging.frames import Frame, Framed
from jplo._methods.protocol import Estimate
from jplo._methods.rounds import Proposal, Round, Search
from jplo._methods.space import Space

_MOST_STEPS = 60, 150
"""Of the answer, in which more would fit noise where x is dim; and of the rough start."""
_LEAST_GAIN = 1e-4
"""Of the squared error, in a step."""
_ROUGHNESS = 0.7
"""Of the second start, which is flat only on average."""
_LEAST_FLATNESS = 0.7
"""The overlap with a flat x's field that shows x to be dense. It is at most √(k/d)."""
_SLACK = 1.05
"""By what factor another search must fit better. So little may come of fitting the noise."""


def _descend(frame: Frame, used: Array, x: Array, most_steps: int) -> tuple[Array, Array]:
    """From x at the data's scale, on the rows that are `used`: the x at the end, and the steps."""
    A, amplitudes = frame.operator, used * frame.amplitudes
    found = fit_amplitudes(
        lambda v: times_real(A.apply(v), used.astype(jnp.float32)),
        lambda z: A.adjoint(z) if frame.is_complex else A.adjoint(z).real,
        amplitudes,
        x * divide(norm(amplitudes), norm(used * A.apply(x))),
        _LEAST_GAIN,
        most_steps,
    )
    return found.v, found.steps


def _flat_field(frame: Frame) -> Array:
    """The field of a flat x, with norm 1."""
    ones = jnp.ones(frame.operator.shape[1], field_dtype(jnp.float32, frame.is_complex))
    return (field := frame.forward(ones)) * divide(1, norm(field))


def _likeness(frame: Frame, x: Array, other: Array) -> Array:
    """Any two weak objects are nearly flat, so only the rest of their fields is compared."""
    flat, fields = _flat_field(frame), frame.forward(jnp.stack([x, other]))
    return sqrt(fidelity(*(one - jnp.vdot(flat, one) * flat for one in fields)))


class Tried(NamedTuple):
    """What came of the flat start."""

    x: Array
    consensus: Consensus
    """It `is_reached` if x is dense and unseen rows are predicted, even if the starts differ."""


@pytree
class FlatStart(Search):
    """One round, from a flat x and from a rough one that checks it. It is part of `auto`."""

    def first_memory(self, problem: Framed) -> Tried:
        return Tried(jnp.zeros(problem.d, problem.dtype), Consensus())

    def budget(self, problem: Framed, space: Space) -> Array:
        return jnp.ones_like(problem.m)

    def propose(self, problem: Framed, given: Round) -> Proposal:
        frame = problem.frame
        rough = 1 + _ROUGHNESS * random_signals(given.seed, -3, (problem.d,), problem.is_complex)
        x, first_steps = _descend(frame, frame.used, jnp.ones_like(rough), _MOST_STEPS[0])

        def checked() -> tuple[Consensus, Array]:
            unseen = held_out(frame.used, given.seed)
            second, steps = _descend(frame, frame.used & ~unseen, rough, _MOST_STEPS[1])
            overlap, error = _likeness(frame, x, second), frame.error(second, unseen)
            return Consensus(overlap, error, error < LARGEST_UNSEEN_ERROR, jnp.array(False)), steps

        is_dense = fidelity(frame.forward(x), _flat_field(frame)) > _LEAST_FLATNESS**2
        consensus, steps = unless(~is_dense, (Consensus(), jnp.int32(0)), checked)
        tried = Tried(problem.from_frame(x), consensus)
        return Proposal(
            x=tried.x,
            steps=first_steps + steps,
            memory=tried,
            # The final fit is all that a confirmed x needs, but a sweep without noise makes none.
            is_promising=~tried.consensus.is_confirmed
            | problem.noise_is_given & (problem.noise_norm == 0),
            may_prune=~consensus.is_reached,
        )

    def answer(self, problem: Framed, tried: Tried, other: Estimate) -> Estimate:
        """The flat start's x if it predicts, unless the `other` searches fit better.

        Theirs may lack entries, or hold anything where the data determine nothing.
        """
        frame, is_reached = problem.frame, tried.consensus.is_reached
        both = [problem.to_frame(problem.allowed(x)) for x in (tried.x, other.x)]
        own, theirs = (frame.error(x, frame.used) for x in both)
        is_own = is_reached & (own < (_SLACK if problem.start is None else 1) * theirs)
        is_same = is_reached & (_likeness(frame, *both) >= ALIKE)
        consensus = select(is_own | is_same, tried.consensus, Consensus())
        contest = select(
            tried.consensus.is_confirmed, Contest.unopposed(problem.m.dtype), other.details
        )
        return other._replace(
            x=jnp.where(is_own, tried.x, other.x), details=contest._replace(witness=consensus)
        )
