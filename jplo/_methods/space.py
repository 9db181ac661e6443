"""A as the factored search applies it: on real arrays of shape (..., parts, length).

XLA vectorises real arithmetic far better than complex, so real and imaginary parts lie side by
side, and a dense A becomes one real single-precision matrix.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._foundations.control import unless
from jplo._foundations.linalg import power_iteration
from jplo._foundations.numerics import abs2, divide, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import pytree, static
from jplo._operators.base import Operator
from jplo._operators.blocked import Blocked, in_blocks
from jplo._operators.structure import column_power, is_matrix, scaled_rows

_TURN = np.array([[-1], [1]], np.float32)
"""Times the parts in reverse, it multiplies by i."""


def to_parts(values: Array, parts: int) -> Array:
    """(..., n) numbers as (..., parts, n) reals."""
    return jnp.stack([values.real, values.imag][:parts], axis=-2).astype(jnp.float32)


def from_parts(values: Array) -> Array:
    """The inverse of `to_parts`."""
    return (
        values[..., 0, :] + 1j * values[..., 1, :] if values.shape[-2] == 2 else values[..., 0, :]
    )


def row_energy(v: Array) -> Array:
    """Σ v² over the rank and the parts of (rank, starts, parts, n), as (starts, 1, n).

    Spelled out, it fuses; a reduction won't.
    """
    squares = [v[i, :, j] ** 2 for i in range(v.shape[0]) for j in range(v.shape[2])]
    return sum(squares[1:], squares[0])[:, None]


@pytree
class MatrixSpace:
    """A real block matrix. Its last column stands for any direction that dominated A."""

    matrix: Array
    """(parts out, rows, parts in, length)."""
    transposed: Array
    unit: Array
    """Takes the search's columns back to the problem's."""
    parts_in: int = static()
    parts_out: int = static()

    @property
    def length(self) -> int:
        return len(self.unit) + 1

    def apply(self, v: Array) -> Array:
        return jnp.tensordot(v, self.transposed, 2)

    def adjoint(self, z: Array) -> Array:
        return jnp.tensordot(z, self.matrix, 2)

    def signal(self, v: Array) -> Array:
        return self.unit * from_parts(v)[:-1]


@pytree
class LargeSpace(MatrixSpace):
    """The same where reading A is the cost. A row of `matrix` holds A's own parts side by side."""

    def apply(self, v: Array) -> Array:
        images = _product(self.matrix.reshape(-1, self.length), v.reshape(-1, self.length))
        images = images.reshape(*v.shape[:-1], len(self.matrix), -1)
        if images.shape[-1] == 1:
            return images[..., 0]
        by_real, by_imaginary = images[..., 0], images[..., 1]
        if self.parts_in == 1:
            return jnp.concatenate([by_real, by_imaginary], -2)
        return by_real + _TURN * by_imaginary[..., ::-1, :]

    def adjoint(self, z: Array) -> Array:
        images = _product(self.transposed, z.reshape(-1, len(self.matrix)))
        images = images.reshape(*z.shape[:-1], -1, self.length)
        if images.shape[-2] == 1:
            return images[..., 0, :]
        return (images[..., 0, :] - _TURN * images[..., ::-1, 1, :])[..., : self.parts_in, :]


def _product(matrix: Array, vectors: Array) -> Array:
    # On the left, a large matrix is read in order: up to four times as fast. The barriers keep XLA
    # from turning the product round.
    return lax.optimization_barrier(matrix @ lax.optimization_barrier(vectors.T)).T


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

_POWER_ITERATIONS = 4
_DOMINANT = 2.0
"""A squared singular value this many times a Gaussian matrix's largest is split off."""
_LARGEST_UNIT = 30.0
"""A column that is left nearly empty by that is not blown up further."""


class _Mean(NamedTuple):
    """A x = A₀ x + u·(v* x), where v* x is one more unknown.

    A non-zero mean gives A one huge singular value, which would force tiny steps. [A₀, u] has none.
    """

    u: Array
    v: Array
    unit: Array
    """Of the columns of [A₀, u]."""


