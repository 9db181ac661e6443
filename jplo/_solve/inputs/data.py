"""A caller's problem and key, as pytrees of plain arrays."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._foundations.pytree import pytree, static
from jplo._methods.traits import Shapes
from jplo._operators.base import Operator
from jplo._operators.dense import Dense
from jplo._solve.inputs.convert import as_key


@pytree
class Data:
    """Everything that `solve` was told, in the caller's units.

    In `solve_batch`, the fields that differ between problems have one more axis, in front.
    """

    operator: Operator
    measurements: Array
    weights: Array
    k: Array
    k_is_given: Array
    noise: Array
    """One standard deviation, or one for each measurement. Zero if it is not given."""
    noise_is_given: Array
    start: Array | None
    max_k: int = static()
    is_complex: bool = static()
    seeks_k: bool = static(False)
    """That k is not given, where the shape of the program depends on it."""
    may_be_dense: bool = static(False)
    """Whether an unknown k may exceed what m makes unique."""
    is_amplitude: bool = static(False)
    is_decibel: bool = static(False)
    """The measurements are intensities already, but their noise and weights refer to decibels."""
    is_poisson: bool = static(False)
    is_random: bool = static(False)
    """Known of a sweep's Gaussian A or masks, which spares compiling the tests of A's structure."""
    resolution: float = static(0.0)
    """The relative rounding of A or b, if they came in less than the working precision."""
    robust: bool = static(False)
    background: bool = static(False)
    nonnegative: bool = static(False)
    support: Array | None = None

    @property
    def problem_size(self) -> int:
        """The entries of A."""
        return math.prod(self.operator.shape)

    @property
    def batched_fields(self) -> dict[str, Any]:
        """Those that differ between the problems of a batch."""
        fields = {
            name: getattr(self, name) for name in ("measurements", "weights", "noise", "start")
        }
        own = {name: field for name, field in fields.items() if np.ndim(field) == 2}
        if isinstance(self.operator, Dense) and self.operator.matrix.ndim == 3:
            own["operator"] = self.operator
        return own | ({"k": self.k} if self.k.ndim else {})

    @property
    def shapes(self) -> Shapes:
        """What a method may base its static choices on."""
        return Shapes(self.operator, self.max_k, self.seeks_k, self.is_complex, self.is_random)

    @property
    def precision(self) -> Any:
        """The real dtype in which the problem is solved."""
        return jnp.finfo(jnp.result_type(self.operator.dtype, self.measurements)).dtype


@pytree
class Seed:
    """A JAX key taken apart, so that making one compiles nothing, and a program can be stored."""

    words: Any
    generator: Any = static()

    @classmethod
    def of(cls, key: Array | None) -> "Seed":
        """The seed of a key of either style. None stands for `jax.random.key(0)`."""
        if key is None:
            return cls(np.zeros(2, np.uint32), "threefry2x32")
        key = as_key(key)
        return cls(jax.random.key_data(key), jax.random.key_impl(key))

    def key(self) -> Array:
        """The key again."""
        return jax.random.wrap_key_data(self.words, impl=self.generator)
