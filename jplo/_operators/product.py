"""One operator after another."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jplo._foundations.pytree import pytree
from jplo._operators.base import Operator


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
