"""The problem restricted to a support: its real unknowns, Jacobian and normal equations."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._foundations.control import while_loop
from jplo._foundations.data import Data
from jplo._foundations.linalg import solve_by_cholesky
from jplo._foundations.numerics import abs2, divide, phase, spread_out, top_indices
from jplo._foundations.problem import ScaledProblem
from jplo._operators.structure import column_power, columns_of

_MOST_DIRECT_UNKNOWNS = 164
_LARGEST_JACOBIAN = 2**23
"""Beyond either, conjugate gradients are cheaper than a factorisation."""
_MOST_CROWDED_UNKNOWNS = 1024
_CROWDED_BELOW = 2
"""With fewer rows than this for each unknown of a dense x, conjugate gradients crawl."""
_STEP_TOLERANCE = 1e-2
_STEP_ITERATIONS = 25
"""A rough step will do: the next one corrects it."""
_RIDGE_ROUNDINGS = 20.0


def spare_columns(size: Array | int) -> Array | int:
    """How many further columns a fit with `size` entries tries at once."""
    # `//` would spend three more kernels on negative sizes.
    return (size // 3 if isinstance(size, int) else lax.div(size, size.dtype.type(3))) + 2


def capacity_of(problem: ScaledProblem | Data) -> int:
    """The static length of a support."""
    return min(problem.operator.shape[1], problem.max_k + int(spare_columns(problem.max_k)))


def is_factored(height: int, entries: int, d: int, is_complex: bool) -> bool:
    """Whether the normal equations on so many columns of a matrix are small enough to factor."""
    unknowns = entries * (1 + is_complex)
    is_crowded = entries == d and height < _CROWDED_BELOW * unknowns
    most = _MOST_CROWDED_UNKNOWNS if is_crowded else _MOST_DIRECT_UNKNOWNS
    return unknowns <= most and unknowns * height <= _LARGEST_JACOBIAN


def fetch(problem: ScaledProblem, indices: Array) -> Array:
    """Those columns of A as a matrix. Without stored entries, each costs a product with A."""

    def column(index: Array) -> Array:
        return problem.operator.apply(problem.to_field(jnp.arange(problem.d) == index))

    matrix = columns_of(problem.operator, indices)
    return lax.map(column, indices).T if matrix is None else matrix


class Support(NamedTuple):
    """Some columns of A, padded to a static length.

    The unknowns θ are the real parts of x there, then the imaginary parts, then the background.
    The first entry stays real, which fixes the global phase. If it is pinned, it stays as it is.
    """

    problem: ScaledProblem
    indices: Array
    active: Array
    columns: Array | None

    @classmethod
    def of(cls, problem: ScaledProblem, indices: Array, active: Array) -> "Support":
        """The columns `indices[active]`."""
        return cls(problem, indices, active, columns_of(problem.operator, indices))

    def part_of(self, x: Array) -> Array:
        """The values of a full-length x on these columns."""
        return self.active * x[self.indices]

    def whole(self, values: Array) -> Array:
        """The full-length x with these values."""
        return spread_out(values, self.indices, self.problem.d)

    def apply(self, values: Array) -> Array:
        """A x for the x with these values, which must be zero where no column is active."""
        if self.columns is None:
            return self.problem.operator.apply(self.whole(values))
        return (self.columns * values).sum(1) if self.is_direct else self.columns @ values

    def adjoint(self, y: Array) -> Array:
        """A* y on these columns, in the field of x."""
        if self.columns is None:
            return self.part_of(self.problem.to_field(self.problem.operator.adjoint(y)))
        return self.active * self.problem.to_field((y.conj() @ self.columns).conj())

    @property
    def free(self) -> Array:
        """Which entries of θ can move."""
        is_later = np.arange(len(self.active)) > 0
        parts = [self.active if self.problem.pinned is None else self.active & is_later]
        if self.problem.is_complex:
            parts.append(self.active & is_later)
        if self.problem.background_shape is not None:
            parts.append(jnp.ones(1, bool))
        return jnp.concatenate(parts)

    @property
    def is_direct(self) -> bool:
        """Whether the normal equations are small enough to factor."""
        return self.columns is not None and is_factored(
            len(self.columns), len(self.indices), self.problem.d, self.problem.is_complex
        )

    def _join(self, values: Array, background: Array) -> Array:
        parts = [values.real, values.imag] if self.problem.is_complex else [values.real]
        if self.problem.background_shape is not None:
            parts.append(background[None])
        return jnp.concatenate(parts)

    def _split(self, theta: Array) -> tuple[Array, Array]:
        n = len(self.indices)
        values = theta[:n] + 1j * theta[n : 2 * n] if self.problem.is_complex else theta[:n]
        has_background = self.problem.background_shape is not None
        return values, theta[-1] if has_background else jnp.zeros((), theta.dtype)

    def pack(self, x: Array, background: Array) -> Array:
        """θ for a full-length x."""
        values, pinned = x[self.indices], self.problem.pinned
        if self.problem.is_complex or pinned is not None:
            values = values * phase(values[0]).conj()
        theta = jnp.where(self.free, self._join(values, background), 0)
        return theta if pinned is None else theta.at[0].set(pinned)

    def without_negatives(self, theta: Array) -> Array:
        """The θ of a real x, clipped at zero. The background may have either sign."""
        return jnp.where(np.arange(len(theta)) < len(self.indices), jnp.maximum(theta, 0), theta)

    def unpack(self, theta: Array) -> tuple[Array, Array]:
        """The full-length x, and the background, of a θ that is zero where it is not free."""
        values, background = self._split(theta)
        return self.whole(values), background

    def fields(self, theta: Array) -> tuple[Array, Array]:
        """A x, and the background in each row."""
        values, background = self._split(theta)
        return self.apply(values), background_in_rows(self.problem, background)

    def pull_back(self, z: Array, y: Array) -> Array:
        """Jᵀy, for the Jacobian J of the predicted intensities by θ, where A x = z."""
        values, shape = self.adjoint(2 * y * z), self.problem.background_shape
        return jnp.where(self.free, self._join(values, y.sum() if shape is None else y @ shape), 0)

    def slopes(self, z: Array, sensitivity: Array) -> Array:
        """(diag(sensitivity)·J)ᵀ as a matrix: the layout in which XLA multiplies it fastest."""
        shape = self.problem.background_shape
        values = 2 * sensitivity * z * cast(Array, self.columns).T.conj()
        background = sensitivity if shape is None else sensitivity * shape
        return jnp.where(self.free[:, None], self._join(values, background), 0)

    def information_diagonal(
        self, z: Array, sensitivity: Array, information: Array | None = None
    ) -> Array:
        """Roughly the diagonal of JᵀJ, from the `entry_information` if that is known already."""
        information = (
            entry_information(self.problem, z, sensitivity) if information is None else information
        )
        shape = self.problem.background_shape
        background = ((sensitivity if shape is None else sensitivity * shape) ** 2).sum()
        values = information[self.indices]
        return self._join(values * (1 + 1j) if self.problem.is_complex else values, background)

    def information_times(self, z: Array, sensitivity: Array, theta: Array) -> Array:
        """JᵀJ θ, with no matrix."""
        change, background = self.fields(theta)
        return self.pull_back(z, sensitivity**2 * (2 * (z.conj() * change).real + background))

    def gauss_newton_step(
        self, z: Array, residuals: Array, sensitivity: Array, information: Array
    ) -> Array:
        """The change of θ that minimises the linearised residuals."""
        if self.is_direct:
            slopes = self.slopes(z, sensitivity)
            return -solve_positive(jnp.inner(slopes, slopes), slopes @ residuals)
        return -conjugate_gradient(
            lambda theta: self.information_times(z, sensitivity, theta),
            self.pull_back(z, sensitivity * residuals),
            self.information_diagonal(z, sensitivity, information),
            tolerance=_STEP_TOLERANCE,
            max_iterations=_STEP_ITERATIONS,
        )


def support_of(problem: ScaledProblem, x: Array) -> Support:
    """The nonzeros of x, led by the one that is largest in the caller's units."""
    sizes = lax.stop_gradient(jnp.abs(x) * problem.relative_unit)
    indices = top_indices(problem.ranked(divide(sizes, sizes.max())), min(problem.max_k, problem.d))
    return Support.of(problem, indices, x[indices] != 0)


