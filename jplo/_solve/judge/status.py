"""The status of a fit, judged from the data alone."""

import jax.numpy as jnp
from jax import Array

from jplo._fitting.evidence import CONVINCING, evidence_of, is_exact, misfit_of
from jplo._fitting.pursuit import Fit
from jplo._fitting.support import support_of
from jplo._foundations.metrics import RECOVERY_ERROR, relative_error, unique_count
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import with_fields
from jplo._foundations.solution import Solution, Status
from jplo._solve.fit.final_fit import Fitted
from jplo._solve.fit.likelihood import likelihood, on_inliers
from jplo._solve.judge.ambiguity import has_twin
from jplo._solve.judge.report import report

_PINNED = RECOVERY_ERROR / 10
"""The largest relative standard error of an exact answer."""
_UNREFINED_ERROR = 0.98 * RECOVERY_ERROR
"""How far an unrefined x may lie from an exact fit."""
_UNREFINED_DEVIANCE = 3.0
"""By what factor it may fit noisy data worse than the best fit."""
_EXACT, _NOISE_LEVEL, _AMBIGUOUS, _POOR_FIT, _NON_FINITE = map(int, Status)


def judge(whole: ScaledProblem, fitted: Fitted, tolerable: Array, own: Fit | None) -> Solution:
    """The fit's status and numbers. An unrefined method's `own` fit is the answer instead.

    An inexact fit is a success if its relative standard error is below `tolerable`.
    """
    problem, fit = on_inliers(whole, fitted.inliers), fitted.fit
    support = support_of(problem, fit.x)
    numbers, deviation, is_singular = report(fitted, support, support.pack(*fit[:2]), own or fit)
    distinct = with_fields(problem, m=jnp.minimum(whole.m, problem.m))
    is_noise = fitted.contest.witness.trusts(problem, fit, deviation < tolerable)
    status = _status_of_fit(
        distinct, fit, deviation, is_noise, is_singular | has_twin(support, fit)
    )
    status = status if own is None else _status_of_unrefined(problem, fitted, status, own)
    # Some answers need no fit: to no light, to all-zero b, and to bad input.
    is_lit, blank = (whole.intensities > 0).any(), jnp.where(whole.m < 2, _AMBIGUOUS, _EXACT)
    needs_fit = whole.measured.values.any() | (whole.pinned is not None)
    status = jnp.where(needs_fit, jnp.where(is_lit, status, _POOR_FIT), blank)
    return Solution(
        **numbers,
        status=jnp.where(whole.measured.is_valid, status, _NON_FINITE).astype(jnp.int32),
        iterations=fitted.iterations,
        k=jnp.where(is_lit, fit.size, 0),
        details=None,
    )


def _status_of_fit(
    problem: ScaledProblem, fit: Fit, deviation: Array, is_noise: Array, has_others: Array
) -> Array:
    """For a problem whose m counts only distinct rows."""
    misfit = misfit_of(problem, fit)
    needed, needed_for_k = (
        unique_count(k, problem.d, problem.is_complex) for k in (fit.size, problem.k)
    )
    is_enough = problem.m >= needed + (problem.background_shape is not None)
    fits_exactly = is_exact(problem, misfit)
    is_pinned = deviation < max(_PINNED, problem.resolution)
    is_pinned &= evidence_of(problem, fit, misfit) > CONVINCING
    is_ambiguous = (~is_enough & (fit.size > 0)) | (fits_exactly & ~is_pinned)
    is_hopeless = problem.k_is_given & (problem.m < needed_for_k)
    is_ambiguous |= jnp.where(fits_exactly | is_noise, has_others, is_hopeless)
    status = jnp.where(fits_exactly, _EXACT, jnp.where(is_noise, _NOISE_LEVEL, _POOR_FIT))
    return jnp.where(is_ambiguous, _AMBIGUOUS, status)


def _status_of_unrefined(problem: ScaledProblem, best: Fitted, status: Array, own: Fit) -> Array:
    """That of a method's `own` fit, given that of the `best` one that is known."""
    unit, loss = problem.relative_unit, likelihood(problem, best.model)
    is_close = relative_error(own.x * unit, best.fit.x * unit) < _UNREFINED_ERROR
    deviance, least = (loss.deviance(fit.predicted(problem)).sum() for fit in (own, best.fit))
    fits_alike = deviance <= _UNREFINED_DEVIANCE * least
    holds = jnp.where(status == _NOISE_LEVEL, fits_alike, is_close)
    return jnp.where(holds | (status == _AMBIGUOUS) & fits_alike, status, _POOR_FIT)
