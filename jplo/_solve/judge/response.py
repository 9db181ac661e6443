"""Whether an offset or a power law in b predicts the residual, and where x would then lie.

Either can be nearly hidden by a change of x: the residual is then small, and x far off. So each is
tested by the part that x cannot imitate, and its harm is measured by the part that x can.
"""

import jax.numpy as jnp
from jax import Array, lax

from jplo._fitting.pursuit import Fit
from jplo._fitting.support import entry_information, solve_positive, support_of
from jplo._foundations.numerics import abs2, divide, norm, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._solve.judge.whiteness import without_wild

_DIM_FLOOR = 0.2
"""In mean intensities. Lower gives dim rows, where stray light shows first, more say."""
_HIDDEN = 1e-6
"""Of a shape's energy. Where x imitates all but this share, nothing can be told."""
_SIGNIFICANT = 12.0
"""χ² with two degrees of freedom, which noise reaches once in 400."""
_HARMFUL_MOVE = 0.2
"""How far x may move, relative to its norm."""
_SIGNIFICANT_OFFSET = 2.0
"""In standard deviations."""
_MISSING_LIGHT = 0.15
"""The squared norm, over x's own, of a second signal whose light would be that offset."""


def _levels(problem: ScaledProblem, fit: Fit) -> Array:
    """The intensity that the fit predicts for each row, over their mean."""
    level = divide(abs2(fit.z), problem.row_sizes**2)
    return level * divide(problem.m, level.sum())


def row_weights(problem: ScaledProblem, fit: Fit) -> Array:
    """The scales of the rows in the tests of a residual. They roughly suit any usual noise."""
    return divide(lax.rsqrt(_levels(problem, fit) + _DIM_FLOOR), problem.row_sizes)


def has_harmful_response(problem: ScaledProblem, fit: Fit, weights: Array, unit: Array) -> Array:
    """The score test of both, with variances that hold for noise of any size in each row.

    The rows are scaled by `weights`. A move of x is measured with its entries multiplied by `unit`.
    """
    support, sizes = support_of(problem, fit.x), problem.row_sizes
    z, level = support.fields(support.pack(*fit[:2]))[0], _levels(problem, fit)
    information = entry_information(problem, z, weights)

    def beyond_x(change: Array) -> tuple[Array, Array]:
        """What no move of x can imitate of a weighted change of b; and the best such move."""
        step = -support.gauss_newton_step(z, change, weights, information)
        fields, background = support.fields(step)
        imitated = weights * (2 * (z.conj() * fields).real + background)
        return change - imitated, support.unpack(step)[0] * unit

    power_law = abs2(z) * jnp.log(jnp.where(level > 0, level, 1))
    changes = weights * jnp.stack(
        [problem.intensities - fit.predicted(problem), sizes**2, power_law]
    )
    rests, moves = lax.map(beyond_x, changes)
    residuals, shapes = rests[0], rests[1:]
    shapes *= abs2(shapes).sum(1, keepdims=True) > _HIDDEN * abs2(changes[1:]).sum(1, keepdims=True)

    clipped = shapes * without_wild(residuals)
    scores, variance = clipped.sum(1), jnp.inner(clipped, clipped)
    overlaps, gram = shapes @ residuals, jnp.inner(shapes, shapes)
    amounts = solve_positive(gram, overlaps)

    move = divide(norm(amounts @ moves[1:]), norm(fit.x * unit))

    # The further x would move, the less surprise it takes.
    needed = _SIGNIFICANT * jnp.minimum(divide(_HARMFUL_MOVE, move), 1)
    moves_far = (scores @ solve_positive(variance, scores) > needed) & (move > _HARMFUL_MOVE)
    # Beside an x that A favours, as it does a mean, a second signal as large adds little light.
    lacks_light = overlaps[0] > _MISSING_LIGHT * gram[0, 0] * abs2(fit.x).sum()
    return moves_far | lacks_light & (scores[0] > _SIGNIFICANT_OFFSET * sqrt(variance[0, 0]))
