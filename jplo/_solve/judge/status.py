"""The expected error of a fit and the status that follows from it, from the data alone."""

import jax.numpy as jnp
from jax import Array

from jplo._fitting.evidence import CONVINCING, evidence_of, is_exact, misfit_of
from jplo._fitting.pursuit import Fit
from jplo._fitting.support import support_of
from jplo._foundations.control import unless
from jplo._foundations.metrics import RECOVERY_ERROR, relative_error, unique_count
from jplo._foundations.numerics import abs2, divide, finite_part, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import with_fields
from jplo._foundations.solution import LARGEST_ERROR, Solution, Status
from jplo._solve.fit.final_fit import Fitted
from jplo._solve.fit.likelihood import on_inliers
from jplo._solve.judge.ambiguity import has_twin
from jplo._solve.judge.chance import stands_out, unaccounted_share
from jplo._solve.judge.expected_error import inexact_error
from jplo._solve.judge.report import report

_PINNED = RECOVERY_ERROR / 10
"""The largest relative standard error of an exact answer."""
_UNREFINED_ERROR = 0.98 * RECOVERY_ERROR
"""How far an unrefined x may lie from an exact fit."""
_UNREFINED_MISFIT = 1.7
"""By what factor it may fit worse than an ambiguous fit, and still be one of its answers."""
_SLIGHT_WIDENING = 1.05
"""Below this the standard errors stay those of the Jacobian, whose derivatives are exact."""
_EXACT, _NOISE_LEVEL, _AMBIGUOUS, _POOR_FIT, _NON_FINITE = map(int, Status)


def judge(
    whole: ScaledProblem, fitted: Fitted, own: Fit | None, is_final: bool = False
) -> tuple[Solution, Array]:
    """The fit's status and numbers; and the share of its residual that is not noise.

    An unrefined method's `own` fit is the answer instead, and its distance adds to the error.
    Knowing that the fit `is_final`, and so exact, spares most of the compiling.
    """
    problem, fit, witness = on_inliers(whole, fitted.inliers), fitted.fit, fitted.contest.witness
    distinct = with_fields(problem, m=jnp.minimum(whole.m, problem.m))
    support, misfit = support_of(problem, fit.x), misfit_of(problem, fit)
    numbers, shown, is_singular = report(fitted, support, support.pack(*fit[:2]), own or fit)
    evidence, fits_exactly = evidence_of(distinct, fit, misfit), is_exact(problem, misfit)

    def if_inexact() -> tuple[Array, Array, Array]:
        error, share, doubt = inexact_error(
            support, fitted, numbers["expected_error"], shown, misfit
        )
        unaccounted = unaccounted_share(problem, fit)
        is_unrivalled = stands_out(
            distinct, fitted, evidence, misfit, unaccounted, numbers["standard_error"]
        )
        return witness.error(problem, fit, error, is_unrivalled), share, doubt

    error, share, doubt = numbers["expected_error"], jnp.zeros_like(misfit), fitted.doubt
    if not is_final:
        error, share, doubt = unless(fits_exactly, (error, share, doubt), if_inexact)
    is_good = fits_exactly | (error < LARGEST_ERROR)
    is_pinned = (shown < max(_PINNED, problem.resolution)) & (evidence > CONVINCING)
    has_others = is_singular | has_twin(support, fit) | fits_exactly & ~is_pinned
    is_ambiguous = _lacks_rows(distinct, fit.size, is_good) | is_good & has_others
    status = jnp.where(fits_exactly, _EXACT, jnp.where(is_good, _NOISE_LEVEL, _POOR_FIT))
    status = jnp.where(is_ambiguous, _AMBIGUOUS, status)
    if own is not None:
        distance = relative_error(own.x * witness.unit(problem), fit.x * witness.unit(problem))
        error = jnp.hypot(error, distance)
        is_far = jnp.where(fits_exactly, distance >= _UNREFINED_ERROR, error >= LARGEST_ERROR)
        fits_worse = misfit_of(problem, own) > _UNREFINED_MISFIT * misfit
        status = jnp.where(is_far & (~is_ambiguous | fits_worse), _POOR_FIT, status)

    # Some answers need no fit: to no light, to all-zero b, and to bad input.
    is_lit, blank = (whole.intensities > 0).any(), jnp.where(whole.m < 2, _AMBIGUOUS, _EXACT)
    needs_fit = whole.measured.values.any() | (whole.pinned is not None)
    status = jnp.where(needs_fit, jnp.where(is_lit, status, _POOR_FIT), blank)
    status = jnp.where(whole.measured.is_valid, status, _NON_FINITE).astype(jnp.int32)
    is_known = (status <= _NOISE_LEVEL) | is_lit & ~is_ambiguous & (error > 0)
    numbers["standard_error"] = _widened(problem, fitted._replace(doubt=doubt), numbers, error)
    numbers["expected_error"] = jnp.where(is_known, jnp.where(is_lit, error, 0), jnp.inf)
    numbers |= {"status": status, "k": jnp.where(is_lit, fit.size, 0)}
    return Solution(**numbers, iterations=fitted.iterations, details=None), share


def _lacks_rows(problem: ScaledProblem, size: Array, is_good: Array) -> Array:
    """Whether no x with so many entries is unique; or, after a poor fit, with the k given."""
    sizes = jnp.stack([size, problem.k])
    for_size, for_k = unique_count(sizes, problem.d, problem.is_complex)
    is_short = (problem.m < for_size + (problem.background_shape is not None)) & (size > 0)
    return is_short | ~is_good & problem.k_is_given & (problem.m < for_k)


def _widened(
    problem: ScaledProblem, fitted: Fitted, numbers: dict[str, Array], error: Array
) -> Array:
    """The standard errors in `numbers`, which count the noise alone, taken to the whole `error`.

    An entry that might be swapped takes its own doubt, and all share the rest.
    """
    errors, unit = numbers["standard_error"], fitted.contest.witness.unit(problem)
    variances = abs2(divide(errors, problem.signal_unit))
    own = 1 + divide(fitted.doubt, variances)
    growth = divide((own * variances) @ unit**2, variances @ unit**2)
    ratio = finite_part(divide(error, numbers["expected_error"]))
    return errors * jnp.where(ratio > _SLIGHT_WIDENING, sqrt(divide(own, growth)) * ratio, 1)
