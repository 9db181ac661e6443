"""A fit as the numbers of a `Solution`, in the caller's units."""

import jax.numpy as jnp
from jax import Array

from jplo._fitting.evidence import is_exact, misfit_of
from jplo._fitting.pursuit import Fit, freedom
from jplo._fitting.support import Support
from jplo._foundations.numerics import abs2, divide, norm, sqrt
from jplo._solve.answer import background_of, residuals_of, signal_of
from jplo._solve.fit.final_fit import Fitted
from jplo._solve.fit.likelihood import likelihood, stated_deviation
from jplo._solve.judge.uncertainty import uncertainty

REPORTED = "x", "residual", "noise", "background", "standard_error", "expected_error"
"""The fields of a `Solution` that have a derivative."""


def report(
    fitted: Fitted, support: Support, theta: Array, answer: Fit
) -> tuple[dict[str, Array], Array, Array]:
    """The `answer`, with the errors of the fit at θ. They differ only for an unrefined method.

    Those errors count the noise alone. After the fields come the expected error at the noise level
    that the residual shows, and whether the fit is singular.
    """
    problem, measured, witness = support.problem, support.problem.measured, fitted.contest.witness
    loss = likelihood(problem, fitted.model)
    spare, (z, offset) = freedom(problem, fitted.fit.size), support.fields(theta)
    shown = norm(loss.whiten(abs2(z) + offset)[0]) / jnp.sqrt(spare)
    spread = jnp.where(measured.noise > 0, stated_deviation(problem), shown)
    fits_exactly = is_exact(problem, misfit_of(problem, fitted.fit))
    deviations, is_singular = uncertainty(support, loss, theta, fits_exactly, witness.ridge)
    x, deviations = support.unpack(theta)[0], support.unpack(deviations)[0]
    # An entry that stays at its start is not off by much more than its size.
    errors = spread * deviations
    errors = jnp.where((witness.ridge > 0) & (abs2(errors) > abs2(x)), x, errors)
    relative = divide(*(norm(v * witness.unit(problem)) for v in (errors, x)))

    residual, errors = residuals_of(problem, answer)
    unit = 1 if problem.is_decibel else measured.unit ** (0.5 if measured.is_amplitude else 1)
    is_lit = (problem.intensities > 0).any()
    numbers = dict(
        x=signal_of(problem, answer.x),
        residual=residual,
        noise=sqrt((problem.used * measured.counts) @ errors**2 / spare) * unit,
        background=background_of(problem, answer),
        standard_error=jnp.where(is_lit, spread * deviations * problem.signal_unit, 0),
        expected_error=relative,
    )
    return numbers, relative * divide(shown, spread), is_singular
