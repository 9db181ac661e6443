"""A caller's key, as a pytree of plain arrays."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jplo._foundations.pytree import pytree, static
from jplo._solve.inputs.convert import as_key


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
