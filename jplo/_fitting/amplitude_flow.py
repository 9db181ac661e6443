"""Descent on the error of the amplitudes, with nothing but products by A and A*."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._fitting.pursuit import is_rounding
from jplo._foundations.control import while_loop
from jplo._foundations.numerics import abs2, divide, times_real


class Step(NamedTuple):
    """Where a descent stands."""

    v: Array
    z: Array
    """A v."""
    slope: Array
    direction: Array
    loss: Array
    """The squared error of the amplitudes, over their energy."""
    steps: Array
    goes_on: Array


def phases(z: Array) -> Array:
    """z / |z|, and 0 at zero. It is quicker than `phase`, and only for a z of moderate size."""
    return times_real(z, divide(1, jnp.sqrt(abs2(z)))) if jnp.iscomplexobj(z) else jnp.sign(z)


def fit_amplitudes(
    apply: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    amplitudes: Array,
    v: Array,
    least_gain: float,
    most_steps: float = math.inf,
) -> Step:
    """Polak and Ribière's conjugate gradients on ‖|A v| − √b‖², with Gauss–Newton step lengths.

    It ends once a step lowers that by less than the share `least_gain`. v stays as it is in
    every direction that the data do not determine.
    """
    energy = abs2(amplitudes).sum()

    def step(old: Step) -> Step:
        turns = phases(old.z)
        slope = adjoint(old.z - times_real(turns, amplitudes))
        memory = divide(jnp.vdot(slope, slope - old.slope).real, abs2(old.slope).sum())
        direction = times_real(old.direction, jnp.maximum(memory, 0)) - slope
        change = apply(direction)
        length = divide(-jnp.vdot(slope, direction).real, abs2((turns.conj() * change).real).sum())
        v, z = old.v + times_real(direction, length), old.z + times_real(change, length)
        loss, count = divide(abs2(jnp.sqrt(abs2(z)) - amplitudes).sum(), energy), old.steps + 1
        gains = (loss < (1 - least_gain) * old.loss) & ~is_rounding(256 * loss)
        return Step(v, z, slope, direction, loss, count, gains & (count < most_steps))

    zero, unknown = jnp.zeros_like(v), jnp.full_like(energy, jnp.finfo(v.dtype).max)
    start = Step(v, apply(v), zero, zero, unknown, jnp.int32(0), jnp.array(True))
    return while_loop(lambda state: state.goes_on, step, start)
