"""A with a least-squares inverse of one product, as when A* A is diagonal. In single precision."""

import functools
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.data import Data
from jplo._foundations.hashing import uniform
from jplo._foundations.numerics import TINY, abs2, divide, finite_part, norm, sqrt, times_real
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import cast_floats, field_dtype, pytree, static, unchecked
from jplo._imaging.consensus import amplitude_error
from jplo._imaging.detector import dark_level, is_hot
from jplo._operators import fourier
from jplo._operators.base import Operator

_OFF_DIAGONAL = 0.05
"""The most that A* A may differ from its diagonal."""
_EQUAL_WITHIN = 1e-4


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
    kept: Any = None
    """The share of each row that does not count which a step keeps. By default all of it."""

    def toward_data(self, z: Array) -> Array:
        """z, with the measured amplitudes in the rows that count."""
        factor = self.amplitudes * lax.rsqrt(abs2(z) + TINY)
        return times_real(z, jnp.where(self.used, factor, 1 if self.kept is None else self.kept))

    def forward(self, x: Array) -> Array:
        """A x, along the last axis."""
        return self.operator.apply(x)

    def back(self, z: Array) -> Array:
        """The x whose A x is nearest z."""
        x = self.operator.adjoint(self.row_weights * z)
        return (x if self.is_complex else x.real) * divide(1, self.power)

    def error(self, x: Array, rows: Array) -> Array:
        """The relative error of the amplitudes that one x predicts for these rows."""
        predicted = sqrt(abs2(self.forward(x)))
        return amplitude_error(predicted, jnp.where(self.used, self.amplitudes, predicted), rows)

    def reflect(self, z: Array, p: Array, relaxation: Any, damping: Any = 0) -> tuple[Array, Array]:
        """A step of relaxed reflect-reflect from z, whose projection on what is known of x is p.

        `damping` adds a pull towards p. With the next z comes the field that fits the data.
        """
        fitting = self.toward_data(p + p - z)
        return z + times_real(fitting - p, relaxation) + times_real(p - z, damping), fitting


@pytree
class _FourierFrame(Frame):
    """For a real x it may hold only half of the spectrum."""

    operator: fourier.Fourier

    def forward(self, x: Array) -> Array:
        return fourier.spectrum(self.operator, x).reshape(*x.shape[:-1], -1)

    def back(self, z: Array) -> Array:
        A, shape = self.operator, self.operator.detector_shape
        inverse = jnp.fft.irfftn if fourier.is_halved(A, self.is_complex) else jnp.fft.ifftn
        image = inverse(z.reshape(*z.shape[:-1], *shape[:-1], -1), shape, fourier.axes_of(A))
        x = fourier.untilted(A, fourier.cropped(A, image))
        return x if self.is_complex else x.real


@pytree
class Framed(ScaledProblem):
    """A problem with the caller's whole A as a `frame`. x there is x here times `frame_unit`."""

    frame: Frame = field()
    frame_unit: Array = field()

    def within(self, x: Array, outline: Array | None) -> Array:
        """x without the entries outside any outline, and the negative ones if x ≥ 0."""
        x = jnp.maximum(x, 0) if self.nonnegative else x
        return x if outline is None else jnp.where(outline, x, 0)

    def to_frame(self, x: Array) -> Array:
        """The problem's x, as its frame takes it."""
        return (x * self.frame_unit).astype(field_dtype(jnp.float32, self.is_complex))

    def from_frame(self, x: Array) -> Array:
        """The frame's x, as the problem takes it."""
        return self.to_field(divide(x, self.frame_unit))


def framed(problem: ScaledProblem, data: Data) -> Framed:
    """Rows that are left out stay in a frame's A, so it is made from the caller's own."""
    measured, operator = problem.measured, jax.tree.map(finite_part, data.operator)
    intensities = divide(measured.intensities, measured.gains)
    if data.background:
        intensities -= dark_level(intensities, problem.used)
    used = problem.used & ~is_hot(intensities, problem.used) if data.robust else problem.used
    frame = frame_of(operator, intensities, used, problem.is_complex)
    unit = problem.signal_unit / jnp.sqrt(measured.unit)
    return unchecked(Framed, **vars(problem), frame=frame, frame_unit=unit)


def _weights_for_real_x(first: Array, second: Array) -> Array:
    """From two probes' fields. A real row counts half, and so does each of a conjugate pair."""
    cross = divide(first * second.conj(), abs2(first) + abs2(second))
    order = jnp.argsort(cross.real)
    keys = (cross.real + 1j * jnp.abs(cross.imag))[order]
    is_halved = jnp.abs(keys.imag) < _EQUAL_WITHIN / 10
    for distance in (-2, -1, 1, 2):
        is_halved |= jnp.abs(keys - jnp.roll(keys, distance)) < _EQUAL_WITHIN / 10
    return jnp.ones(len(first), jnp.float32).at[order].set(jnp.where(is_halved, 0.5, 1))


@functools.singledispatch
def frame_of(operator: Operator, intensities: Array, used: Array, is_complex: bool) -> Frame:
    """The frame for these data, whose intensities are about 1."""
    operator, d = cast_floats(operator, jnp.float32), operator.shape[1]
    probes = uniform(0, 0, (3, d))
    signs = jnp.where(probes[2] > 0, jnp.float32(1), -1)
    fields = operator.apply(jnp.stack([probes[0], probes[1], signs]))
    weights = jnp.ones(len(used), jnp.float32)
    if jnp.iscomplexobj(fields) and not is_complex:
        weights = _weights_for_real_x(fields[0], fields[1])
    images = operator.adjoint(weights * fields[1:3])
    images = images if is_complex else images.real
    power = jnp.maximum(images[1].real * signs, 0)
    is_diagonal = norm(images[0] - power * probes[1]) < _OFF_DIAGONAL * norm(images[0])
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
