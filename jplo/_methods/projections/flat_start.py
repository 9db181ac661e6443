"""Alternating projections from a flat start, for a weak object under a known probe."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._fitting.consensus import (
    ALIKE,
    LARGEST_UNSEEN_ERROR,
    Consensus,
    amplitude_error,
    held_out,
)
from jplo._foundations.control import while_loop
from jplo._foundations.hashing import uniform
from jplo._foundations.numerics import abs2, divide, norm, sqrt, times_real
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import pytree, with_fields
from jplo._methods.projections.method import frame_in
from jplo._methods.rounds import Proposal, Round, Search
from jplo._methods.space import Space
from jplo._operators.frames import Frame


class _Tuning(NamedTuple):
    most_steps: int = 150
    momentum: float = 0.85
    least_gain: float = 1e-4
    """Of the squared error, in a step."""
    roughness: float = 0.7
    """Of the second start, which is flat only on average."""
    least_flatness: float = 0.7
    """The overlap with a flat x's field that shows x to be dense. It is at most √(k/d)."""


_TUNING = _Tuning()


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
        x, z = (
            v + times_real(c, _TUNING.momentum) for v, c in zip(old[:2], old.change, strict=True)
        )
        pull = frame.toward_data(z) - z
        slope = frame.operator.adjoint(pull)
        slope = slope if frame.is_complex else slope.real
        image = frame.forward(slope)
        length = divide(abs2(slope).sum(), abs2(image).sum())
        x, z, loss = x + times_real(slope, length), z + times_real(image, length), abs2(pull).sum()
        gain = (old.gain + jnp.abs(1 - divide(loss, old.loss))) / 2
        return _Descent(x, z, (x - old.x, z - old.z), loss, gain, old.steps + 1)

    def goes_on(now: _Descent) -> Array:
        return (now.steps < _TUNING.most_steps) & (now.gain > _TUNING.least_gain)

    z = frame.forward(x)
    scale = divide(norm(frame.used * frame.amplitudes), norm(frame.used * z))
    x, z, one = scale * x, scale * z, jnp.float32(1)
    return while_loop(goes_on, step, _Descent(x, z, (0 * x, 0 * z), 0 * one, one, jnp.int32(0)))


def _overlap(z: Array, other: Array) -> Array:
    return divide(jnp.abs(jnp.vdot(z, other)), norm(z) * norm(other))


@pytree
class FlatStart(Search):
    """One round, from a flat x and from a rough one that checks it. It is part of `auto`."""

    effort: float = 1.0

    def first_memory(self, problem: ScaledProblem) -> Consensus:
        return Consensus.untested()

    def budget(self, problem: ScaledProblem, space: Space) -> Array:
        return jnp.ones_like(problem.m)

    def propose(self, problem: ScaledProblem, given: Round) -> Proposal:
        frame = frame_in(problem)
        unseen = held_out(frame.used, given.seed)
        real, imaginary = uniform(given.seed, jnp.int32(-3), (2, 1, problem.d))
        rough = 1 + _TUNING.roughness * (real + 1j * imaginary if problem.is_complex else real)
        flat = jnp.ones_like(rough)
        first = _descend(frame, flat)
        second = _descend(with_fields(frame, used=frame.used & ~unseen), rough)

        plain = frame.forward(flat)
        plain *= divide(1, norm(plain))
        # Any two weak objects are nearly flat, so only the rest can show that they agree.
        overlap = _overlap(*(z - jnp.vdot(plain, z) * plain for z in (first.z, second.z)))
        predicted, measured = (sqrt(abs2(z[0])) for z in (second.z, frame.toward_data(second.z)))
        error = amplitude_error(predicted, measured, unseen)
        is_reached = (overlap >= ALIKE) & (error < LARGEST_UNSEEN_ERROR)
        is_reached &= _overlap(first.z, plain) > _TUNING.least_flatness
        return Proposal(
            x=problem.to_field(divide(first.x[0], problem.frame_unit)),
            steps=first.steps + second.steps,
            memory=Consensus(overlap, error, is_reached, jnp.array(False)),
            may_prune=~is_reached,
        )
