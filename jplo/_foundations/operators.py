"""The operator interface, and the operators that need no structure."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.numerics import abs2, divide, norm
from jplo._foundations.pytree import field_dtype, pytree, static

_PROBES = 16
_LARGEST_DENSE = 2**27


class Operator(abc.ABC):
    """A linear map from signals of length d to m amplitudes, as a pytree.

    `A @ x` applies it to a vector. `A @ B` composes it with another operator or a matrix.
    """

    __array_ufunc__ = None  # So that `ndarray @ operator` reaches `__rmatmul__`.
    _dense_below: ClassVar[int] = 2**21
    """With fewer entries than this, the explicit matrix is the better form."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(m, d)."""

    @property
    @abc.abstractmethod
    def dtype(self) -> Any:
        """The dtype that its matrix would have."""

    @abc.abstractmethod
    def apply(self, x: Array) -> Array:
        """A x along the last axis."""

    @abc.abstractmethod
    def adjoint(self, y: Array) -> Array:
        """A* y along the last axis."""

    def to_dense(self) -> Array:
        """The m × d matrix."""
        m, d = self.shape
        if m * d > _LARGEST_DENSE:
            raise ValueError(
                f"This needs A as an explicit {m} × {d} matrix, which would outgrow memory. "
                'Use method="factored", which only applies A.'
            )
        if m < d:
            return self.adjoint(jnp.eye(m, dtype=self.dtype)).conj()
        return self.apply(jnp.eye(d, dtype=self.dtype)).T

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, Operator) and jnp.ndim(other) == 1:
            if len(other) != self.shape[1]:
                raise ValueError(f"A has {self.shape[1]} columns, but x has {len(other)} entries.")
            return self.apply(jnp.asarray(other))
        return Product(self, other if isinstance(other, Operator) else Dense(other))

    def __rmatmul__(self, other: Any) -> "Operator":
        return Product(Dense(other), self)

    def _row_power(self, weights: Array) -> Array:
        """Σ_l |A_jl|²·weights_l. Without more structure, an estimate from fixed probes."""
        return _probe_power(self.apply, weights)

    def _column_power(self, weights: Array) -> Array:
        """Σ_j |A_jl|²·weights_j. Without more structure, an estimate from fixed probes."""
        return _probe_power(self.adjoint, weights)

    def _scaled(self, rows: Array, columns: Array) -> "Operator":
        """diag(rows) · A · diag(columns)."""
        return Scaled(self, rows, columns)

    def _lookalikes(self, x: Array) -> list[Array]:
        """Signals as sparse as x that Fourier or real rows could not tell from it."""
        return [x.conj(), x[::-1].conj(), jnp.roll(x, 1), swap_moduli(x)]


def swap_moduli(x: Array) -> Array:
    """For two nonzeros, x with their moduli exchanged. Entries of equal modulus in A miss that."""
    inverted = divide(jnp.abs(x).max(), x.conj())
    return inverted * divide(norm(x), norm(inverted))


def _probe_power(apply: Any, weights: Array) -> Array:
    spread = jnp.sqrt(lax.stop_gradient(weights))

    def power(key: Array) -> Array:
        return abs2(apply(spread * jax.random.rademacher(key, weights.shape, weights.dtype)))

    estimate = lax.map(power, jax.random.split(jax.random.key(0), _PROBES)).mean(0)
    # Differences that the probes' own noise explains would only spoil the conditioning.
    mean = estimate.mean()
    return jnp.where((estimate > mean / 4) & (estimate < 3 * mean), mean, estimate)


def real_dtype_of(operator: Operator) -> Any:
    """The real dtype with the operator's precision."""
    return jnp.finfo(operator.dtype).dtype


def inexact_array(values: Any) -> Array:
    """`values` as a JAX array of floats or complex numbers, in at least single precision."""
    array = jnp.asarray(values)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(float)
    return array.astype(jnp.float32) if array.dtype.itemsize < 4 else array


@pytree
class Dense(Operator):
    """An explicit m × d matrix."""

    matrix: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", inexact_array(self.matrix))
        if self.matrix.ndim != 2:
            raise ValueError(f"A matrix needs two axes, but this has shape {self.matrix.shape}.")

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    @property
    def dtype(self) -> Any:
        return self.matrix.dtype

    def apply(self, x: Array) -> Array:
        return jnp.inner(x, self.matrix)

    def adjoint(self, y: Array) -> Array:
        return (y.conj() @ self.matrix).conj()

    def to_dense(self) -> Array:
        return self.matrix

    def _row_power(self, weights: Array) -> Array:
        return abs2(self.matrix) @ weights

    def _column_power(self, weights: Array) -> Array:
        return weights @ abs2(self.matrix)

    def _scaled(self, rows: Array, columns: Array) -> "Dense":
        return Dense(rows[:, None] * self.matrix * columns)


@pytree
class Sparse(Operator):
    """A matrix given by its nonzero entries, each position once."""

    values: Array
    rows: Array
    columns: Array
    size: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def apply(self, x: Array) -> Array:
        return _accumulate(self.values * x[..., self.columns], self.rows, self.size[0])

    def adjoint(self, y: Array) -> Array:
        return _accumulate(self.values.conj() * y[..., self.rows], self.columns, self.size[1])

    def _row_power(self, weights: Array) -> Array:
        return _accumulate(abs2(self.values) * weights[self.columns], self.rows, self.size[0])

    def _column_power(self, weights: Array) -> Array:
        return _accumulate(abs2(self.values) * weights[self.rows], self.columns, self.size[1])


def _accumulate(terms: Array, positions: Array, length: int) -> Array:
    return jnp.zeros((*terms.shape[:-1], length), terms.dtype).at[..., positions].add(terms)


@pytree
class Product(Operator):
    """outer · inner."""

    outer: Operator
    inner: Operator

    def __post_init__(self) -> None:
        if self.outer.shape[1] != self.inner.shape[0]:
            raise ValueError(
                f"Cannot compose operators of shapes {self.outer.shape} and {self.inner.shape}: "
                "the first needs as many columns as the second has rows."
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self.outer.shape[0], self.inner.shape[1]

    @property
    def dtype(self) -> Any:
        return jnp.promote_types(self.outer.dtype, self.inner.dtype)

    def apply(self, x: Array) -> Array:
        return self.outer.apply(self.inner.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))


@pytree
class Scaled(Operator):
    """diag(rows) · operator · diag(columns), for real scales."""

    operator: Operator
    rows: Array
    columns: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def dtype(self) -> Any:
        is_complex = jnp.issubdtype(self.operator.dtype, jnp.complexfloating)
        return field_dtype(self.rows.dtype, is_complex)

    def apply(self, x: Array) -> Array:
        return self.rows * self.operator.apply(self.columns * x)

    def adjoint(self, y: Array) -> Array:
        return self.columns * self.operator.adjoint(self.rows * y)

    def _row_power(self, weights: Array) -> Array:
        return self.rows**2 * self.operator._row_power(self.columns**2 * weights)

    def _column_power(self, weights: Array) -> Array:
        return self.columns**2 * self.operator._column_power(self.rows**2 * weights)
