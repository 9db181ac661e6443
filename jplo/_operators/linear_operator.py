"""A SciPy `LinearOperator`, whose NumPy code JAX cannot trace."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._foundations.pytree import field_dtype, pytree, static
from jplo._operators.base import Operator

_BLOCK = 256


def to_matrix(linear: Any) -> np.ndarray:
    """Its matrix, from blocks of unit vectors. It needs no adjoint."""
    d = linear.shape[1]
    units = (np.eye(d, min(_BLOCK, d - j), -j, linear.dtype) for j in range(0, d, _BLOCK))
    return np.hstack([np.asarray(linear.matmat(block)) for block in units])


@pytree
class CalledBack(Operator):
    """One that is too large for that. Each product leaves the program, and has no derivative."""

    linear: Any = static()

    def __post_init__(self) -> None:
        try:
            self.linear.rmatvec(np.zeros(self.shape[0], self.linear.dtype))
        except NotImplementedError:
            raise ValueError(
                f"A LinearOperator of shape {self.shape} is too large to hold as a matrix, so it "
                "needs its adjoint. Give it an rmatvec."
            ) from None

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.linear.shape[0]), int(self.linear.shape[1])

    @property
    def dtype(self) -> Any:
        return jax.dtypes.canonicalize_dtype(np.result_type(self.linear.dtype, np.float32))

    def apply(self, x: Array) -> Array:
        return self._on_host(self.linear.matvec, x, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        return self._on_host(self.linear.rmatvec, y, self.shape[1])

    def _on_host(self, product: Any, x: Array, length: int) -> Array:
        is_complex = self.dtype.kind == "c"
        if jnp.iscomplexobj(x) and not is_complex:  # Real code may drop an imaginary part.
            real, imaginary = self._on_host(product, jnp.stack([x.real, x.imag]), length)
            return real + 1j * imaginary
        dtype, own = field_dtype(jnp.finfo(x.dtype).dtype, is_complex), self.dtype

        def each(vectors: Any) -> np.ndarray:
            return np.apply_along_axis(product, -1, np.array(vectors, own)).astype(dtype)

        result = jax.ShapeDtypeStruct((*x.shape[:-1], length), dtype)
        return jax.pure_callback(each, result, x, vmap_method="expand_dims")
