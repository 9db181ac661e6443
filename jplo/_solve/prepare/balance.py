"""Scales that even out A's rows and columns, and how much each row should count."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jplo._foundations.control import cond, fori_loop
from jplo._foundations.hashing import fixed_probes
from jplo._foundations.numerics import divide, sqrt
from jplo._operators.base import Operator
from jplo._operators.structure import column_power, intensities_of, is_matrix, row_power
from jplo._solve.prepare.units import Unitless


class _Tuning(NamedTuple):
    sweeps: int = 4
    """Of Sinkhorn's iteration. More even out a badly scaled A further, and cost two products."""
    even_within: float = 3.0
    """If a survey shows columns' powers that differ by a smaller factor, it is the only sweep."""
    equal_within: float = 30.0
    """Rows are repeats if their signatures differ by no more roundings than this."""
    most_rows_by_pairs: int = 512
    """Sorting signatures is slower than comparing all pairs, up to about here."""
    trusted_log_weight: float = -4.0
    """A row whose weight lies further below the typical one counts less in the search."""


_TUNING = _Tuning()


class Balance(NamedTuple):
    """Squared scales under which A's entries have unit variance."""

    rows: Array
    columns: Array
    shares: Array
    """How much each row counts."""
    m: Array
    """How many distinct rows there are."""


def one_factor(problem: Unitless, keeps_units: bool) -> Balance:
    """The same scale for every entry of A; with `keeps_units`, 1."""
    d, shares = problem.operator.shape[1], problem.used.astype(problem.weights.dtype)
    m = shares.sum()
    rows = shares if keeps_units else shares * divide(m * d, problem.energies @ shares)
    return Balance(rows, jnp.ones(d, shares.dtype), shares, m)


def evened_out(problem: Unitless) -> Balance:
    """A scale for each row and column. Repeats of a row share one count among them."""
    rows, columns, signatures = _equilibrate(problem)
    shares = problem.used.astype(rows.dtype)
    if signatures is not None:
        shares /= _count_equals(lax.stop_gradient(jnp.where(problem.used, signatures, 2)))
    return Balance(rows, columns, shares * _trust(problem, rows), jnp.round(shares.sum()))


def _equilibrate(problem: Unitless) -> tuple[Array, Array, Array | None]:
    """The scales of the rows and of the columns, and a matrix's signatures of its rows."""
    operator, used = problem.operator, problem.used.astype(problem.weights.dtype)
    d, m, survey = operator.shape[1], used.sum(), problem.survey
    first = divide(d * used, problem.energies)

    def iterate(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        columns = divide(m, column_power(operator, scales[0]))
        return divide(d * used, row_power(operator, columns)), columns

    def swept() -> tuple[Array, Array, Array | None]:
        rows, columns = fori_loop(_TUNING.sweeps, iterate, (first, jnp.ones(d, used.dtype)))
        return rows, columns, _signatures(operator, columns)

    if survey is None or problem.probed is None:
        return swept()
    is_even = (survey.power == 0) | (_TUNING.even_within * survey.power > survey.power.max())
    # The probe's power is about a hundredth of a row's mean power.
    echoes = 100 * problem.probed**2 * first
    surveyed = first, divide(m, survey.power), echoes / (1 + echoes)
    return cond(is_even.all(), lambda: surveyed, swept)


def _signatures(operator: Operator, columns: Array) -> Array | None:
    """Rows that are equal up to a factor treat two probes in equal ratio."""
    if not is_matrix(operator):
        return None
    probes = fixed_probes(2, len(columns), columns.dtype) * sqrt(columns)
    first, second = intensities_of(operator, probes)
    return divide(first, first + second)


@sequential_vmap  # The pairs of a whole batch would take more memory than its matrices.
def _count_equals(signature: Array) -> Array:
    tolerance = _TUNING.equal_within * jnp.finfo(signature.dtype).eps
    if len(signature) <= _TUNING.most_rows_by_pairs:
        return (jnp.abs(signature[:, None] - signature) <= tolerance).sum(1, dtype=jnp.int32)
    bounds = signature + jnp.array([[-1], [1]]) * tolerance
    low, high = jnp.searchsorted(jnp.sort(signature), bounds)
    return jnp.maximum(high - low, 1)


def _trust(problem: Unitless, rows: Array) -> Array:
    """Near 0 for rows that the caller all but left out, and 1 for the others.

    A small weight that only offsets a large row does not count as that.
    """
    used = problem.used.astype(rows.dtype)
    logarithms = jnp.log(jnp.where(problem.used, jnp.stack([problem.weights, rows]), 1))
    log_weights, log_rows = logarithms - divide(logarithms @ used, used.sum())[:, None]
    standing = jnp.maximum(log_weights, log_weights - 2 * log_rows)
    return jnp.exp(jnp.minimum(standing - _TUNING.trusted_log_weight, 0))
