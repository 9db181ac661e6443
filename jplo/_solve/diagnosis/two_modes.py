"""Whether b is the sum of two signals' intensities, as from a mixed state or two wavelengths."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._compile.cached_jit import CachedJit
from jplo._fitting.evidence import misfit_of
from jplo._fitting.pursuit import Fit, freedom
from jplo._foundations.control import fori_loop
from jplo._foundations.hashing import uniform
from jplo._foundations.numerics import abs2, divide, sqrt, top_indices
from jplo._solve.inputs.data import Data
from jplo._solve.prepare.check import check
from jplo._solve.prepare.rescale import rescale


class _Tuning(NamedTuple):
    starts: int = 8
    steps: int = 600
    momentum: float = 0.8
    start_noise: float = 0.5
    first_excess: int = 3
    used_share: float = 0.5
    """Of the rows, the most that the two signals' unknowns may use up."""
    least_gain: float = 9.0
    """By what factor the variance left in each spare row must fall."""


_TUNING = _Tuning()


@CachedJit
def second_mode(given: Data, x: Array) -> Array:
    """The weaker signal's share of the light, if two fit far better than x does. Else 0."""
    problem = rescale(check(given), "balanced").problem
    operator, one = problem.operator, Fit.at(problem, divide(x, problem.signal_unit))
    per_entry = 4 if problem.is_complex else 2
    most = min(max(len(problem.used) * (1 + _TUNING.first_excess) // per_entry, 1), problem.d)
    size = jnp.clip((_TUNING.used_share * problem.m / per_entry).astype(jnp.int32), 1, most)

    def strongest(pairs: Array, count: Array) -> Array:
        """At first more entries are kept than at the end, which avoids most local minima."""
        excess = jnp.maximum(_TUNING.first_excess * (1 - 2 * count / _TUNING.steps), 0)
        kept = jnp.minimum(size + (excess * size).astype(jnp.int32), most)
        energies = abs2(pairs).sum(1)
        last = top_indices(energies, most)[:, kept - 1, None]
        return (energies >= jnp.take_along_axis(energies, last, 1))[:, None]

    def amplitudes(fields: Array) -> Array:
        return sqrt(abs2(fields).sum(1, keepdims=True))

    def iterate(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        pairs = state[0] + _TUNING.momentum * (state[0] - state[1])
        fields = operator.apply(pairs)
        pull = fields * (divide(problem.amplitudes, amplitudes(fields)) - 1)
        slope = problem.to_field(operator.adjoint(pull))
        along = slope * strongest(pairs, count)
        length = divide(
            *(abs2(v).sum((1, 2), keepdims=True) for v in (along, operator.apply(along)))
        )
        pairs += length * slope
        return pairs * strongest(pairs, count), state[0]

    real, imaginary = uniform(jnp.uint32(0), jnp.int32(0), (2, _TUNING.starts, 2, problem.d))
    starts = problem.to_field(real + 1j * imaginary) * _TUNING.start_noise / problem.d**0.5
    starts = starts.at[:, 0].add(problem.to_field(one.x))
    fields = operator.apply(fori_loop(_TUNING.steps, iterate, (starts, starts))[0])
    losses = abs2(amplitudes(fields) - problem.amplitudes).sum((1, 2))
    best = fields[jnp.argmin(losses)]
    gram = jnp.inner(best.conj(), best)
    light = gram.trace().real
    weaker = 0.5 - sqrt(abs2(gram).sum() / 2 - light**2 / 4) / light
    single = problem.m * misfit_of(problem, one) ** 2 / freedom(problem, one.size)
    double = losses.min() / freedom(problem, 2 * size)
    return jnp.where(_TUNING.least_gain * double < single, weaker, 0)
