"""The problem as a method sees it."""

from dataclasses import field
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from jplo._foundations.data import Assumptions
from jplo._foundations.numerics import sqrt, unit_of
from jplo._foundations.pytree import field_dtype, pytree, static

if TYPE_CHECKING:
    from jplo._operators.base import Operator
    from jplo._operators.symmetries import Symmetries


@pytree
class Problem:
    """One problem, rescaled so that A's entries have unit variance and ‖x‖ is about 1.

    `solve` and `sweep` build it. Rows that are left out, or that pad a sweep, are zero in both
    the operator and the intensities, so divide sums by `m`, not by a length.

    Attributes:
        operator: A, with `apply`, `adjoint` and `to_dense`.
        intensities: b. Noise can make entries negative.
        used: which rows count.
        m: how many rows count, as a traced float. By default, repeated rows count once.
        k: the upper bound on the nonzeros, as a traced integer.
        k_is_given: if not, `k` is the most that m measurements can make unique.
        noise_norm: that of the noise in b, if it is given; else a guess from negative intensities.
        noise_is_given: whether the caller stated the noise. Zero is then a promise.
        start: the caller's starting point, or None.
        max_k: a static bound on `k`.
        is_complex: whether x is complex.
    """

    operator: "Operator"
    intensities: Array
    used: Array
    m: Array
    k: Array
    k_is_given: Array
    noise_norm: Array
    noise_is_given: Array
    start: Array | None
    max_k: int = static()
    is_complex: bool = static()

    @property
    def d(self) -> int:
        """The length of x."""
        return self.operator.shape[1]

    @property
    def dtype(self) -> Any:
        """The dtype of x."""
        return field_dtype(self.intensities.dtype, self.is_complex)

    @property
    def amplitudes(self) -> Array:
        """√b, with negative intensities as zero."""
        return sqrt(self.intensities)

    def to_field(self, values: Array) -> Array:
        """`values` in the dtype of x: their real part if x is real."""
        return jnp.asarray(values if self.is_complex else values.real, self.dtype)


@pytree
class Measured:
    """How a problem's rows came from the caller's: what the final fit and the verdict need.

    Attributes:
        values: the measurements, over the largest.
        counts: the caller's weights, with any noise level for each row folded in.
        weights: the same over the largest, for the intensities, and 0 for a row of zeros.
        noise: the stated noise of a row of that largest weight, in the units of `values`.
        unit: of the intensities, in the caller's units.
        shift: the first guess of the background, over `unit`, which was subtracted.
        gains: what each intensity was then multiplied by.
        is_valid: whether the input held no bad value. If it did, no row counts.
        start: the caller's own.
        symmetries: of A as it was given, which its explicit matrix no longer knows.
        brightness: of a large matrix, Σ_j b_j·|A_jl|² in any unit, from the pass that scaled it.
    """

    values: Array
    counts: Array
    weights: Array
    noise: Array
    unit: Array
    shift: Array
    gains: Array
    is_valid: Array
    start: Array | None
    symmetries: "Symmetries"
    brightness: Array | None
    is_amplitude: bool = static()

    @property
    def intensities(self) -> Array:
        """Those of the problem, but with any outliers as they were measured."""
        b = jnp.maximum(self.values, 0) ** 2 if self.is_amplitude else self.values
        return self.gains * (b - self.shift)


@pytree
class ScaledProblem(Problem, Assumptions):
    """A `Problem` with the record of its rescaling, which only jplo's own code relies on.

    Attributes:
        row_sizes: below 1 for rows that count less: the noisy, the down-weighted and the repeated.
        signal_unit: x in the caller's units is x here times this.
        intensity_unit: likewise for b, averaged over the rows.
        background_shape: how a constant background shows in each row, if one is fitted.
        support: where x may be nonzero, if that is known. Other columns of the operator are zero.
        measured: the rows as the caller gave them.
        pinned: the known last entry of x, if A's last column stands for a reference wave.
    """

    row_sizes: Array = field()
    signal_unit: Array = field()
    intensity_unit: Array = field()
    background_shape: Array | None = field()
    support: Array | None = field()
    measured: Measured = field()
    pinned: Array | None = field()

    def allowed(self, x: Array) -> Array:
        """x without negative entries, if there must be none. Its global sign is free."""
        return jnp.maximum(x * jnp.sign(x @ jnp.abs(x)), 0) if self.nonnegative else x

    def ranked(self, scores: Array) -> Array:
        """Scores of x's entries, with a pinned one above all, so that it leads every support."""
        return scores if self.pinned is None else scores.at[-1].set(jnp.inf)

    @property
    def keeps_all(self) -> Array:
        """Whether the caller turned sparsity off, with k = d."""
        return self.k_is_given & (self.k == self.d)

    @property
    def relative_unit(self) -> Array:
        """`signal_unit` over its largest entry: the caller's shape of x, safe from overflow."""
        return self.signal_unit / unit_of(self.signal_unit)
