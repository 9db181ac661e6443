"""The shifts and reflections that any A cannot show, found from its products alone.

Rows that miss a shift are Fourier modes. With u_j the phases of column j, the shift that takes
entry p to entry q multiplies each column by u_q·ū_p. The reflection that does so conjugates it, and
multiplies it by u_q·u_p. So x's shape, the frequencies and the columns' order need not be known.
"""

import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.hashing import random_signals
from jplo._foundations.numerics import abs2, norm, phase, unit_of
from jplo._operators.base import Operator

_ALIKE = 1e-4
"""Columns or intensities that differ by a smaller share are the same. A may have been rounded."""
_NEIGHBOURS = 16


def _places_of(wanted: Array, marks: Array) -> Array:
    """A permutation that gives each of `wanted` an equal one of `marks`, where there is one.

    The others are paired in order, as in a circular shift. Repeated marks give no permutation.
    """
    order, d = jnp.argsort(marks.real), len(marks)
    near = jnp.searchsorted(marks.real[order], wanted.real)[:, None]
    near = order[jnp.clip(near + jnp.arange(-_NEIGHBOURS, _NEIGHBOURS), 0, d - 1)]
    gaps = abs2(marks[near] - wanted[:, None])
    places = jnp.take_along_axis(near, gaps.argmin(1)[:, None], 1)[:, 0]
    is_found = gaps.min(1) < _ALIKE**2 * abs2(marks).mean()
    free = jnp.argsort(jnp.zeros(d, bool).at[places].max(is_found), stable=True)
    return jnp.where(is_found, places, free[jnp.cumsum(~is_found) - 1])


def nearest_by_shift(operator: Operator, x: Array, truth: Array) -> Array:
    """x, or else the shift or reflection of it that lies nearer the truth, but for its phase.

    A move counts only if A gives the same intensities for the truth and for the truth moved back.
    """
    d, dtype = len(x), jnp.result_type(operator.dtype, x, truth, 1j)

    def field(v: Array) -> Array:
        return operator.apply(v.astype(dtype))

    anchor = field(jnp.arange(d) == jnp.argmax(abs2(truth)))
    unit = unit_of(anchor)
    anchor, own, wanted = anchor / unit, field(x) / unit, field(truth) / unit
    # Its sum with a column marks that column. Rows in which the anchor has no phase are left out.
    probe = random_signals(0, 0, anchor.shape, True) * jnp.abs(anchor)

    def marks(rows: Array) -> Array:
        return operator.adjoint(rows.conj()).conj() / unit

    def moved(reflects: Array) -> Array:
        def mirrored(v: Array) -> Array:
            return jnp.where(reflects, v.conj(), v)

        # One product correlates the two fields under every move of the anchor.
        overlaps = marks(own.conj() * mirrored(wanted * phase(anchor).conj()))
        turn = phase(field(jnp.arange(d) == jnp.argmax(abs2(overlaps))))
        turn *= mirrored(phase(anchor).conj())
        places = _places_of(mirrored(marks(mirrored(probe * turn))), marks(probe))
        back = jnp.zeros_like(truth).at[places].set(mirrored(truth))
        is_hidden = norm(abs2(field(back) / unit) - abs2(wanted)) <= _ALIKE * norm(abs2(wanted))
        loses_nothing = jnp.zeros(d, bool).at[places].set(True).all()
        return jnp.where(is_hidden & loses_nothing, mirrored(x[places]), x)

    choices = jnp.concatenate([x[None], lax.map(moved, jnp.array([False, True]))])
    return choices[jnp.argmax(abs2(choices.conj() @ truth))]
