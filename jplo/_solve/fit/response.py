"""Whether an offset or a power law in b predicts the residual, and where x would then lie.

Either can be nearly hidden by a change of x: the residual is then small, and x far off. So each is
tested by the part that x cannot imitate, and its harm is measured by the part that x can.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jplo._fitting.pursuit import Fit
from jplo._fitting.support import entry_information, solve_positive
from jplo._foundations.numerics import abs2, divide, norm, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._solve.fit.whiteness import DIM_FLOOR
from jplo._solve.judge.uncertainty import support_of

_CLIP = 2.0
"""In root mean squares. Without it, a few wild rows would set the variance."""
_HIDDEN = 1e-6
"""Of a shape's energy. Where x imitates all but this share, nothing can be told."""


class Response(NamedTuple):
    """What a fit with an offset and a power law would show, to first order."""

    surprise: Array
    """χ², with two degrees of freedom if the residual is noise."""
    share: Array
    """Of the residual's energy."""
    move: Array
    """Of x, relative to its norm."""
    offset_surprise: Array
    """In standard deviations, for the offset alone."""
    missing_light: Array
    """The squared norm, over x's own, of a second signal whose light would be that offset."""

    @classmethod
    def none(cls, dtype: jnp.dtype) -> "Response":
        """Of an exact fit."""
        return cls(*[jnp.zeros((), dtype)] * len(cls._fields))


def response_of(problem: ScaledProblem, fit: Fit) -> Response:
    """The score test of both, with variances that hold for noise of any size in each row."""
    support, sizes = support_of(problem, fit.x), problem.row_sizes
    theta = support.pack(fit.x, fit.background)
    z, level = support.fields(theta)[0], divide(abs2(fit.z), sizes**2)
    mean = divide(level.sum(), problem.used.sum(dtype=level.dtype))
    weights = divide(lax.rsqrt(divide(level, mean) + DIM_FLOOR), sizes)
    information = entry_information(problem, z, weights)

    def beyond_x(change: Array) -> tuple[Array, Array]:
        """What no move of x can imitate of a weighted change of b; and the best such move."""
        step = -support.gauss_newton_step(z, change, weights, information)
        fields, background = support.fields(step)
        imitated = weights * (2 * (z.conj() * fields).real + background)
        return change - imitated, support.unpack(step)[0] * problem.relative_unit

    power_law = abs2(z) * jnp.log(jnp.where(level > 0, divide(level, mean), 1))
    changes = weights * jnp.stack([problem.intensities - fit.predicted(problem), sizes**2, power_law])
    rests, moves = lax.map(beyond_x, changes)
    residuals, shapes = rests[0], rests[1:]
    shapes *= abs2(shapes).sum(1, keepdims=True) > _HIDDEN * abs2(changes[1:]).sum(1, keepdims=True)

    bound = _CLIP * sqrt(divide(abs2(residuals).sum(), problem.m))
    clipped = shapes * jnp.clip(residuals, -bound, bound)
    scores, variance = clipped.sum(1), jnp.inner(clipped, clipped)
    overlaps, gram = shapes @ residuals, jnp.inner(shapes, shapes)
    sizes = solve_positive(gram, overlaps)
    return Response(
        surprise=scores @ solve_positive(variance, scores),
        share=divide(sizes @ overlaps, abs2(residuals).sum()),
        move=divide(norm(sizes @ moves[1:]), norm(fit.x * problem.relative_unit)),
        offset_surprise=divide(scores[0], sqrt(variance[0, 0])),
        missing_light=divide(overlaps[0], gram[0, 0] * abs2(fit.x).sum()),
    )
