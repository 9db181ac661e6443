"""The relative error to expect of an inexact fit: from noise, its support and a wrong model."""

import jax.numpy as jnp
from jax import Array

from jplo._fitting.pursuit import freedom
from jplo._fitting.support import Support
from jplo._fitting.swaps import swaps
from jplo._foundations.numerics import abs2, divide, sqrt
from jplo._methods.auto import may_take_turns
from jplo._solve.fit.final_fit import Fitted
from jplo._solve.fit.likelihood import STATED, likelihood, stated_deviation
from jplo._solve.judge.whiteness import structure_of

_SIGNIFICANT = 3.0
"""In standard deviations: of the test of whiteness, and of χ² under a stated noise."""
_MOST_EXCESS = 0.8
"""The share of χ² that a stated noise may leave. Beyond it, the true x would fit far better."""
_MOST_STRUCTURE = 0.997
"""So that a slight mismatch of nearly exact data stays slight."""
_OF_BOUND, _OF_MOVE, _OF_OFFSET, _OF_MISFIT = 0.8, 2.25, 0.4, 6.25
"""Each of those estimates a wrong model's squared error, at this factor. The largest counts."""


def inexact_error(
    support: Support, fitted: Fitted, noise: Array, shown: Array, misfit: Array
) -> tuple[Array, Array, Array]:
    """That error; the share of the residual that is not noise; and each entry's `doubt`.

    `noise` is the error from noise of the stated size, and `shown` that from noise as large as
    the residual.
    """
    problem, fit = support.problem, fitted.fit
    unit, spare = fitted.contest.witness.unit(problem), freedom(problem, fit.size)
    loss, doubts = likelihood(problem, fitted.model), fitted.doubt
    if not may_take_turns(problem):  # The final fit then tried no swaps.
        doubts = (fitted.contest.witness.ridge == 0) * swaps(problem, loss, fit).doubt
    found = structure_of(support, loss, fit)
    deviance = likelihood(problem, jnp.int32(STATED)).deviance(fit.predicted(problem)).sum()
    most = (spare + _SIGNIFICANT * jnp.sqrt(2 * spare)) * stated_deviation(problem) ** 2
    excess = problem.noise_is_given * jnp.maximum(1 - divide(most, deviance), 0)
    # Noise passes the first threshold a few times in a hundred, and hardly ever twice that.
    belief = jnp.clip(found.surprise / _SIGNIFICANT - 1, 0, 1) ** 2
    share = jnp.clip(jnp.maximum(belief * found.share, excess), 0, _MOST_STRUCTURE)

    # Noise averages out over the rows, and a wrong model does not. The less noise there is beside
    # it, the more of it x may have absorbed unseen.
    bound = shown**2 * divide(spare, problem.m - spare)
    size, moved, doubt = jnp.stack([abs2(fit.x), abs2(found.move), doubts]) @ unit**2
    # An offset may be the light of a part that x lacks.
    lacking = jnp.maximum(divide(found.offset, abs2(fit.x).sum()), 0)
    # A move is a linear estimate, and too low where x has absorbed more than it left.
    moved = divide(moved, size) * jnp.maximum(divide(moved, size * misfit**2), 1)
    shapes = jnp.stack([_OF_MOVE * moved, _OF_OFFSET * lacking**2, _OF_MISFIT * misfit**4]).max()
    model = jnp.maximum(_OF_BOUND * bound * share / (1 - share) ** 1.5, belief * shapes)
    error = sqrt(noise**2 + divide(doubt, size) + model)
    return jnp.where(excess < _MOST_EXCESS, error, jnp.inf), share, doubts
