"""The plain Fourier transform of a zero-padded x, as in diffraction imaging and crystallography."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._foundations.arrays import as_flag, is_traced
from jplo._foundations.control import standard_numerics
from jplo._foundations.numerics import abs2
from jplo._foundations.pytree import pytree, static, with_fields
from jplo._operators.base import Operator
from jplo._operators.structure import column_power, picture_shapes, row_power, symmetries_of
from jplo._operators.symmetries import Symmetries


def _as_shape(shape: Any, name: str) -> tuple[int, ...]:
    sizes = np.atleast_1d(shape)
    if (
        sizes.ndim != 1
        or not 1 <= len(sizes) <= 3
        or sizes.dtype.kind not in "iu"
        or sizes.min() < 1
    ):
        raise ValueError(f"{name} must be one to three positive whole numbers, not {shape!r}.")
    return tuple(sizes.tolist())


def _as_centre(centre: Any, detector: tuple[int, ...]) -> Any:
    xp = jnp if is_traced(centre) else np
    try:
        place = xp.atleast_1d(xp.asarray(centre, jax.dtypes.canonicalize_dtype(float)))
    except (TypeError, ValueError):
        place = np.zeros(0)
    if place.shape != (len(detector),) or xp is np and not np.isfinite(place).all():
        raise ValueError(
            f"centre must be {len(detector)} finite numbers, one for each axis of the detector, "
            f"not {centre!r}. jplo.find_centre(pattern) estimates them."
        )
    return place


def mirrored(array: Array, axes: tuple[int, ...]) -> Array:
    """The entry at −q in place of the one at q."""
    return jnp.roll(jnp.flip(array, axes), 1, axes) if axes else array


@pytree
class Fourier(Operator):
    """A x = fftn(x, detector_shape), unnormalised, with x and A x flattened in C order.

    The intensities cannot show a shift of x, nor its reflection with conjugation. For this
    operator `success` means right up to those; `jplo.align` undoes them for a comparison.

    Args:
        signal_shape: the shape of x, in one to three dimensions.
        detector_shape: that of b, to which x is padded with zeros. By default x's own.
        centred: b and its weights have zero frequency in the middle, as after `fftshift`.
        centre: or at this place, such as (row, column), counted in pixels from 0. It may lie
            between pixels. `jplo.find_centre` estimates it.
    """

    signal_shape: tuple[int, ...] = static()
    detector_shape: tuple[int, ...] = static()
    centred: bool = static(False)
    centre: Array | None = None

    dense_below: ClassVar[float] = 2**13

    def __init__(
        self,
        signal_shape: Any,
        detector_shape: Any = None,
        centred: bool = False,
        *,
        centre: Any = None,
    ) -> None:
        signal = _as_shape(signal_shape, "signal_shape")
        detector = signal if detector_shape is None else _as_shape(detector_shape, "detector_shape")
        if len(detector) != len(signal) or any(np.less(detector, signal)):
            raise ValueError(
                f"The detector's shape {detector} must have as many axes as the signal's {signal}, "
                "and be at least as long in each."
            )
        vars(self).update(
            signal_shape=signal, detector_shape=detector, centred=as_flag(centred, "centred")
        )
        if centre is not None:
            vars(self).update(centred=False, centre=_as_centre(centre, detector))

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.detector_shape), math.prod(self.signal_shape)

    @property
    def dtype(self) -> Any:
        return jax.dtypes.canonicalize_dtype(complex)

    @standard_numerics
    def apply(self, x: Array) -> Array:
        x, axes, length = jnp.asarray(x), axes_of(self), self.detector_shape[-1]
        pattern = spectrum(self, x)
        if is_halved(self, jnp.iscomplexobj(x)):
            rest = mirrored(pattern[..., 1 : (length + 1) // 2], axes[:-1])
            pattern = jnp.concatenate([pattern, jnp.flip(rest, -1).conj()], -1)
        pattern = jnp.fft.fftshift(pattern, axes) if self.centred else pattern
        return pattern.reshape(*x.shape[:-1], -1)

    @standard_numerics
    def adjoint(self, y: Array) -> Array:
        field = jnp.fft.ifftn(as_pattern(self, y), axes=axes_of(self), norm="forward")
        return untilted(self, cropped(self, field))


def axes_of(A: Fourier) -> tuple[int, ...]:
    """Those that are transformed."""
    return tuple(range(-len(A.signal_shape), 0))


def is_halved(A: Fourier, is_complex: bool) -> bool:
    """Whether half of the spectrum is enough, since the other half mirrors it."""
    return not is_complex and A.centre is None


def _tilt(A: Fourier, like: Array) -> Array:
    """The phase ramp across x that moves zero frequency to the centre."""
    assert A.centre is not None
    places = np.indices(A.signal_shape).reshape(len(A.signal_shape), -1)
    sizes, whole = np.array(A.detector_shape)[:, None], jnp.floor(A.centre)[:, None]
    # Whole turns are dropped before they can cost digits.
    turns = ((whole * places % sizes + (A.centre[:, None] - whole) * places) / sizes).sum(0)
    return jnp.exp(2j * np.pi * turns).astype(jnp.result_type(like, np.complex64))


def untilted(A: Fourier, x: Array) -> Array:
    """Flat signals from the inverse transform, without the ramp that stands for a centre."""
    return x if A.centre is None else x * _tilt(A, x).conj()


def spectrum(A: Fourier, x: Array) -> Array:
    """The transform of flat signals, before any `fftshift`. If it `is_halved`, only half."""
    x = x if A.centre is None else x * _tilt(A, x)
    transform = jnp.fft.fftn if jnp.iscomplexobj(x) else jnp.fft.rfftn
    return transform(x.reshape(*x.shape[:-1], *A.signal_shape), A.detector_shape, axes_of(A))


def as_pattern(A: Fourier, rows: Array) -> Array:
    """A value for each row in the detector's shape, with zero frequency first."""
    pattern = rows.reshape(*rows.shape[:-1], *A.detector_shape)
    return jnp.fft.ifftshift(pattern, axes_of(A)) if A.centred else pattern


