"""A caller's problem and key, as pytrees of plain arrays."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._foundations.pytree import pytree, static
from jplo._operators.base import Operator


@pytree
class Data:
    """Everything that `solve` was told, in the caller's units."""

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
    is_zero_mean: bool = static(False)
    """Known of a sweep's Gaussian A, which spares compiling the search for a mean."""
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
        """The seed of a typed key. None stands for `jax.random.key(0)`."""
        if key is None:
            return cls(np.zeros(2, np.uint32), "threefry2x32")
        return cls(jax.random.key_data(key), jax.random.key_impl(key))

    def key(self) -> Array:
        """The key again."""
        return jax.random.wrap_key_data(self.words, impl=self.generator)
