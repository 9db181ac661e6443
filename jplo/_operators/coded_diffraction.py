"""Fourier transforms of x under several masks."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jplo._foundations.arrays import as_flag, inexact_array
from jplo._foundations.control import standard_numerics
from jplo._foundations.numerics import abs2, divide
from jplo._foundations.pytree import field_dtype, pytree, static
from jplo._operators.base import Operator
from jplo._operators.structure import (
    column_power,
    first_rows,
    picture_shapes,
    row_power,
    symmetries_of,
)
from jplo._operators.symmetries import Symmetries, swap_moduli


@pytree
class CodedDiffraction(Operator):
    """A x = fftn(mask · x) for each mask, unnormalised, with x and A x flattened in C order.

    Args:
        masks: shape (L, *signal_shape).
        centred: b and its weights have zero frequency in the middle of each pattern, as a camera
            stores it, or `fftshift` over the pattern's axes. Static.

    Warning:
        No residual can reveal a shifted pattern. It fits exactly, with x times a phase ramp: for
        a wrong `centred`, a chessboard of signs. Only you can know where zero frequency lies.
    """

    masks: Array
    centred: bool = static(False)

    dense_below: ClassVar[float] = 2**14  # FFTs beat the matrix from about here on.

    def __init__(self, masks: ArrayLike, centred: bool = False) -> None:
        masks = inexact_array(masks)
        if masks.ndim < 2 or masks.size == 0:
            raise ValueError(
                f"masks must have shape (L, *signal_shape), not {masks.shape}. "
                "For one mask, pass mask[None]."
            )
        vars(self).update(masks=masks, centred=as_flag(centred, "centred"))

    @property
    def shape(self) -> tuple[int, int]:
        return self.masks.size, math.prod(self.masks.shape[1:])

    @property
    def dtype(self) -> Any:
        return field_dtype(self.masks.dtype, True)

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(1 - self.masks.ndim, 0))

    @standard_numerics
    def apply(self, x: Array) -> Array:
        masked = self.masks * x.reshape(*x.shape[:-1], 1, *self.masks.shape[1:])
        patterns = jnp.fft.fftn(masked, axes=self._axes)
        if self.centred:
            patterns = jnp.fft.fftshift(patterns, self._axes)
        return patterns.reshape(*x.shape[:-1], -1)

    @standard_numerics
    def adjoint(self, y: Array) -> Array:
        patterns = y.reshape(*y.shape[:-1], *self.masks.shape)
        if self.centred:
            patterns = jnp.fft.ifftshift(patterns, self._axes)
        fields = jnp.fft.ifftn(patterns, axes=self._axes, norm="forward")
        return (self.masks.conj() * fields).sum(-self.masks.ndim).reshape(*y.shape[:-1], -1)


@pytree
class MaskSymmetries(Symmetries):
    """A shift or a reflection of the masked field, which one pattern alone cannot show."""

    mask: Array

    def twins(self, x: Array) -> list[Array]:
        field = self.mask * x.reshape(self.mask.shape)
        twins = [jnp.flip(field).conj(), *(jnp.roll(field, 1, axis) for axis in range(field.ndim))]
        return [x.conj(), swap_moduli(x), *(divide(twin, self.mask).ravel() for twin in twins)]


def _mask_power(masks: Array) -> Array:
    return abs2(masks).reshape(len(masks), -1)


@row_power.register
def _(self: CodedDiffraction, weights: Array) -> Array:
    return jnp.repeat(_mask_power(self.masks) @ weights, self.shape[1])


@column_power.register
def _(self: CodedDiffraction, weights: Array) -> Array:
    return weights.reshape(len(self.masks), -1).sum(1) @ _mask_power(self.masks)


@first_rows.register
def _(self: CodedDiffraction, height: int) -> Operator:
    return CodedDiffraction(self.masks[: height // self.shape[1]], self.centred)


@symmetries_of.register
def _(self: CodedDiffraction) -> Symmetries:
    return MaskSymmetries(self.masks[0])


@picture_shapes.register
def _(self: CodedDiffraction) -> tuple[tuple[int, ...], tuple[int, ...]]:
    return self.masks.shape, self.masks.shape[1:]