def cropped(A: Fourier, field: Array) -> Array:
    """The flat signals within arrays of the detector's shape."""
    window = field[(..., *map(slice, A.signal_shape))]
    return window.reshape(*field.shape[: -len(A.signal_shape)], -1)


@pytree
class FourierSymmetries(Symmetries):
    """Shifts and the reflection. They are declared, so they make no answer ambiguous."""

    A: Fourier

    hides_faint_copies: ClassVar[bool] = True

    def twins(self, x: Array) -> list[Array]:
        return []

    def has_many_answers(self, x: Array) -> Array | bool:
        """In one dimension, a dense stretch shares its intensities with a host of others."""
        if sum(n > 1 for n in self.A.signal_shape) > 1:
            return False
        length = self.A.shape[0]
        is_set, places = jnp.tile(jnp.pad(x != 0, (0, length - len(x))), 2), jnp.arange(2 * length)
        longest_gap = (places - lax.cummax(jnp.where(is_set, places, 0))).max()
        size = (x != 0).sum()
        return (size > 2) & (2 * size > length - longest_gap)

    def nearest(self, operator: Operator, x: Array, truth: Array) -> Array:
        A, axes = with_fields(self.A, centre=None), axes_of(self.A)
        own, wanted = spectrum(A, x + 0j), spectrum(A, truth + 0j)
        overlaps = abs2(jnp.fft.ifftn(wanted * jnp.stack([own.conj(), own]), axes=axes))
        is_twin, *shifts = jnp.unravel_index(jnp.argmax(overlaps), overlaps.shape)
        padding = [(0, n - s) for n, s in zip(A.detector_shape, A.signal_shape, strict=True)]
        field = jnp.pad(x.reshape(A.signal_shape), padding)
        field = jnp.where(is_twin, mirrored(field, axes).conj(), field)
        return cropped(A, jnp.roll(field, jnp.stack(shifts), axes))


@row_power.register
def _(self: Fourier, weights: Array) -> Array:
    return jnp.full(self.shape[0], weights.sum())


@column_power.register
def _(self: Fourier, weights: Array) -> Array:
    return jnp.full(self.shape[1], weights.sum())


@symmetries_of.register
def _(self: Fourier) -> Symmetries:
    return FourierSymmetries(self)


@picture_shapes.register
def _(self: Fourier) -> tuple[tuple[int, ...], tuple[int, ...]]:
    return (1, *self.detector_shape), self.signal_shape
