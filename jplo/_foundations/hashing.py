"""Cheap random numbers for starts and probes: one kernel, where JAX's generator takes 17."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


def _mix(word: Array) -> Array:
    """A bijection of 32-bit words, in which each bit affects every other."""
    word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
    return word ^ (word >> 16)


def seed_of(key: Array) -> Array:
    """One word that depends on all of a JAX key."""
    seed = jnp.uint32(1)
    for word in jax.random.key_data(key):
        seed = _mix(seed + word)
    return seed


def uniform(seed: ArrayLike, stream: ArrayLike, shape: tuple[int, ...]) -> Array:
    """float32 values from −1 to 1, unrelated for each seed and each integer `stream`."""
    salt = _mix(
        jnp.asarray(seed, jnp.uint32)
        ^ _mix(jnp.asarray(stream).astype(jnp.uint32) + np.uint32(0x9E3779B9))
    )
    words = _mix(_mix(lax.iota(jnp.uint32, math.prod(shape))) + salt).reshape(shape)
    return lax.bitcast_convert_type(words, jnp.int32).astype(jnp.float32) * 2.0**-31


def random_signals(
    seed: ArrayLike, stream: ArrayLike, shape: tuple[int, ...], is_complex: bool
) -> Array:
    """Real or complex values whose parts are `uniform`."""
    real, imaginary = uniform(seed, stream, (2, *shape))
    return real + 1j * imaginary if is_complex else real


def fixed_probes(count: int, length: int, dtype: Any) -> Array:
    """Gaussian vectors that are the same in every program, as a constant."""
    return jnp.asarray(np.random.default_rng(0).standard_normal((count, length)), dtype)
