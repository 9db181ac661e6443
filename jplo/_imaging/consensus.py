"""Whether independent starts reach one answer, and whether that predicts rows it has not seen."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._fitting.pursuit import Fit, Schedule
from jplo._fitting.witness import Witness
from jplo._foundations.hashing import uniform
from jplo._foundations.numerics import abs2, divide, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import pytree
from jplo._foundations.solution import LARGEST_ERROR

ALIKE = 0.94
"""The correlation from which two starts have reached the same answer."""
LARGEST_UNSEEN_ERROR = 0.5
"""Amplitudes that are unrelated to the measured ones have an error of about 0.65."""
_HELD_OUT_SHARE = 0.05
_LARGEST_SMOOTH_ERROR = 0.4
"""Starts also agree on a picture that a wrong centre or too small a box has spoilt."""
_LEAST_GAIN = 1e-2
"""Smaller gains of the final fit move a picture by far less than its noise."""
_RIDGE = 0.02


@pytree
class Consensus(Witness):
    """What independent starts showed about a search's answer. By default, none were compared."""

    agreement: Any = np.float32(0)
    """Its correlation with the answers of other starts."""
    unseen_error: Any = np.float32(0)
    """The relative error of the amplitudes that it predicts for rows that were held out."""
    is_reached: Any = np.False_
    """Whether they are good enough to keep this answer, with all its entries."""
    decides: Any = np.False_
    """Whether the status rests on it. A picture can overfit, so its residual shows nothing."""

    @property
    def agree(self) -> Array:
        """Whether the starts have reached the same answer."""
        return self.agreement >= ALIKE

    @property
    def is_confirmed(self) -> Array:
        """Whether the answer is good enough to keep, and the starts agree on it."""
        return self.is_reached & self.agree

    @property
    def is_picture(self) -> Array:
        """Whether the answer is one. Then it is kept whole, and judged as far as A lights it."""
        return self.is_reached | self.decides

    @property
    def ridge(self) -> Array:
        return self.is_picture * _RIDGE

    def schedule(self, usual: Schedule, fit: Fit, is_last: Array) -> Schedule:
        return usual._replace(
            settle=jnp.where(self.is_picture & ~is_last, 1, usual.settle),
            least_gain=jnp.where(self.is_picture, _LEAST_GAIN, usual.least_gain),
            protected=self.is_picture * fit.size,
        )

    def unit(self, problem: ScaledProblem) -> Array:
        usual = super().unit(problem)
        return jnp.where(self.is_picture, usual > 0, usual)

    def error(self, problem: ScaledProblem, fit: Fit, usual: Array, stands_out: Array) -> Array:
        smooth = amplitude_error(sqrt(fit.predicted(problem)), problem.amplitudes, problem.used, 1)
        unseen = self.is_reached * self.unseen_error
        own = jnp.maximum(unseen / LARGEST_UNSEEN_ERROR, smooth / _LARGEST_SMOOTH_ERROR)
        error = jnp.maximum(usual, self.decides * LARGEST_ERROR * own)
        holds = jnp.where(self.decides, self.agree & (self.is_reached | stands_out), stands_out)
        return jnp.where(holds, error, jnp.inf)

    def in_words(self) -> str:
        """What was found, for concrete values. It is empty if nothing rests on them."""
        if not self.is_picture:
            return ""
        verdict = "agree" if self.agree else "do not agree"
        return (
            f"Independent starts {verdict}, with a correlation of {self.agreement:.2f}, and "
            f"predict the amplitudes of unseen rows to {self.unseen_error:.0%}."
        )


def held_out(used: Array, seed: Array) -> Array:
    """A random few of the rows that count."""
    return used & (uniform(seed, -2, used.shape) < 2 * _HELD_OUT_SHARE - 1)


def amplitude_error(predicted: Array, measured: Array, rows: Array, lag: int = 0) -> Array:
    """The relative error in these rows, weighted so that a few bright ones do not decide it.

    With a `lag`, only the part that rows so far apart share, which noise does not.
    """
    weights = rows * sqrt(divide(1, predicted + measured + measured.mean()))
    errors = weights * (predicted - measured)
    return sqrt(divide(errors @ jnp.roll(errors, lag), abs2(weights * measured).sum()))
