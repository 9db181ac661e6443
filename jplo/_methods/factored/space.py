"""A as the factored search applies it: on real arrays of shape (..., parts, length).

XLA vectorises real arithmetic far better than complex, so real and imaginary parts lie side by
side, and a dense A becomes one real single-precision matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import fori_loop
from jplo._foundations.numerics import abs2, divide, norm, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import pytree, static
from jplo._operators.base import Operator
from jplo._operators.dense import Dense


def to_parts(values: Array, parts: int) -> Array:
    """(..., n) numbers as (..., parts, n) reals."""
    return jnp.stack([values.real, values.imag][:parts], axis=-2).astype(jnp.float32)


def from_parts(values: Array) -> Array:
    """The inverse of `to_parts`."""
    return (
        values[..., 0, :] + 1j * values[..., 1, :] if values.shape[-2] == 2 else values[..., 0, :]
    )


@pytree
class MatrixSpace:
    """A real block matrix. Its last column stands for any direction that dominated A."""

    matrix: Array
    transposed: Array
    unit: Array
    """Takes the search's columns back to the problem's."""
    parts_in: int = static()
    parts_out: int = static()

    @property
    def length(self) -> int:
        return self.matrix.shape[1] // self.parts_in

    def apply(self, v: Array) -> Array:
        flat = v.reshape(-1, self.matrix.shape[1]) @ self.transposed
        return flat.reshape(*v.shape[:-2], self.parts_out, -1)

    def adjoint(self, z: Array) -> Array:
        flat = z.reshape(-1, self.matrix.shape[0]) @ self.matrix
        return flat.reshape(*z.shape[:-2], self.parts_in, -1)

    def signal(self, v: Array) -> Array:
        return self.unit * from_parts(v)[:-1]


@pytree
class OperatorSpace:
    """A matrix-free operator."""

    operator: Operator
    parts_in: int = static()
    parts_out: int = static()

    @property
    def length(self) -> int:
        return self.operator.shape[1]

    def apply(self, v: Array) -> Array:
        return to_parts(self.operator.apply(from_parts(v)), self.parts_out)

    def adjoint(self, z: Array) -> Array:
        return to_parts(self.operator.adjoint(from_parts(z)), self.parts_in)

    def signal(self, v: Array) -> Array:
        return from_parts(v)


Space = MatrixSpace | OperatorSpace


class _Deflated(NamedTuple):
    matrix: Array
    unit: Array


def _split_off_mean(problem: ScaledProblem, matrix: Array) -> _Deflated:
    """Write A x as A₀ x + u·(v* x), and let v* x be one more unknown.

    A non-zero mean gives A one huge singular value, which would force tiny steps. [A₀, u] has
    none. Where no direction dominates, u is zero.
    """

    def iterate(_: Array, v: Array) -> Array:
        v = problem.to_field(((matrix @ v).conj() @ matrix).conj())
        return divide(v, norm(v))

    v = fori_loop(4, iterate, problem.to_field(jnp.cos(jnp.arange(problem.d) ** 2) + 0.5))
    u = matrix @ v
    gaussian_edge = (jnp.sqrt(problem.m) + problem.d**0.5) ** 2
    u = jnp.where(abs2(u).sum() > 2 * gaussian_edge, u, 0)
    extended = jnp.column_stack([matrix - jnp.outer(u, v.conj()), u])
    unit = sqrt(divide(problem.m, abs2(extended).sum(0)))
    unit = jnp.where(u.any(), unit.at[:-1].min(30), 1)
    return _Deflated(extended * unit, unit[:-1])


def space_of(problem: ScaledProblem) -> Space:
    """The fastest form of the problem's operator."""
    parts_in = 1 + problem.is_complex
    parts_out = 2 if jnp.issubdtype(problem.operator.dtype, jnp.complexfloating) else parts_in
    if not isinstance(problem.operator, Dense):
        return OperatorSpace(problem.operator, parts_in, parts_out)
    matrix, unit = _split_off_mean(problem, problem.operator.matrix)
    blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
    real = jnp.block([row[:parts_in] for row in blocks[:parts_out]]).astype(jnp.float32)
    return MatrixSpace(real, real.T, unit, parts_in, parts_out)
