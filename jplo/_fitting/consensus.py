"""Whether independent starts reach one answer, and whether that predicts rows it has not seen."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.hashing import uniform
from jplo._foundations.numerics import abs2, divide, sqrt

ALIKE = 0.94
"""The correlation from which two starts have reached the same answer."""
LARGEST_UNSEEN_ERROR = 0.5
"""Amplitudes that are unrelated to the measured ones have an error of about 0.65."""
_HELD_OUT_SHARE = 0.05


class Consensus(NamedTuple):
    """What independent starts showed about a search's answer."""

    agreement: Array
    """Its correlation with the answers of other starts."""
    unseen_error: Array
    """The relative error of the amplitudes that it predicts for rows that were held out."""
    is_reached: Array
    """Whether they are good enough to keep this answer, with all its entries."""
    decides: Array
    """Whether the status rests on it. A picture can overfit, so its residual shows nothing."""

    @classmethod
    def untested(cls) -> "Consensus":
        """Of a search that compared no starts."""
        return cls(jnp.float32(0), jnp.float32(0), jnp.array(False), jnp.array(False))

    @property
    def agree(self) -> Array:
        """Whether the starts have reached the same answer."""
        return self.agreement >= ALIKE

    def in_words(self) -> str:
        """What was found, for concrete values. It is empty if nothing rests on them."""
        if not (self.is_reached or self.decides):
            return ""
        verdict = "agree" if self.agree else "do not agree"
        return (
            f"Independent starts {verdict}, with a correlation of {self.agreement:.2f}, and "
            f"predict the amplitudes of unseen rows to {self.unseen_error:.0%}."
        )


def held_out(used: Array, seed: Array) -> Array:
    """A random few of the rows that count."""
    return used & (uniform(seed, jnp.int32(-2), used.shape) < 2 * _HELD_OUT_SHARE - 1)


def amplitude_error(predicted: Array, measured: Array, rows: Array, lag: int = 0) -> Array:
    """The relative error in these rows, weighted so that a few bright ones do not decide it.

    With a `lag`, only the part that rows so far apart share, which noise does not.
    """
    weights = rows * sqrt(divide(1, predicted + measured + measured.mean()))
    errors = weights * (predicted - measured)
    return sqrt(divide(errors @ jnp.roll(errors, lag), abs2(weights * measured).sum()))
