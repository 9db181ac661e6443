"""The operator interface."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from jplo._foundations.arrays import inexact_array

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


def _compose(*factors: Any) -> Operator:
    # Late, because both are operators themselves.
    from jplo._operators.dense import Dense
    from jplo._operators.product import Product

    return Product(*(f if isinstance(f, Operator) else Dense(f) for f in factors))
