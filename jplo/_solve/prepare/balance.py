"""Scales that even out A's rows and columns, and how much each row should count."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jplo._foundations.batching import one_by_one
from jplo._foundations.control import fori_loop, unless
from jplo._foundations.hashing import fixed_probes
from jplo._foundations.numerics import divide, sqrt
from jplo._operators.base import Operator
from jplo._operators.blocked import Survey
from jplo._operators.structure import column_power, intensities_of, is_matrix, row_power

_SWEEPS = 4
"""Of Sinkhorn's iteration. More even out a badly scaled A further, and cost two products."""
_EVEN_WITHIN = 3.0
"""If a survey shows columns' powers that differ by a smaller factor, it is the only sweep."""
_EQUAL_WITHIN = 30.0
"""Rows are repeats if their signatures differ by no more roundings than this."""
_MOST_ROWS_BY_PAIRS = 512
"""Sorting signatures is slower than comparing all pairs, up to about here."""
_TRUSTED_LOG_WEIGHT = -4.0
"""A row whose weight lies further below the typical one counts less in the search."""


def evened_out(
    operator: Operator, used: Array, survey: Survey, probed: Array
) -> tuple[Array, Array]:
    """The rows' squared scales, under which A's entries can have unit variance; and their shares.

    Repeats of a row share one count among them. `used` is 1 for the rows that count, and else 0.
    """
    d, m = operator.shape[1], used.sum()
    first = divide(d * used, survey.energies)

    def iterate(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        columns = divide(m, column_power(operator, scales[0]))
        return divide(d * used, row_power(operator, columns)), columns

    def swept() -> tuple[Array, Any]:
        rows, columns = fori_loop(_SWEEPS, iterate, (first, jnp.ones(d, used.dtype)))
        return rows, _signatures(operator, columns)

    if survey.power is None:
        rows, signatures = swept()
    else:
        is_even = (survey.power == 0) | (_EVEN_WITHIN * survey.power > survey.power.max())
        # The probe's power is about a hundredth of a row's mean power.
        echoes = 100 * probed**2 * first
        rows, signatures = unless(is_even.all(), (first, echoes / (1 + echoes)), swept)
    if signatures is None:
        return rows, used
    return rows, used / _count_equals(jnp.where(used > 0, signatures, 2))


def _signatures(operator: Operator, columns: Array) -> Array | None:
    """Rows that are equal up to a factor treat two probes in equal ratio."""
    if not is_matrix(operator):
        return None
    probes = fixed_probes(2, len(columns), columns.dtype) * sqrt(columns)
    first, second = intensities_of(operator, probes)
    return divide(first, first + second)


@one_by_one  # The pairs of a whole batch would take more memory than its matrices.
def _count_equals(signature: Array) -> Array:
    tolerance = _EQUAL_WITHIN * jnp.finfo(signature.dtype).eps
    if len(signature) <= _MOST_ROWS_BY_PAIRS:
        return (jnp.abs(signature[:, None] - signature) <= tolerance) @ jnp.ones(
            len(signature), jnp.float32
        )
    bounds = signature + jnp.array([[-1], [1]]) * tolerance
    low, high = jnp.searchsorted(jnp.sort(signature), bounds)
    return jnp.maximum(high - low, 1)


def trust_in(weights: Array, rows: Array) -> Array:
    """Near 0 for rows that the caller all but left out, and 1 for the others.

    A small weight that only offsets a large row does not count as that.
    """
    used = (rows > 0).astype(rows.dtype)
    logarithms = jnp.log(jnp.where(rows > 0, jnp.stack([weights, rows]), 1))
    log_weights, log_rows = logarithms - divide(logarithms @ used, used.sum())[:, None]
    standing = jnp.maximum(log_weights, log_weights - 2 * log_rows)
    return jnp.exp(jnp.minimum(standing - _TRUSTED_LOG_WEIGHT, 0))
