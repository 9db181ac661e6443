"""The operator interface, and the two kinds that its `@` makes: a matrix, and a product."""

import abc
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.arrays import inexact_array
from jplo._foundations.control import standard_numerics
from jplo._foundations.pytree import pytree

_LARGEST_DENSE = 2**27


class Operator(abc.ABC):
    """A linear map from signals of length d to m amplitudes, as a pytree.

    `A @ x` applies it to a vector. `A @ B` composes it with another operator or a matrix.
    """

    __array_ufunc__ = None  # So that `ndarray @ operator` reaches `__rmatmul__`.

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
        other = other if isinstance(other, Operator) else inexact_array(other)
        if not isinstance(other, Operator) and other.ndim == 1:
            if len(other) != self.shape[1]:
                raise ValueError(f"A has {self.shape[1]} columns, but x has {len(other)} entries.")
            return self.apply(other)
        return _compose(self, other)

    def __rmatmul__(self, other: Any) -> "Operator":
        return _compose(other, self)


@pytree
class Dense(Operator):
    """An explicit m × d matrix as an operator. `solve` also takes the plain array."""

    matrix: Array

    dense_below: ClassVar[float] = math.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", inexact_array(self.matrix))
        if self.matrix.ndim != 2:
            raise ValueError(f"A matrix needs two axes, but this has shape {self.matrix.shape}.")

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    @property
    def dtype(self) -> Any:
        return jax.dtypes.canonicalize_dtype(self.matrix.dtype)

    @standard_numerics
    def apply(self, x: Array) -> Array:
        return jnp.inner(x, self.matrix)

    @standard_numerics
    def adjoint(self, y: Array) -> Array:
        return (y.conj() @ self.matrix).conj()

    def to_dense(self) -> Array:
        return self.matrix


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


def _compose(*factors: Any) -> Operator:
    return Product(*(f if isinstance(f, Operator) else Dense(f) for f in factors))
