"""A fit as the numbers of a `Solution`, in the caller's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._fitting.evidence import exact_misfit, misfit_of
from jplo._fitting.pursuit import freedom
from jplo._fitting.support import Support
from jplo._foundations.numerics import abs2, divide, fix_phase, norm, phase, sqrt, unit_of
from jplo._foundations.problem import ScaledProblem
from jplo._operators.structure import product_on_nonzeros
from jplo._solve.fit.final_fit import Fitted
from jplo._solve.fit.likelihood import likelihood, stated_deviation
from jplo._solve.inputs.data import Data
from jplo._solve.judge.uncertainty import uncertainty
from jplo._solve.prepare.rescale import Rescaled


class Report(NamedTuple):
    """The fields of a `Solution` that have a derivative."""

    x: Array
    residual: Array
    noise: Array
    background: Array
    standard_error: Array


class Precision(NamedTuple):
    """How well the data hold x in place."""

    relative_deviation: Array
    """The norm of the standard errors over that of x, at the noise level that the fit shows."""
    shakiest: Array
    """The largest ratio of an entry's standard error to its size."""
    is_singular: Array


def residuals_of(data: Data, x: Array, background: Array, most: int) -> tuple[Array, Array]:
    """The relative residual of the intensities, and each row's error as it was measured.

    x has at `most` so many nonzeros.
    """
    counts, unit = data.weights > 0, unit_of(data.measurements)
    b = data.measurements / unit
    root_unit = unit if data.is_amplitude else jnp.sqrt(unit)
    predicted = abs2(product_on_nonzeros(data.operator, x, most)(x) / root_unit) + background / unit
    if data.is_amplitude:
        intensities, errors = jnp.maximum(b, 0) ** 2, sqrt(predicted) - b
    else:
        intensities, errors = b, predicted - b
    if data.is_decibel:
        is_lit = (predicted > 0) & (b > 0)
        errors = 10 * jnp.log10(jnp.where(is_lit, divide(predicted, b), 1))
    return divide(norm(counts * (predicted - intensities)), norm(intensities)), errors


def _with_unseen_entries(problem: ScaledProblem, x: Array, start: Array) -> Array:
    """With k = d, an entry that no row sees keeps the caller's start."""
    start = start * phase(jnp.vdot(start / unit_of(start), x / unit_of(x)))
    stays = problem.keeps_all & (problem.signal_unit == 0)
    stays &= True if problem.support is None else problem.support
    return jnp.where(stays, problem.allowed(problem.to_field(start)), x)


def report(
    data: Data,
    rescaled: Rescaled,
    fitted: Fitted,
    support: Support,
    theta: Array,
    own_x: Array | None = None,
) -> tuple[Report, Precision]:
    """The fit at θ. An unrefined method's `own_x` takes its place as the answer."""
    problem = support.problem
    loss = likelihood(data, rescaled, fitted.model, fitted.inliers)
    spare, (z, offset) = freedom(problem, fitted.fit.size), support.fields(theta)
    shown = norm(loss.whiten(abs2(z) + offset)[0]) / jnp.sqrt(spare)
    spread = jnp.where(rescaled.noise > 0, stated_deviation(data, rescaled), shown)
    is_exact = misfit_of(problem, fitted.fit) < exact_misfit(problem)
    deviations, is_singular = uncertainty(support, loss, theta, is_exact, fitted.is_image)
    (x, background), deviations = support.unpack(theta), support.unpack(deviations)[0]
    unit = fitted.unit(problem)
    # An image's dim entries stay at their start, so none is off by much more than its size.
    errors = shown * deviations
    errors = jnp.where(fitted.is_image & (abs2(errors) > abs2(x)), x, errors)
    relative = divide(*(norm(v * unit) for v in (errors, x)))
    shakiest = sqrt(divide(abs2(deviations), abs2(x)).max())

    x = (x if own_x is None else own_x) * problem.signal_unit
    if data.start is not None:
        x = _with_unseen_entries(problem, x, data.start)
    background = background * problem.intensity_unit + rescaled.shift * rescaled.unit
    residual, errors = residuals_of(data, x, background, problem.max_k if own_x is None else len(x))
    variance = (fitted.inliers * data.weights) @ errors**2 / spare
    is_lit = (rescaled.problem.intensities > 0).any()
    numbers = Report(
        x=jnp.where(is_lit, fix_phase(x), 0),
        residual=residual,
        noise=sqrt(variance) * (1 if data.is_decibel else unit_of(data.measurements)),
        background=background,
        standard_error=jnp.where(is_lit, spread * deviations * problem.signal_unit, 0),
    )
    return numbers, Precision(relative, shown * shakiest, is_singular)
