"""A caller's problem, as a pytree of plain arrays."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from jplo._foundations.pytree import pytree, static

if TYPE_CHECKING:
    from jplo._operators.base import Operator


@pytree
class Assumptions:
    """What is taken to hold of a problem, in any units. Each shapes the program."""

    _: dataclasses.KW_ONLY
    seeks_k: bool = static(False)
    """That k is not given."""
    may_be_dense: bool = static(False)
    """Whether an unknown k may be d, once m exceeds the unknowns of a dense x."""
    nonnegative: bool = static(False)
    is_decibel: bool = static(False)
    """The measurements are intensities already, but their noise and weights refer to decibels."""
    is_poisson: bool = static(False)
    robust: bool = static(False)
    """Whether some rows may be outliers."""
    resolution: float = static(0.0)
    """The relative rounding of A or b, if they came in less than the working precision."""
    is_random: bool = static(False)
    """Known of a sweep's Gaussian A or masks, which spares compiling the tests of A's structure."""

    @property
    def problem_size(self: Any) -> int:
        """The entries of A."""
        return math.prod(self.operator.shape)


@pytree
class Data(Assumptions):
    """Everything that `solve` was told, in the caller's units.

    In `solve_batch`, the fields that differ between problems have one more axis, in front.
    """

    operator: "Operator"
    measurements: Array
    weights: Array
    k: Array
    noise: Array
    """One standard deviation, or one for each measurement. Zero if it is not given."""
    noise_is_given: Array
    start: Array | None
    max_k: int = static()
    is_complex: bool = static()
    is_weighted: bool = static(True)
    """If not, each weight is 0 or 1."""
    is_amplitude: bool = static(False)
    background: bool = static(False)
    support: Array | None = None
    pinned: Array | None = None
    """If A's last column stands for a reference wave: the known last entry of x."""

    @property
    def precision(self) -> Any:
        """The real dtype in which the problem is solved."""
        return jnp.finfo(jnp.result_type(self.operator.dtype, self.measurements)).dtype
