"""Whether an inexact fit stands out: from chance, and from the other answers that were met."""

import jax.numpy as jnp
from jax import Array

from jplo._fitting.evidence import CONVINCING, ampleness, noise_shows
from jplo._fitting.pursuit import Fit, freedom
from jplo._foundations.numerics import abs2, divide, rounding_level, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._solve.fit.final_fit import Fitted

_COUNTING_SLACK = 1.25, 5.0
"""By what factor, and how many of its own deviations, χ² may exceed that of shot noise."""
_SCARCITY_EVIDENCE = 70.0
"""The further evidence that a fit needs as m falls from ample to nothing."""
_DOUBTFUL_ENTRY = 0.1
"""From this relative standard error on, an entry may stand in for missed ones."""
_LEAST_LEAD = 3.0
_LEAST_LEAD_PER_ROW = 0.7, 0.35
"""The log of a ratio of misfits: to a rival that is convincing itself, and to any other. One spike
explains nearly half of any data that are too flat."""


def _is_counting_noise(problem: ScaledProblem, fit: Fit) -> Array:
    """Whether b holds multiples of one count, whose shot noise would leave this much."""
    measured, spare = problem.measured, freedom(problem, fit.size)
    b = problem.used * measured.values
    tolerance, gaps = rounding_level(b.dtype) * b.max(), jnp.diff(jnp.sort(jnp.append(b, 0)))
    least_gap = jnp.where(gaps > tolerance, gaps, b.max()).min()
    counts = jnp.append(least_gap / jnp.arange(1, 5, dtype=b.dtype), 1 / measured.unit)
    multiples = divide(b, counts[:, None])
    count = ((jnp.abs(multiples - jnp.round(multiples)) < 0.01).all(1) * counts).max()
    errors = sqrt(fit.predicted(problem)) - problem.amplitudes
    most = count * (_COUNTING_SLACK[0] * spare + _COUNTING_SLACK[1] * jnp.sqrt(2 * spare))
    deviance = 4 * (problem.used * divide(errors**2, measured.gains)).sum()
    return (deviance <= most) & (not measured.is_amplitude)


def unaccounted_share(problem: ScaledProblem, fit: Fit) -> Array:
    """Of the residual: what neither stated noise, nor counts, nor negative intensities explain."""
    energy = problem.used @ abs2(fit.predicted(problem) - problem.intensities)
    is_known = problem.noise_is_given | _is_counting_noise(problem, fit)
    return ~is_known * jnp.maximum(1 - divide(problem.noise_norm**2, energy), 0)


def stands_out(
    problem: ScaledProblem,
    fitted: Fitted,
    evidence: Array,
    misfit: Array,
    unaccounted: Array,
    errors: Array,
) -> Array:
    """For a problem whose m counts only distinct rows, and a fit with these standard `errors`.

    With few rows, missed entries look like noise. Under a wrong model, many x fit nearly as well.
    """
    size, contest = fitted.fit.size, fitted.contest
    is_unexplained = (unaccounted > 0) & ~noise_shows(problem, misfit)
    scarcity = is_unexplained * jnp.maximum(1 - ampleness(problem, size), 0)
    # That doubt fades if x has all its k entries, and even the weakest is certain.
    weakest = abs2(divide(errors, fitted.fit.x * problem.signal_unit)).max() / _DOUBTFUL_ENTRY**2
    room = jnp.where(problem.k_is_given & (size == problem.k), jnp.minimum(weakest, 1), 1)
    needed = CONVINCING + _SCARCITY_EVIDENCE * scarcity * room
    per_row = jnp.where(contest.runner_up > CONVINCING, *_LEAST_LEAD_PER_ROW)
    # Negative intensities give only a rough level, so up to half may be unaccounted for.
    lead = jnp.maximum(per_row * (2 * unaccounted - 1) * freedom(problem, size), _LEAST_LEAD)
    return (evidence + fitted.additive_odds > needed) & (contest.winner - contest.runner_up >= lead)
