"""Whether b is the sum of two signals' intensities, as from a mixed state or two wavelengths."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._compile.cached_jit import CachedJit
from jplo._fitting.evidence import misfit_of
from jplo._fitting.pursuit import Fit, freedom
from jplo._foundations.data import Data
from jplo._foundations.hashing import uniform
from jplo._foundations.numerics import abs2, divide, sqrt
from jplo._methods.factored.descent import Descent, descend
from jplo._methods.factored.tuning import Tuning
from jplo._methods.space import from_parts, space_of
from jplo._solve.prepare.rescale import rescale

_STARTS, _STEPS = 8, 600
_STRENGTH, _SOFTNESS = 0.1, 0.03
"""Of the sparsity penalty. It is mild, since its bias would count as misfit."""
_LEAST_GAIN = 9.0
"""By what factor the variance left in each spare row must fall."""


@CachedJit
def second_mode(given: Data, x: Array) -> Array:
    """The weaker signal's share of the light, if two fit far better than x does. Else 0."""
    problem = rescale(given, "balanced")
    space, one, m = (
        space_of(problem),
        Fit.at(problem, divide(x, problem.signal_unit)),
        problem.m.astype("f4"),
    )
    starts = uniform(0, 0, (2, _STARTS, space.parts_in, space.length))
    settings = Descent(m, jnp.int32(_STEPS), _STRENGTH / jnp.sqrt(m), jnp.float32(_SOFTNESS), 0 * m)
    amplitudes, starts = problem.amplitudes.astype(np.float32), starts / space.length**0.5
    pair = descend(space, amplitudes, starts, settings, False, Tuning(), modes=2)
    fields = from_parts(space.apply(pair))
    gram = jnp.inner(fields.conj(), fields)
    light = gram.trace().real
    weaker = 0.5 - sqrt(abs2(gram).sum() / 2 - light**2 / 4) / light
    single = problem.m * misfit_of(problem, one) ** 2 / freedom(problem, one.size)
    spare = freedom(problem, 2 * pair.any((0, 1)).sum())
    double = abs2(sqrt(abs2(fields).sum(0)) - amplitudes).sum() / spare
    return jnp.where((_LEAST_GAIN * double < single) & (spare > problem.m / 3), weaker, 0)
