"""How much a fit proves, from the data alone, and when a search has found enough."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jplo._fitting.losses import INLIER_SHARE, robust_scale, search_loss
from jplo._fitting.pursuit import Fit, Schedule, freedom, pursue
from jplo._fitting.witness import Witness
from jplo._foundations.control import select
from jplo._foundations.metrics import unique_count
from jplo._foundations.numerics import abs2, divide, sqrt
from jplo._foundations.problem import ScaledProblem

EXACT_MISFIT = 1e-5
"""Data rounded to single precision, or to six digits, still fit this closely."""

CONVINCING = 9.0
"""Chance reaches this evidence about once in e⁹ ≈ 8,000 problems."""


_LEAST_SPREAD = 0.05
"""Flatter amplitudes count as this uneven, so that they can still be evidence."""
_AMPLE_PER_ENTRY = (2.2, 2.6)
"""Times k·(1 + log(d/k)), the m at which even greedy searches succeed: real, and complex."""
_AMPLE_PER_UNIQUE = 1.75
_VISIBLE_NOISE = 0.05
"""The share of a misfit that known noise must explain for the search to settle early."""
_STRICTNESS = 0.4
"""Higher prunes a loose k faster, and loses small true entries sooner."""
_ITERATIONS = 10
_LEAST_GAIN = 0.1
"""More iterations and a lower gain rescue more candidates, at a cost in every round."""
_ROBUST_PATIENCE = 3
_CLEAR_GAIN = 2.0
"""A candidate must raise the evidence by this much, or the search counts as stale."""
_FAR = 0.5
"""The sine of the angle from which two candidates are different answers."""
_TWIN_SHARE = 0.15
"""Of the squared misfit: predictions that differ by less are those of one answer."""
_LEAST_PATIENCE = 3
_AMPLE_PATIENCE = 1 / 8
_SCARCE_PATIENCE = 1 / 2
"""Shares of the budget after which an inexact fit is taken for a noisy one."""


def is_exact(problem: ScaledProblem, misfit: Array) -> Array:
    """Whether this misfit could come from the rounding of A and b alone."""
    return misfit < max(EXACT_MISFIT, problem.resolution)


def misfit_of(problem: ScaledProblem, fit: Fit) -> Array:
    """The root mean square error of the amplitudes, whose own is 1."""
    residuals, _ = search_loss(problem).whiten(fit.predicted(problem))
    if problem.robust:
        return robust_scale(residuals, problem.used)
    return sqrt(divide((residuals**2).sum(), problem.m))


def evidence_of(problem: ScaledProblem, fit: Fit, misfit: Array) -> Array:
    """Roughly −log of the number of unrelated signals, as sparse, that would fit as well."""
    # One product gives every sum: of the observed and predicted amplitudes, and the rows' sizes.
    rows = jnp.stack([search_loss(problem).targets, jnp.abs(fit.z), problem.row_sizes])
    rows = jnp.where(problem.used, rows, 0)
    sums = jnp.inner(rows, rows)
    moments = divide(sums - sums[2, :, None] * divide(sums[2], sums[2, 2]), problem.m)
    eps = jnp.finfo(misfit.dtype).eps
    spread = jnp.maximum(moments[0, 0], _LEAST_SPREAD)
    # Under heavy noise the misfit exceeds the spread, yet a correlation can still be real.
    shared = jnp.maximum(moments[0, 1], 0) ** 2 / jnp.maximum(moments[1, 1], 100 * eps)
    unexplained = jnp.minimum(
        jnp.maximum(misfit, eps) ** 2, jnp.maximum(spread - shared, spread / 2)
    )
    unexplained /= spread

    size = fit.size.astype(misfit.dtype)
    rest = problem.d - size
    supports = size * jnp.log1p(divide(rest, size)) + rest * jnp.log1p(divide(size, rest))
    supports -= jnp.log1p(6.28 * size * rest / problem.d) / 2  # Stirling's log C(d, size)
    spare = freedom(problem, fit.size) - ((1 - INLIER_SHARE) * problem.m if problem.robust else 0)
    return -jnp.maximum(spare, 0) / 2 * jnp.log(unexplained) - supports - (problem.m - spare) / 2


def ampleness(problem: ScaledProblem, size: Array) -> Array:
    """m, over the count from which a noiseless signal would have been found exactly.

    Below that, entries that the search missed look just like noise.
    """
    # A k far above what was found is a loose bound, not a hint of as many hidden entries.
    k = jnp.minimum(problem.k, 2 * size + 2)
    k = jnp.where(problem.k_is_given, k, jnp.minimum(2 * size + 2, problem.d))
    unique = _AMPLE_PER_UNIQUE * unique_count(k, problem.d, problem.is_complex)
    greedy = _AMPLE_PER_ENTRY[problem.is_complex] * k * (1 + jnp.log(problem.d / k))
    return problem.m / jnp.maximum(greedy, unique)


def noise_shows(problem: ScaledProblem, misfit: Array) -> Array:
    """Whether stated noise, or negative intensities, could explain a misfit of this size."""
    return problem.noise_norm > _VISIBLE_NOISE * misfit * jnp.sqrt(problem.m)


def refine(problem: ScaledProblem, x: Array, prunes: ArrayLike = True) -> Fit:
    """The sparse fit that lies nearest a rough estimate x. It `prunes` insignificant entries."""
    patience = _ROBUST_PATIENCE if problem.robust else 1
    # With as many unknowns as measurements, any support would fit.
    most = problem.m // 2 if problem.is_complex else problem.m - 1
    schedule = Schedule(
        k=jnp.clip(most.astype(jnp.int32), 1, problem.k),
        strictness=jnp.where(prunes & ~problem.keeps_all, _STRICTNESS, 0).astype(problem.m.dtype),
        explore=_ITERATIONS * patience,
        settle=_ITERATIONS * patience,
        least_gain=_LEAST_GAIN / patience,
        least_step=jnp.finfo(x.dtype).eps ** 0.7,
    )
    return pursue(
        problem, search_loss(problem), Fit.at(problem, problem.allowed(x)), schedule, careful=False
    )


class Contest(NamedTuple):
    """The evidence of a search's best candidate, and of the best that is another answer."""

    winner: Array
    runner_up: Array
    witness: Witness = Witness()
    is_settled: Any = np.True_
    """If not, the next search takes over."""

    @classmethod
    def unopposed(cls, dtype: DTypeLike) -> "Contest":
        """Of a search that met no other answer."""
        return cls(jnp.zeros((), dtype), jnp.full((), -jnp.inf, dtype))


