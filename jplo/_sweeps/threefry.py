"""JAX's default generator, bit for bit, with its rounds written out.

On a CPU JAX keeps the rounds in a loop that does not vectorise, and drawing a problem then takes
as long as solving it.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._foundations.control import fori_loop

_NAME = "threefry2x32"
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def _encrypt(key: Array, counts: Array) -> tuple[Array, Array]:
    """The 20 rounds of Threefry-2x32 on the blocks (0, count)."""
    words = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    left, right = jnp.broadcast_to(words[0], counts.shape), counts + words[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            left = lax.add(left, right)
            high = lax.shift_left(right, np.uint32(turn))
            low = lax.shift_right_logical(right, np.uint32(32 - turn))
            right = lax.bitwise_xor(left, lax.bitwise_or(high, low))
        left = lax.add(left, words[group % 3])
        right = lax.add(right, words[(group + 1) % 3] + np.uint32(group))
    return left, right


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    assert width == 32, "Problems are drawn in single precision."
    return jnp.bitwise_xor(*_encrypt(key, lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)))


def _unused(*_: object) -> Array:
    raise NotImplementedError("These keys only draw numbers.")


try:
    from jax.extend.random import define_prng_impl

    _UNROLLED: Any = define_prng_impl(
        key_shape=(2,),
        seed=_unused,
        split=_unused,
        random_bits=_bits,
        fold_in=_unused,
        name="unrolled",
    )
except (ImportError, TypeError):  # JAX does not promise it, and its own generator draws the same.
    _UNROLLED = _NAME


def is_threefry(key: Array) -> bool:
    """Whether the key is of JAX's default kind."""
    return str(jax.random.key_impl(key)) == _NAME


@contextlib.contextmanager
def usual_randomness() -> Iterator[None]:
    """JAX's random-number flags at their defaults, so that a key alone fixes what is drawn."""
    with jax.threefry_partitionable(True), jax.default_prng_impl(_NAME):
        yield


def for_drawing(key: Array) -> Array:
    """A key that draws the same 32-bit numbers, faster where it can. It cannot be split."""
    if not is_threefry(key):
        return key
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=_UNROLLED)


def fold_in_each(key: Array, numbers: Array) -> Array:
    """`jax.random.fold_in(key, n)` for each of the numbers."""
    if not is_threefry(key):
        return jax.vmap(lambda number: jax.random.fold_in(key, number))(numbers)
    words = _encrypt(jax.random.key_data(key), numbers.astype(jnp.uint32))
    return jax.random.wrap_key_data(jnp.stack(words, -1), impl=_NAME)


def fold_in_and_split(key: Array, numbers: Array, count: int) -> Array:
    """The key with all the numbers folded in, one after another, and then split."""
    if not is_threefry(key):
        key = fori_loop(len(numbers), lambda i, key: jax.random.fold_in(key, numbers[i]), key)
        return jax.random.split(key, count)
    # Splitting is folding in 0, 1, 2 and so on, so one loop does both.
    turns = jnp.vstack([jnp.tile(numbers[:, None], count), jnp.arange(count, dtype=numbers.dtype)])
    keys = jnp.broadcast_to(key, (count,))
    return fori_loop(len(turns), lambda i, keys: fold_in_each(keys[0], turns[i]), keys)
