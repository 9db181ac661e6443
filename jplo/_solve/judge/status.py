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
from jplo._solve.judge.report import Precision, report
from jplo._solve.judge.residual import ResidualTests, is_harmless

_PINNED = RECOVERY_ERROR / 10
"""The largest relative standard error of an exact answer."""
_UNREFINED_ERROR = 0.98 * RECOVERY_ERROR
"""How far an unrefined x may lie from an exact fit."""
_UNREFINED_DEVIANCE = 3.0
"""By what factor it may fit noisy data worse than the best fit."""
_EXACT, _NOISE_LEVEL, _AMBIGUOUS, _POOR_FIT, _NON_FINITE = map(int, Status)


def judge(whole: ScaledProblem, fitted: Fitted, tests: ResidualTests, own: Fit | None) -> Solution:
    """The fit's status and numbers. An unrefined method's `own` fit is the answer instead."""
    problem, best = on_inliers(whole, fitted.inliers), fitted.fit
    support = support_of(problem, best.x)
    numbers, precision = report(fitted, support, support.pack(best.x, best.background), own or best)
    precision = precision._replace(is_singular=precision.is_singular | has_twin(support, best))
    status = _status_of_fit(problem, jnp.minimum(whole.m, problem.m), fitted, tests, precision)
    status = status if own is None else _status_of_unrefined(problem, fitted, status, own)
    # Some answers need no fit: to no light, to all-zero b, and to bad input.
    is_lit, blank = (whole.intensities > 0).any(), jnp.where(whole.m < 2, _AMBIGUOUS, _EXACT)
    status = jnp.where(whole.measured.values.any(), jnp.where(is_lit, status, _POOR_FIT), blank)
    return Solution(
        **numbers._asdict(),
        status=jnp.where(whole.measured.is_valid, status, _NON_FINITE).astype(jnp.int32),
        iterations=fitted.iterations,
        k=jnp.where(is_lit, best.size, 0),
        details=None,
    )


def _status_of_fit(
    problem: ScaledProblem, rows: Array, fitted: Fitted, tests: ResidualTests, precision: Precision
) -> Array:
    """For so many distinct `rows`."""
    fit, distinct = fitted.fit, with_fields(problem, m=rows)
    misfit = misfit_of(distinct, fit)
    needed = unique_count(fit.size, problem.d, problem.is_complex)
    is_enough = rows >= needed + (problem.background_shape is not None)
    fits_exactly = is_exact(problem, misfit)
    is_pinned = precision.relative_deviation < max(_PINNED, problem.resolution)
    is_pinned &= evidence_of(distinct, fit, misfit) > CONVINCING
    is_noise = fitted.contest.witness.trusts(
        problem, fit, is_harmless(problem, fit, tests, precision)
    )

    is_ambiguous = (~is_enough & (fit.size > 0)) | (fits_exactly & ~is_pinned)
    is_hopeless = problem.k_is_given & (
        rows < unique_count(problem.k, problem.d, problem.is_complex)
    )
    is_ambiguous |= jnp.where(fits_exactly | is_noise, precision.is_singular, is_hopeless)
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
