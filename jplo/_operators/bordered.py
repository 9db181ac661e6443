"""An operator with one more column."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import standard_numerics
from jplo._foundations.numerics import abs2
from jplo._foundations.pytree import pytree
from jplo._operators.base import Operator
from jplo._operators.structure import column_power, row_power


@pytree
class Bordered(Operator):
    """[operator, column]."""

    operator: Operator
    column: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[0], self.operator.shape[1] + 1

    @property
    def dtype(self) -> Any:
        return jnp.result_type(self.operator.dtype, self.column)

    @standard_numerics
    def apply(self, x: Array) -> Array:
        return self.operator.apply(x[..., :-1]) + x[..., -1:] * self.column

    @standard_numerics
    def adjoint(self, y: Array) -> Array:
        return jnp.concatenate([self.operator.adjoint(y), y @ self.column.conj()[:, None]], -1)


@row_power.register
def _(self: Bordered, weights: Array) -> Array:
    return row_power(self.operator, weights[:-1]) + weights[-1] * abs2(self.column)


@column_power.register
def _(self: Bordered, weights: Array) -> Array:
    return jnp.append(column_power(self.operator, weights), weights @ abs2(self.column))