def _extended(matrix: Array, mean: _Mean | None) -> Array:
    """From rows of A, those of [A₀, u]."""
    matrix = jnp.pad(matrix, ((0, 0), (0, 1)))
    if mean is None:
        return matrix
    return (matrix - jnp.outer(mean.u, jnp.append(mean.v.conj(), -1))) * mean.unit


def _block_in_parts(block: Array, own: tuple[Array, Any], shared: tuple[Array, Any]) -> Any:
    mean = None if shared[1] is None else shared[1]._replace(u=own[1])
    matrix = _extended(scaled_rows(block, own[0]) * shared[0], mean)
    return to_parts(matrix, 1 + jnp.iscomplexobj(matrix)).reshape(len(block), -1), None


def _as_space(problem: ScaledProblem, mean: _Mean | None) -> MatrixSpace:
    operator, parts = problem.operator, _parts_of(problem)
    unit = jnp.ones(problem.d, problem.m.dtype) if mean is None else mean.unit[:-1]
    if isinstance(operator, Blocked):
        own = operator.rows, None if mean is None else mean.u
        large, _ = in_blocks(_block_in_parts, operator.matrix, own, (operator.columns, mean))
        return LargeSpace(large, large.T, unit, *parts)
    matrix = _extended(operator.to_dense(), mean)

    signs = np.array([[0, -1], [1, 0]], np.float32)[: parts[1], : parts[0]]

    def blocks(matrix: Array, signs: np.ndarray) -> Array:
        real, imaginary = (part.astype(jnp.float32)[:, None] for part in (matrix.real, matrix.imag))
        # Broadcasts make one vectorised kernel, where `jnp.block` makes three slow ones.
        return (signs == 0)[:, None, :, None] * real + signs[:, None, :, None] * imaginary

    return MatrixSpace(blocks(matrix, signs), blocks(matrix.T, signs.T), unit, *parts)


def _parts_of(problem: ScaledProblem) -> tuple[int, int]:
    """Of x, and of A x."""
    is_complex = jnp.issubdtype(problem.operator.dtype, jnp.complexfloating)
    return 1 + problem.is_complex, 1 + (problem.is_complex or is_complex)


def _mean_of(problem: ScaledProblem) -> _Mean:
    """With u = 0 if no direction dominates."""
    operator, gaussian_edge = problem.operator, (jnp.sqrt(problem.m) + problem.d**0.5) ** 2
    in_field = problem.to_field if jnp.issubdtype(operator.dtype, jnp.complexfloating) else jnp.real
    first = in_field(jnp.asarray(np.cos(np.arange(problem.d) ** 2) + 0.5, problem.m.dtype))
    v, size = power_iteration(
        lambda v, _: in_field(operator.adjoint(operator.apply(v))), first, _POWER_ITERATIONS
    )
    dominates = size > _DOMINANT * gaussian_edge

    def split() -> _Mean:
        # Products give the columns' powers, so that [A₀, u] exists only in single precision.
        u, power = operator.apply(v), column_power(operator, problem.used.astype(problem.m.dtype))
        power += abs2(u).sum() * abs2(v) - 2 * (v.conj() * operator.adjoint(u)).real
        unit = sqrt(divide(problem.m, jnp.append(power, abs2(u).sum())))
        is_entry = np.arange(len(unit)) < problem.d
        return _Mean(u, v, jnp.where(is_entry, jnp.minimum(unit, _LARGEST_UNIT), unit))

    zeros = jnp.zeros(len(problem.used), jnp.result_type(operator.dtype, v))
    return unless(~dominates, _Mean(zeros, v, jnp.ones(problem.d + 1, problem.m.dtype)), split)


def space_of(problem: ScaledProblem) -> Space:
    """The fastest form of the problem's operator."""
    if not is_matrix(problem.operator):
        return OperatorSpace(problem.operator, *_parts_of(problem))
    return _as_space(problem, None if problem.is_random else _mean_of(problem))
