"""A as the factored search applies it: on real arrays of shape (..., parts, length).

XLA vectorises real arithmetic far better than complex, so real and imaginary parts lie side by
side, and a dense A becomes one real single-precision matrix.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._foundations.control import unless, while_loop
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
    """(parts out, rows, parts in, length). Rows of zeros follow A's, to fill whole vectors."""
    transposed: Array
    unit: Array
    """Takes the search's columns back to the problem's."""

    @property
    def parts_out(self) -> int:
        return self.matrix.shape[0]

    @property
    def parts_in(self) -> int:
        return self.matrix.shape[2]

    @property
    def length(self) -> int:
        return self.matrix.shape[3]

    def apply(self, v: Array) -> Array:
        return jnp.tensordot(v, self.transposed, 2)

    def adjoint(self, z: Array) -> Array:
        return jnp.tensordot(z, self.matrix, 2)

    def signal(self, v: Array) -> Array:
        return self.unit * from_parts(v)[:-1]

    def rows(self, values: Array) -> Array:
        """A real number for each measurement, as the searches take it."""
        return jnp.pad(values.astype(jnp.float32), (0, self.matrix.shape[1] - len(values)))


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

    def rows(self, values: Array) -> Array:
        return values.astype(jnp.float32)


Space = MatrixSpace | OperatorSpace

_VECTOR_WIDTH = 8
_POWER_ITERATIONS = 4
_DOMINANT = 2.0
"""A squared singular value this many times a Gaussian matrix's largest is split off."""
_LARGEST_UNIT = 30.0
"""A column that is left nearly empty by that is not blown up further."""


def runs_several_starts(height: int) -> bool:
    """Whether a batch of starts shares any cost, on a matrix-free operator with so many rows."""
    return height <= 2**14


def _as_space(problem: ScaledProblem, matrix: Array, unit: Array) -> MatrixSpace:
    parts_in = 1 + problem.is_complex
    parts_out = 2 if jnp.iscomplexobj(matrix) else parts_in
    signs = np.array([[0, -1], [1, 0]], np.float32)[:parts_out, :parts_in]
    matrix = jnp.pad(matrix, ((0, -len(matrix) % _VECTOR_WIDTH), (0, 0)))

    def blocks(matrix: Array, signs: np.ndarray) -> Array:
        real, imaginary = (part.astype(jnp.float32)[:, None] for part in (matrix.real, matrix.imag))
        # Broadcasts make one vectorised kernel, where `jnp.block` makes three slow ones.
        return (signs == 0)[:, None, :, None] * real + signs[:, None, :, None] * imaginary

    return MatrixSpace(blocks(matrix, signs), blocks(matrix.T, signs.T), unit)


def _leading_direction(problem: ScaledProblem, space: MatrixSpace) -> tuple[Array, Array]:
    """Roughly A's first right singular vector, and whether its singular value dominates."""
    # Two copies make these matrix products, which XLA runs faster than those with one vector.
    first = np.zeros((2, space.parts_in, space.length), np.float32)
    first[:, 0, :-1] = np.cos(np.arange(problem.d) ** 2) + 0.5

    gaussian_edge = (jnp.sqrt(problem.m) + problem.d**0.5) ** 2

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        v = space.adjoint(space.apply(state[0]))
        size = norm(v[0])
        return v * divide(1, size), size, state[2] + 1

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        # The first size only normalises. After the second, a plain A has shown itself.
        _, size, count = state
        return (count < 2) | ((count < _POWER_ITERATIONS) & (size > gaussian_edge))

    v, size, _ = while_loop(goes_on, iterate, (jnp.array(first), jnp.float32(0), jnp.int32(0)))
    return problem.to_field(from_parts(v[0])[:-1]), size > _DOMINANT * gaussian_edge


def _split_off_mean(problem: ScaledProblem, matrix: Array, v: Array) -> MatrixSpace:
    """Write A x as A₀ x + u·(v* x), and let v* x be one more unknown.

    A non-zero mean gives A one huge singular value, which would force tiny steps. [A₀, u] has none.
    """
    extended = jnp.pad(matrix, ((0, 0), (0, 1))) - jnp.outer(matrix @ v, jnp.append(v.conj(), -1))
    unit = sqrt(divide(problem.m, abs2(extended).sum(0)))
    unit = jnp.where(jnp.arange(len(unit)) < problem.d, jnp.minimum(unit, _LARGEST_UNIT), unit)
    return _as_space(problem, extended * unit, unit[:-1])


def space_of(problem: ScaledProblem) -> Space:
    """The fastest form of the problem's operator."""
    if not isinstance(problem.operator, Dense):
        parts_in = 1 + problem.is_complex
        is_complex = jnp.issubdtype(problem.operator.dtype, jnp.complexfloating)
        return OperatorSpace(problem.operator, parts_in, 2 if is_complex else parts_in)
    matrix, ones = problem.operator.matrix, jnp.ones(problem.d, problem.m.dtype)
    plain = _as_space(problem, jnp.pad(matrix, ((0, 0), (0, 1))), ones)
    if problem.is_random:
        return plain
    v, dominates = _leading_direction(problem, plain)
    return unless(~dominates, plain, lambda: _split_off_mean(problem, matrix, v))
