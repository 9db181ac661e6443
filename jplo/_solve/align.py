"""Comparing an answer with a truth, up to what A cannot show."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jplo._foundations.arrays import inexact_array
from jplo._foundations.control import standard_numerics
from jplo._foundations.numerics import phase, unit_of
from jplo._operators.base import Dense, Operator
from jplo._operators.structure import picture_shapes, symmetries_of
from jplo._solve.inputs.convert import to_matrix_or_operator


def _align_one(A: Operator, x: Array, wanted: Array) -> Array:
    unit, wanted = unit_of(x), wanted / unit_of(wanted)
    moved = symmetries_of(A).nearest(A, x / unit, wanted)
    return unit * moved * phase(jnp.vdot(moved, wanted))


@jax.jit
def _align_each(A: Operator | Array, x: Array, wanted: Array) -> Array:
    if isinstance(A, Operator):
        return jnp.vectorize(functools.partial(_align_one, A), signature="(d),(d)->(d)")(x, wanted)
    each = jnp.vectorize(
        lambda A, *pair: _align_one(Dense(A), *pair), signature="(m,d),(d),(d)->(d)"
    )
    return each(A, x, wanted)


@standard_numerics
def align(estimate: ArrayLike, truth: ArrayLike, A: Any) -> Array:
    """The estimate, moved by what A cannot show to lie nearest the truth.

    Any A hides a global phase or sign. One whose rows are Fourier modes, as an operator or a plain
    matrix, also hides shifts by whole entries, and the reflection with conjugation. A real A
    hides conjugation. Each signal may be flat or in A's signal shape, after any batch axes.
    The answer has the estimate's form.
    """
    A = to_matrix_or_operator(A)
    A, d = A if isinstance(A, Operator) else inexact_array(A), A.shape[-1]
    image = picture_shapes(A)[1] or (d,)

    def flat(signal: Array, name: str) -> Array:
        for shape in image, (math.prod(image),):
            if signal.shape[-len(shape) :] == shape:
                return signal.reshape(*signal.shape[: -len(shape)], d)
        raise ValueError(f"A takes signals of shape {image}, but the {name} has {signal.shape}.")

    estimate = inexact_array(estimate)
    moved = _align_each(A, flat(estimate, "estimate"), flat(inexact_array(truth), "truth"))
    return moved.reshape(estimate.shape) if moved.size == estimate.size else moved
