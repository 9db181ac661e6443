"""The status of a fit, judged from the data alone."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jplo._foundations.metrics import RECOVERY_ERROR, relative_error, unique_count
from jplo._foundations.numerics import abs2, divide, fix_phase, norm, sqrt, unit_of
from jplo._foundations.operators import Operator
from jplo._foundations.problem import Problem
from jplo._foundations.solution import Status
from jplo._methods.refinement.evidence import (
    CONVINCING,
    EXACT_MISFIT,
    evidence_of,
    is_ample,
    misfit_of,
    noise_shows,
)
from jplo._methods.refinement.losses import Loss
from jplo._methods.refinement.pursuit import Fit, freedom
from jplo._methods.refinement.support import Support, solve_positive
from jplo._solve.last_fit import LastFit


def has_lookalike(original: Operator, support: Support, fit: Fit) -> Array:
    """Whether a symmetry of A, of the kinds that often occur, gives another x the same data."""
    problem = support.problem
    unit = problem._signal_unit / unit_of(problem._signal_unit)
    x = fit.x * unit
    rivals = jnp.stack([problem.to_field(fix_phase(v)) for v in original._lookalikes(x)])
    gaps = abs2(problem.operator.apply(divide(rivals, unit))) - abs2(fit.z)
    fits_alike = abs2(gaps).sum(1) <= (1e-5 * norm(abs2(fit.z))) ** 2
    found = (fits_alike & (relative_error(rivals, x) > RECOVERY_ERROR)).any()
    if support.columns is None:
        return found

    # One entry's sign is free if no row mixes it with the others.
    own = support.columns * fit.x[support.indices]
    mixing = jnp.abs((own.conj() * (fit.z[:, None] - own)).real).sum(0)
    is_loose = mixing <= 1e-5 * sqrt(abs2(own).sum(0)) * norm(fit.z)
    found |= (is_loose & support.active).any() & (fit.size > 1)
    if not support.is_direct:
        return found

    # An entry can move to any column that is parallel to its own.
    matrix = problem.operator.to_dense()
    energies = abs2(matrix).sum(0)
    overlaps = abs2(support.columns.conj().T @ matrix)
    bounds = (1 - 20 * jnp.finfo(x.dtype).eps) * energies[support.indices, None] * energies
    return found | ((overlaps > bounds) & (fit.x == 0) & support.active[:, None]).any()


def _is_systematic(problem: Problem, fit: Fit) -> Array:
    """Whether much of the residual is a function of the prediction, which noise is not.

    That is the mark of amplitudes given as intensities, saturation, or an unfitted background.
    """
    residuals = problem.used * (fit.predicted(problem) - problem.intensities)
    sizes, amplitudes = problem._row_sizes, problem.used * jnp.abs(fit.z)
    trends = jnp.stack([sizes**2, sizes * amplitudes, amplitudes**2])
    explained = (trends @ residuals) @ solve_positive(trends @ trends.T, trends @ residuals)
    # Measured data often show a slight trend, so that must be nearly all of the residual to count.
    is_large = explained > 0.18**2 * abs2(problem.intensities).sum()
    return explained > (jnp.where(is_large, 0.3, 0.8) + 6 / problem.m) * (residuals @ residuals)


def _is_noise(
    problem: Problem, distinct: Problem, loss: Loss, last: LastFit, stated: Array
) -> Array:
    """Whether noise is a believable account of what the fit leaves over."""
    fit, spare = last.fit, freedom(problem, last.fit.size)
    predicted, misfit = fit.predicted(problem), misfit_of(problem, fit)
    bound = spare * (1.25 + 5 * jnp.sqrt(2 / spare)) * stated**2
    is_within_stated = loss.deviance(predicted).sum() <= bound

    is_slight = norm(predicted - problem.intensities) < 0.5 * norm(problem.intensities)
    is_credible = noise_shows(problem, misfit) | last.is_additive
    is_credible |= is_ample(distinct, fit.size) & is_slight
    needs_larger_k = (misfit_of(problem, last.relaxed) < misfit / 10) | (
        relative_error(last.relaxed.x, fit.x) > 0.25
    )
    is_believable = is_credible & ~needs_larger_k & ~_is_systematic(problem, fit)
    return jnp.where(problem.noise_is_given, is_within_stated, is_believable)


def judge(
    problem: Problem,
    distinct_rows: Array,
    loss: Loss,
    last: LastFit,
    stated_deviation: Array,
    relative_deviation: Array,
    is_degenerate: Array,
) -> Array:
    """The `Status` of the last fit."""
    fit = last.fit
    distinct = dataclasses.replace(problem, m=jnp.minimum(distinct_rows, problem.m))
    misfit = misfit_of(distinct, fit)
    is_convincing = evidence_of(distinct, fit, misfit) > CONVINCING
    needed = unique_count(fit.size, problem.d, problem.is_complex)
    is_enough = distinct.m >= needed + (problem._background_shape is not None)
    is_exact = misfit < EXACT_MISFIT
    is_pinned = is_convincing & (relative_deviation < RECOVERY_ERROR / 10)
    is_noise = is_convincing & _is_noise(problem, distinct, loss, last, stated_deviation)

    is_ambiguous = (~is_enough & (fit.size > 0)) | (is_exact & ~is_pinned)
    is_hopeless = problem.k_is_given & (
        distinct.m < unique_count(problem.k, problem.d, problem.is_complex)
    )
    is_ambiguous |= jnp.where(is_exact | is_noise, is_degenerate, is_hopeless)
    status = jnp.where(is_noise, Status.NOISE_LEVEL.value, Status.POOR_FIT.value)
    status = jnp.where(is_exact, Status.EXACT.value, status)
    return jnp.where(is_ambiguous, Status.AMBIGUOUS.value, status).astype(jnp.int32)


def judge_unrefined(problem: Problem, loss: Loss, fit: Fit, status: Array, x: Array) -> Array:
    """The status of a method's own x, given the best `fit` that is known."""
    unit = problem._signal_unit / unit_of(problem._signal_unit)
    is_close = relative_error(x * unit, fit.x * unit) < 0.98 * RECOVERY_ERROR
    own, best = (loss.deviance(f.predicted(problem)).sum() for f in (Fit.at(problem, x), fit))
    holds = jnp.where(status == Status.NOISE_LEVEL.value, own <= 3 * best, is_close)
    holds |= (status == Status.AMBIGUOUS.value) & (own <= 3 * best)
    return jnp.where(holds, status, Status.POOR_FIT.value).astype(jnp.int32)
