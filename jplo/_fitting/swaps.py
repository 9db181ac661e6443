"""Other supports: each entry swapped for each outside column, or one such column added.

The fit is linearised, and a complex row's information is averaged over its phase. A change of
support is then that of a weighted regression, and has a closed form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._fitting.evidence import is_exact, misfit_of
from jplo._fitting.losses import Loss
from jplo._fitting.pursuit import Fit, freedom
from jplo._fitting.support import fetch, ridge_of, row_information, solve_positive
from jplo._fitting.witness import Witness
from jplo._foundations.numerics import abs2, divide, finite_part, spread_out, top_indices
from jplo._foundations.problem import ScaledProblem
from jplo._operators.structure import column_power, is_matrix

_MOST_ENTRIES = 32
"""Only the weakest so many are swapped, since each costs a product with A*."""
_MOST_PAIRS = 2**21
"""Several arrays hold a number for each."""
_PROBED_WITHIN = 0.5
"""An operator's column powers may be estimates, too rough to leave a smaller share."""
_LENIENCY = 0.9
"""Of a swap's loss, the share that is forgiven between columns that the rest make alike. Further
swaps could win that back, and there are far more pairs of swaps than single ones."""
_MISSED = 1.0, 0.05
"""How many further entries to expect, before the data: if k leaves room, and if it does not."""
_AGAINST_K = 0.5
"""An entry that k rules out is believed in full only if it explains this share of the residual."""


class Swaps(NamedTuple):
    """What the supports next to a fit's own have to offer."""

    x: Array
    """After the best swap."""
    gain: Array
    """By how much that lowers χ²."""
    doubt: Array
    """Each entry's mean squared change, over those supports as far as the data favour them."""


def has_swaps(problem: ScaledProblem, fit: Fit, witness: Witness) -> Array:
    """Whether its support may be in doubt. That of an exact fit is not, nor a picture's outline."""
    return (
        (fit.size < problem.d) & (witness.ridge == 0) & ~is_exact(problem, misfit_of(problem, fit))
    )


def swaps(problem: ScaledProblem, loss: Loss, fit: Fit) -> Swaps:
    """Of a fit that is stationary under `loss`."""
    A, x = problem.operator, fit.x
    count = min(problem.max_k, problem.d, _MOST_ENTRIES, _MOST_PAIRS // problem.d + 1)
    residuals, sensitivity = loss.whiten(fit.predicted(problem))
    spare, energy = freedom(problem, fit.size), abs2(residuals).sum()
    per_row = row_information(fit.z, sensitivity) * divide(spare, energy)
    own = -problem.ranked(abs2(x))
    entries = top_indices(jnp.where(x != 0, jnp.maximum(own, -1e30), -jnp.inf), count)
    values = x[entries]

    def overlaps(entry: Array) -> Array:
        return problem.to_field(A.adjoint(per_row * fetch(problem, entry[None])[:, 0])).conj()

    gram = jax.vmap(overlaps)(entries) if is_matrix(A) else lax.map(overlaps, entries)
    gram *= (values != 0)[:, None]
    pull = -2 * divide(spare, energy) * sensitivity * residuals * fit.z
    slope, whole = problem.to_field(A.adjoint(pull)), column_power(A, per_row)
    # Of each column: its `shares` in the entries' columns, and the `novel` information beyond them.
    # An entry's own information, with the others free, is `alone`.
    right = jnp.concatenate([gram, jnp.eye(count, dtype=gram.dtype)], 1)
    solved = solve_positive(gram[:, entries] * (values != 0), right)
    shares, alone = solved[:, : problem.d], 1 / jnp.diagonal(solved[:, problem.d :]).real[:, None]
    slope -= slope[entries] @ shares.conj()
    least = ridge_of(x.dtype) if is_matrix(A) else _PROBED_WITHIN
    novel = jnp.maximum(whole - (gram.conj() * shares).real.sum(0), least * whole)

    is_outside = (x == 0) & (whole > 0)
    information = novel + abs2(shares) * alone
    swapped = divide(slope + shares.conj() * values[:, None] * alone, information)
    gains = abs2(swapped) * information - abs2(values)[:, None] * alone
    may_swap = is_outside & ((values != 0) & jnp.isfinite(own[entries]))[:, None]
    gains = jnp.where(may_swap, gains, -1e30)

    def log_odds(gain: Array) -> Array:
        """With the noise level unknown."""
        return -spare / 2 * jnp.log(jnp.maximum(1 - gain / spare, 1e-6))

    likeness = 1 - divide(novel, information)
    odds = jnp.exp(jnp.minimum(log_odds(gains) * (1 - _LENIENCY * likeness), 30))
    chances = odds / (1 + odds.sum(1, keepdims=True))
    doubt = (chances * abs2(swapped)).sum(0)
    doubt += spread_out(chances.sum(1) * abs2(values), entries, problem.d)

    # A missed entry is expected to be about as large as the others, in the caller's units.
    unit = problem.relative_unit
    prior = divide(fit.size * unit**2, abs2(x * unit).sum()) * (1 + problem.is_complex)
    known = novel + prior
    missed = jnp.where(fit.size < problem.k, *_MISSED) / jnp.maximum(is_outside.sum(), 1)
    parts = 1 + problem.is_complex
    occam = parts / 2 * jnp.log(jnp.maximum(divide(prior, known), 1e-30))
    chance = jax.nn.sigmoid(log_odds(gain := divide(abs2(slope), known)) + occam + jnp.log(missed))
    chance *= jnp.where(fit.size < problem.k, 1, jnp.minimum(gain / (_AGAINST_K * spare), 1))
    doubt += is_outside * chance * (abs2(divide(slope, known)) + divide(parts, known))

    best = lax.argmax(gains.ravel(), 0, jnp.int32)
    row, column = best // problem.d, best % problem.d
    # The other entries make up for the one that comes, and then for the one that goes.
    value, ties = swapped.ravel()[best], solved[:, problem.d + row]
    rest = values - shares[:, column] * value
    rest = jnp.where(jnp.arange(count) == row, 0, rest - ties * divide(rest[row], ties[row]))
    moved = x.at[entries].set(rest).at[column].set(value)
    return Swaps(moved, gains.ravel()[best], finite_part(doubt))