class Best(NamedTuple):
    """The best refined candidate of a search so far."""

    x: Array
    amplitudes: Array
    """Those that it predicts."""
    misfit: Array
    evidence: Array
    stale: Array
    """How many candidates since have failed to improve on it clearly."""
    runner_up: Array
    """The evidence of the best candidate that was another answer."""

    @classmethod
    def none(cls, problem: ScaledProblem) -> "Best":
        """No candidate yet."""
        one, x = jnp.ones((), problem.m.dtype), jnp.zeros(problem.d, problem.dtype)
        dark, nothing = jnp.zeros_like(problem.intensities), -jnp.inf * one
        return cls(x, dark, one, nothing, jnp.int32(0), nothing)

    def challenged(self, problem: ScaledProblem, x: Array, may_prune: ArrayLike = True) -> "Best":
        """Refine x, and keep it if its evidence is the higher."""
        # Pruning suits a loose k, but with very few measurements no entry looks significant.
        fit = refine(problem, x, may_prune & (~problem.k_is_given | (self.stale % 2 == 0)))
        misfit, amplitudes = misfit_of(problem, fit), jnp.abs(fit.z)
        evidence = evidence_of(problem, fit, misfit)
        is_other = self._differs_from(problem, fit.x, amplitudes)
        loser = jnp.where(is_other, jnp.minimum(evidence, self.evidence), -jnp.inf)
        return Best(
            *select(evidence > self.evidence, (fit.x, amplitudes, misfit, evidence), self[:4]),
            stale=jnp.where(evidence > self.evidence + _CLEAR_GAIN, 0, self.stale + 1),
            runner_up=jnp.maximum(self.runner_up, loser),
        )

    def _differs_from(self, problem: ScaledProblem, x: Array, amplitudes: Array) -> Array:
        """Whether x lies far off, and is no twin under a symmetry, which would predict the same."""
        pair = jnp.stack([x, self.x])
        products = jnp.abs((pair[:, None] * pair.conj()).sum(2))
        is_far = products[0, 1] ** 2 < (1 - _FAR**2) * products[0, 0] * products[1, 1]
        gap = abs2(amplitudes - self.amplitudes).sum()
        return is_far & (gap > _TWIN_SHARE * problem.m * self.misfit**2)

    def suffices(self, problem: ScaledProblem, budget: ArrayLike) -> Array:
        """Whether it is exact, or so convincing and settled that what remains must be noise."""
        size = (self.x != 0).sum(dtype=jnp.int32)
        shows = noise_shows(problem, self.misfit)
        may_be_noisy = shows | ~problem.noise_is_given
        is_ample = ampleness(problem, size) >= 1
        share = ~shows * jnp.where(is_ample, _AMPLE_PATIENCE, _SCARCE_PATIENCE)
        patience = jnp.maximum(share * budget, _LEAST_PATIENCE)
        is_settled = (self.evidence > CONVINCING) & (self.stale >= patience)
        return self.is_exact(problem) | (may_be_noisy & is_settled)

    def is_exact(self, problem: ScaledProblem) -> Array:
        """Whether it fits exactly, and not for want of measurements."""
        return is_exact(problem, self.misfit) & (self.evidence > 0)
