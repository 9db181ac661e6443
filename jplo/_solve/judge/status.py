"""The fifth stage: the status of a fit, judged from the data alone."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._fitting.consensus import Consensus
from jplo._fitting.evidence import CONVINCING, evidence_of, exact_misfit, misfit_of
from jplo._fitting.losses import Loss
from jplo._fitting.pursuit import Fit
from jplo._foundations.metrics import RECOVERY_ERROR, relative_error, unique_count
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.solution import Status
from jplo._solve.fit.residual import ResidualTests, is_harmless
from jplo._solve.judge.report import Precision
from jplo._solve.prepare.check import Checked


class _Tuning(NamedTuple):
    pinned: float = RECOVERY_ERROR / 10
    """The largest relative standard error of an exact answer."""
    unrefined_error: float = 0.98 * RECOVERY_ERROR
    """How far an unrefined x may lie from an exact fit."""
    unrefined_deviance: float = 3.0
    """By what factor it may fit noisy data worse than the best fit."""
    largest_smooth_error: float = 0.4
    """Of a picture. Starts also agree on one that a wrong centre or too small a box has spoilt."""


_TUNING = _Tuning()


def status_of_fit(
    problem: ScaledProblem,
    distinct_rows: Array,
    fit: Fit,
    tests: ResidualTests,
    consensus: Consensus,
    precision: Precision,
    has_twin: Array,
) -> Array:
    """The `Status` of the final fit."""
    distinct = dataclasses.replace(problem, m=jnp.minimum(distinct_rows, problem.m))
    misfit = misfit_of(distinct, fit)
    is_convincing = evidence_of(distinct, fit, misfit) > CONVINCING
    needed = unique_count(fit.size, problem.d, problem.is_complex)
    is_enough = distinct.m >= needed + (problem.background_shape is not None)
    is_exact = misfit < exact_misfit(problem)
    is_pinned = is_convincing & (
        precision.relative_deviation < max(_TUNING.pinned, problem.resolution)
    )
    is_harmless_noise = is_harmless(problem, fit, tests, precision)
    is_confirmed = consensus.decides & (tests.smooth_error < _TUNING.largest_smooth_error)
    is_confirmed &= consensus.is_reached | is_harmless_noise & consensus.agree
    is_noise = jnp.where(consensus.decides, is_confirmed, is_harmless_noise)

    is_ambiguous = (~is_enough & (fit.size > 0)) | (is_exact & ~is_pinned)
    is_hopeless = problem.k_is_given & (
        distinct.m < unique_count(problem.k, problem.d, problem.is_complex)
    )
    is_degenerate = precision.is_singular | has_twin
    is_ambiguous |= jnp.where(is_exact | is_noise, is_degenerate, is_hopeless)
    status = jnp.where(is_noise, Status.NOISE_LEVEL.value, Status.POOR_FIT.value)
    status = jnp.where(is_exact, Status.EXACT.value, status)
    return jnp.where(is_ambiguous, Status.AMBIGUOUS.value, status).astype(jnp.int32)


def status_of_unrefined(
    problem: ScaledProblem, loss: Loss, fit: Fit, status: Array, x: Array
) -> Array:
    """The status of a method's own x, given the best `fit` that is known."""
    unit = problem.relative_unit
    is_close = relative_error(x * unit, fit.x * unit) < _TUNING.unrefined_error
    own, best = (loss.deviance(f.predicted(problem)).sum() for f in (Fit.at(problem, x), fit))
    fits_alike = own <= _TUNING.unrefined_deviance * best
    holds = jnp.where(status == Status.NOISE_LEVEL.value, fits_alike, is_close)
    holds |= (status == Status.AMBIGUOUS.value) & fits_alike
    return jnp.where(holds, status, Status.POOR_FIT.value).astype(jnp.int32)


def status_of_trivial(checked: Checked, problem: ScaledProblem, status: Array) -> Array:
    """`status`, unless the answer needs no fit: to all-zero b, to no light, and to bad input."""
    blank = jnp.where(problem.m < 2, Status.AMBIGUOUS.value, Status.EXACT.value)
    status = jnp.where((problem.intensities > 0).any(), status, Status.POOR_FIT.value)
    status = jnp.where(checked.data.measurements.any(), status, blank)
    return jnp.where(checked.is_valid, status, Status.NON_FINITE.value).astype(jnp.int32)
