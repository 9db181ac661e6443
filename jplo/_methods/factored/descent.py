"""One round of the factored search: many starts, each a proximal-gradient descent on V.

V has shape (rank, starts, parts, length), so that all starts share each product with A.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.control import fori_loop
from jplo._foundations.numerics import TINY
from jplo._methods.factored.tuning import Tuning
from jplo._methods.space import Space, row_energy


class Descent(NamedTuple):
    """The constants of one round, in single precision."""

    m: Array
    steps: Array
    sparsity_weight: Array
    """μ₀."""
    softness: Array
    """ε: rows much longer than this end up barely shrunk."""
    rank_weight: Array
    lowest: Array | None = None
    """For a non-negative x, 0 in each of its columns."""


class _Iterate(NamedTuple):
    factor: Array
    probe: Array
    """Ahead of the factor, by the momentum."""
    moved: Array
    """The squared length of the probe's last move."""
    image: Array
    length: Array


def _energy(v: Array) -> Array:
    """Each start's, as (starts, 1, 1), and never zero."""
    return row_energy(v).sum(-1, keepdims=True) + TINY


def descend(
    space: Space,
    amplitudes: Array,
    factor: Array,
    by: Descent,
    robust: bool,
    tuning: Tuning,
    modes: int = 1,
) -> Array:
    """Run every start to its end, and return the best one's first `modes` columns."""
    bound = tuning.outlier_residual
    is_trailing = (jnp.arange(len(factor)) >= modes)[:, None, None, None]

    def iterate(count: Array, old: _Iterate) -> _Iterate:
        t = count.astype(jnp.float32) / by.steps
        image = space.apply(old.probe)

        # A sparse V meets far less curvature than ‖A‖², so measure it along the last move.
        bent = _energy(image - old.image)
        length = jnp.minimum(by.m * old.moved / bent, tuning.length_growth * old.length)
        length = jnp.minimum(length, tuning.longest)

        inverse = lax.rsqrt(row_energy(image) + TINY)
        pull = 1 - amplitudes * inverse
        if robust:
            pull = jnp.clip(pull, -bound * inverse, bound * inverse)
        # Over rotations of V, the least energy in its trailing columns is tr X − ‖X‖₂.
        decay = 1 - length * by.rank_weight * t * is_trailing
        moved_to = decay * old.probe - length / by.m * space.adjoint(image * pull)

        moved_to = moved_to if by.lowest is None else jnp.maximum(moved_to, by.lowest)
        row = jnp.sqrt(row_energy(moved_to) + TINY)
        threshold = length * by.sparsity_weight * by.softness
        shrink = jnp.maximum(1 - threshold / (row * (by.softness + t * row)), 0)
        shrunk = shrink * moved_to
        probe = shrunk + tuning.momentum * (shrunk - old.factor)
        return _Iterate(shrunk, probe, _energy(probe - old.probe), image, length)

    first_length = 1 / (1 + jnp.sqrt(space.length / by.m)) ** 2
    start = _Iterate(
        factor,
        factor,
        _energy(factor),
        jnp.zeros((*factor.shape[:2], space.parts_out, len(amplitudes)), factor.dtype),
        jnp.full((factor.shape[1], 1, 1), first_length),
    )
    leading = fori_loop(by.steps, iterate, start).factor[:modes]

    errors = jnp.abs(jnp.sqrt(row_energy(space.apply(leading))) - amplitudes)
    errors = jnp.minimum(errors, bound) if robust else errors
    misfits = (errors**2).sum(-1, keepdims=True).ravel()
    return leading[:, lax.argmin(jnp.where(jnp.isfinite(misfits), misfits, jnp.inf), 0, jnp.uint32)]