def background_in_rows(problem: ScaledProblem, background: Array) -> Array:
    """What a constant background adds to each predicted intensity."""
    shape = problem.background_shape
    return jnp.zeros((), problem.intensities.dtype) if shape is None else background * shape


def row_information(z: Array, sensitivity: Array) -> Array:
    """The Fisher information in one real part of each field A x, averaged over its direction."""
    return (2 if jnp.iscomplexobj(z) else 4) * sensitivity**2 * abs2(z)


def entry_information(problem: ScaledProblem, z: Array, sensitivity: Array) -> Array:
    """Roughly the Fisher information in one real part of each entry of x, at unit noise."""
    return column_power(problem.operator, row_information(z, sensitivity))


def ridge_of(dtype: object) -> float:
    """The relative damping that keeps a singular JᵀJ positive in spite of rounding."""
    return _RIDGE_ROUNDINGS * float(jnp.finfo(dtype).eps)


def solve_positive(matrix: Array, right: Array) -> Array:
    """matrix⁻¹·right, for a positive semidefinite matrix whose unused rows are zero."""
    damped = jnp.where(matrix > 0, (1 + ridge_of(matrix.dtype)) * matrix, 1)
    return solve_by_cholesky(jnp.where(np.eye(len(matrix), dtype=bool), damped, matrix), right)


def conjugate_gradient(
    times: Callable[[Array], Array],
    right: Array,
    diagonal: Array,
    tolerance: float,
    max_iterations: Array | int,
) -> Array:
    """Solve `times(θ) = right`, preconditioned by `diagonal`. It stops where `times` is flat."""
    inverse = divide(1, diagonal)
    first = (inverse * abs2(right)).sum()

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        theta, remainder, direction, size, count = state
        image = times(direction)
        curvature = jnp.vdot(direction, image).real
        length = jnp.where(curvature > 0, divide(size, curvature), 0)
        remainder = remainder - length * image
        new_size = jnp.where(curvature > 0, (inverse * abs2(remainder)).sum(), 0)
        onward = inverse * remainder + divide(new_size, size) * direction
        return theta + length * direction, remainder, onward, new_size, count + 1

    start: tuple[Array, ...] = (jnp.zeros_like(right), right, inverse * right, first, jnp.int32(0))
    return while_loop(
        lambda state: (state[3] > tolerance**2 * first) & (state[4] < max_iterations),
        iterate,
        start,
    )[0]
