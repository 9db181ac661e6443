"""A with a least-squares inverse of one product, as when A* A is diagonal. In single precision."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.hashing import uniform
from jplo._foundations.numerics import abs2, divide, norm, sqrt, times_real
from jplo._foundations.pytree import cast_floats, pytree, static
from jplo._operators import fourier
from jplo._operators.base import Operator


class _Tuning(NamedTuple):
    off_diagonal: float = 0.05
    """The most that A* A may differ from its diagonal."""
    equal_within: float = 1e-4
    tiny: float = 1e-30


_TUNING = _Tuning()


@pytree
class Frame:
    """Any operator, with rows that are left out still in it."""

    operator: Operator
    row_weights: Array
    power: Array
    """The diagonal of A* W A."""
    amplitudes: Array
    used: Array
    is_diagonal: Array
    """Whether that product is diagonal, so that `back` is right."""
    is_complex: bool = static()

    def toward_data(self, z: Array) -> Array:
        """z, with the measured amplitudes in the rows that count."""
        factor = self.amplitudes * lax.rsqrt(abs2(z) + _TUNING.tiny)
        return times_real(z, jnp.where(self.used, factor, 1))

    def forward(self, x: Array) -> Array:
        """A x, for a batch of x."""
        return self.operator.apply(x)

    def back(self, z: Array) -> Array:
        """The x whose A x is nearest z."""
        x = self.operator.adjoint(self.row_weights * z)
        return (x if self.is_complex else x.real) * divide(1, self.power)


@pytree
class _FourierFrame(Frame):
    """For a real x it may hold only half of the spectrum."""

    operator: fourier.Fourier

    def forward(self, x: Array) -> Array:
        return fourier.spectrum(self.operator, x).reshape(len(x), -1)

    def back(self, z: Array) -> Array:
        A, shape = self.operator, self.operator.detector_shape
        inverse = jnp.fft.irfftn if fourier.is_halved(A, self.is_complex) else jnp.fft.ifftn
        field = inverse(z.reshape(len(z), *shape[:-1], -1), shape, fourier.axes_of(A))
        x = fourier.untilted(A, fourier.cropped(A, field))
        return x if self.is_complex else x.real


def _weights_for_real_x(first: Array, second: Array) -> Array:
    """From two probes' fields. A real row counts half, and so does each of a conjugate pair."""
    cross = divide(first * second.conj(), abs2(first) + abs2(second))
    order = jnp.argsort(cross.real)
    keys = (cross.real + 1j * jnp.abs(cross.imag))[order]
    is_halved = jnp.abs(keys.imag) < _TUNING.equal_within / 10
    for distance in (-2, -1, 1, 2):
        is_halved |= jnp.abs(keys - jnp.roll(keys, distance)) < _TUNING.equal_within / 10
    return jnp.ones(len(first), jnp.float32).at[order].set(jnp.where(is_halved, 0.5, 1))


@functools.singledispatch
def frame_of(operator: Operator, intensities: Array, used: Array, is_complex: bool) -> Frame:
    """The frame for these data, whose intensities are about 1."""
    operator, d = cast_floats(operator, jnp.float32), operator.shape[1]
    probes = uniform(jnp.uint32(0), jnp.int32(0), (3, d))
    signs = jnp.where(probes[2] > 0, jnp.float32(1), -1)
    fields = operator.apply(jnp.stack([probes[0], probes[1], signs]))
    weights = jnp.ones(len(used), jnp.float32)
    if jnp.iscomplexobj(fields) and not is_complex:
        weights = _weights_for_real_x(fields[0], fields[1])
    images = operator.adjoint(weights * fields[1:3])
    images = images if is_complex else images.real
    power = jnp.maximum(images[1].real * signs, 0)
    is_diagonal = norm(images[0] - power * probes[1]) < _TUNING.off_diagonal * norm(images[0])
    amplitudes = sqrt(intensities).astype(jnp.float32)
    return Frame(operator, weights, power, amplitudes, used, is_diagonal, is_complex)


@frame_of.register
def _(A: fourier.Fourier, intensities: Array, used: Array, is_complex: bool) -> Frame:
    sums = fourier.as_pattern(A, jnp.stack([used * intensities, used]).astype(jnp.float32))
    if fourier.is_halved(A, is_complex):
        sums = (sums + fourier.mirrored(sums, fourier.axes_of(A)))[
            ..., : A.detector_shape[-1] // 2 + 1
        ]
    light, counts = sums.reshape(2, -1)
    one, power = jnp.float32(1), jnp.full(A.shape[1], A.shape[0], jnp.float32)
    amplitudes = sqrt(divide(light, counts))
    return _FourierFrame(A, one, power, amplitudes, counts > 0, jnp.array(True), is_complex)
