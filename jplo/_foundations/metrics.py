"""Distances between signals, and the counts that decide what a fit proves."""

from typing import Any, Literal

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jplo._foundations.arrays import inexact_array
from jplo._foundations.control import standard_numerics
from jplo._foundations.numerics import abs2, divide, phase, sqrt

Field = Literal["real", "complex"]

RECOVERY_ERROR = 1e-3
"""The paper counts a trial as a success below this relative error."""


def _signals(estimate: ArrayLike, truth: ArrayLike) -> tuple[Array, Array]:
    estimate, truth = inexact_array(estimate), inexact_array(truth)
    if estimate.ndim == 0 or estimate.shape[-1:] != truth.shape[-1:]:
        raise ValueError(
            f"The estimate has shape {estimate.shape} and the truth {truth.shape}: "
            "their last axes must have the same length."
        )
    unit = jnp.abs(truth).max(-1, keepdims=True)
    unit = jnp.where(unit > 0, unit, 1)
    return estimate / unit, truth / unit


@standard_numerics
def relative_error(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """‖c·estimate − truth‖ / ‖truth‖ for the best phase or sign c, along the last axis.

    Example:
        >>> import jplo
        >>> print(jplo.relative_error([-3.0, -4.0], [3.0, 4.0]))
        0.0
    """
    estimate, truth = _signals(estimate, truth)
    best = phase((estimate.conj() * truth).sum(-1, keepdims=True))
    distance = sqrt(abs2(best * estimate - truth).sum(-1))
    return distance / jnp.where(distance == 0, 1, sqrt(abs2(truth).sum(-1)))


@standard_numerics
def fidelity(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """How alike two signals are, from 0 to 1, whatever their phases and norms.

    It is |⟨estimate, truth⟩|² / (‖estimate‖²‖truth‖²), along the last axis.
    """
    estimate, truth = _signals(estimate, truth)
    overlap = abs2((estimate.conj() * truth).sum(-1))
    return divide(overlap, abs2(estimate).sum(-1) * abs2(truth).sum(-1))


def is_complex_field(field: str) -> bool:
    """Whether `field` is "complex". Anything but that and "real" is an error."""
    if field not in ("real", "complex"):
        raise ValueError(f'field must be "real" or "complex", not {field!r}.')
    return field == "complex"


def unique_count(k: Any, d: Any, is_complex: bool) -> Array:
    """How many generic measurements make every k-sparse signal of length d unique."""
    if is_complex:
        return jnp.maximum(jnp.minimum(4 * k - 2, 4 * d - 4), 1)
    return jnp.maximum(jnp.minimum(2 * k, 2 * d - 1), 1)


def largest_sought_sparsity(m: Any, d: int, is_complex: bool, may_be_dense: bool = False) -> Any:
    """The bound on an unknown k: the largest, at least 1, that m measurements make unique.

    With `may_be_dense` it is d, once m exceeds x's unknowns. Integers stay integers.
    """
    k = (m + 2) // 4 if is_complex else m // 2
    k = k + (k == d - 1) * (m >= (4 * d - 4 if is_complex else 2 * d - 1))
    k = k + d * (m > d * (1 + is_complex)) if may_be_dense else k
    return min(max(k, 1), d) if isinstance(k, int) else jnp.clip(k, 1, d)
