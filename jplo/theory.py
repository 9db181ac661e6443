"""The statements of Xia and Xu's paper, as functions. A is an explicit matrix throughout."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jplo._foundations.arrays import is_traced
from jplo._foundations.control import fori_loop, standard_numerics
from jplo._foundations.linalg import orthonormal_basis
from jplo._foundations.metrics import Field, is_complex_field, unique_count
from jplo._foundations.numerics import abs2, divide, norm, unit_of
from jplo._foundations.proximal import project_psd
from jplo._methods.lifted.lifted_map import LiftedMap, lift, lift_adjoint
from jplo._methods.lifted.model import clipped
from jplo._methods.lifted.steps import linearise
from jplo._solve.inputs.convert import as_key, whole_number

__all__ = [
    "KktResiduals",
    "error_bound",
    "estimate_rip_constants",
    "kkt_residuals",
    "lifted_norm",
    "measurements_for_uniqueness",
    "rank_gap",
    "rank_one_condition",
    "rank_one_weight",
]

_PENALTIES = 1e3, 1e5
"""In units of μ over X's largest entry. The first suits an X with faint components."""


class KktResiduals(NamedTuple):
    """With Λ = λ(I − X/‖X‖_F) + μG + 𝒜*(𝒜(X) − b), all three vanish at a stationary X ⪰ 0.

    Attributes:
        stationarity: the distance from Λ to the positive semidefinite matrices.
        complementary_slackness: |⟨Λ, X⟩|, with Λ projected onto them.
        subgradient_gap: μ(‖X‖₁ − ⟨G, X⟩), which is 0 when G is a subgradient of ‖X‖₁.
    """

    stationarity: Array
    complementary_slackness: Array
    subgradient_gap: Array


@jax.jit
@standard_numerics
def kkt_residuals(
    A: Array,
    b: Array,
    X: Array,
    sparsity_weight: ArrayLike,
    rank_weight: ArrayLike,
    iterations: ArrayLike = 3000,
) -> KktResiduals:
    """How far a lifted answer X is from the paper's optimality conditions.

    X does not fix G where it is zero. G is sought by `iterations` of a primal-dual method, so the
    residuals are upper bounds that more iterations tighten. μ may be a matrix, as in `steps`.
    """
    gradient = lift_adjoint(A, lift(A, X) - b)
    gradient = linearise(X, rank_weight) + (gradient if jnp.iscomplexobj(X) else gradient.real)

    def residuals(penalty: Array) -> Array:
        def step(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
            Z = project_psd(old[0] - divide(gradient + old[1], penalty))
            return Z, clipped(old[1] + penalty * (2 * Z - old[0]), sparsity_weight)

        _, pull = fori_loop(iterations, step, (X.astype(gradient.dtype), 0 * gradient))
        nearest = project_psd(gradient + pull)
        gap = (sparsity_weight * jnp.abs(X)).sum() - jnp.vdot(pull, X).real
        return jnp.stack([norm(gradient + pull - nearest), jnp.abs(jnp.vdot(nearest, X)), gap])

    unit = jnp.mean(sparsity_weight) / unit_of(X)
    bounds = jax.lax.map(residuals, jnp.array(_PENALTIES, unit.dtype) * unit)
    return KktResiduals(*bounds[jnp.argmin(bounds.max(1))])


def rank_gap(X: ArrayLike) -> Array:
    """tr X − ‖X‖_F. For X ⪰ 0 it is zero exactly when the rank is at most one."""
    return jnp.trace(X).real - norm(jnp.asarray(X))


def lifted_norm(A: ArrayLike, field: Field | None = None) -> Array:
    """‖𝒜‖, the largest ‖𝒜(X)‖₂ over ‖X‖_F = 1. `field` is that of X; by default, as A is."""
    return jnp.sqrt(LiftedMap(A, field).eigenvalues[-1])


def rank_one_weight(
    A: ArrayLike, signal_l1: ArrayLike, sparsity_weight: ArrayLike, noise_norm: ArrayLike = 0.0
) -> Array:
    """Lemma 1.1: above this λ, the global minimiser has rank one, if `rank_one_condition` holds.

    It is (μd + ‖𝒜‖(√(2μ)‖x‖₁ + ‖w‖₂)) / (√2 − 1), where `signal_l1` is ‖x‖₁ or a bound on it.
    """
    reach = jnp.sqrt(2 * sparsity_weight) * signal_l1 + noise_norm
    return (sparsity_weight * jnp.shape(A)[1] + lifted_norm(A) * reach) / (math.sqrt(2) - 1)


def rank_one_condition(
    b: ArrayLike, signal_l1: ArrayLike, sparsity_weight: ArrayLike, noise_norm: ArrayLike = 0.0
) -> Array:
    """Whether ½‖b‖² > μ‖x‖₁² + ½‖w‖₂², for the noise w: Lemma 1.1 of Xia and Xu needs that."""
    return abs2(jnp.asarray(b)).sum() / 2 > sparsity_weight * signal_l1**2 + noise_norm**2 / 2


def error_bound(
    m: int,
    k: int,
    signal_l1: float,
    sparsity_weight: float,
    noise_norm: float = 0.0,
    *,
    a: float,
    lower: float = 0.12,
    upper: float = 2.45,
) -> float:
    """Theorem 1.2: a bound on ‖X − x x*‖_F for the rank-one minimiser X.

    Args:
        m: the number of measurements.
        k: the nonzeros of x.
        signal_l1: ‖x‖₁.
        sparsity_weight: μ.
        noise_norm: ‖w‖₂.
        a: 𝒜 must have the RIP of order (2, 2ak). The default constants need a above 13,380.
        lower: the RIP constant c. The default is the paper's, for complex Gaussian rows.
        upper: the RIP constant C.

    Raises:
        ValueError: if the constants break the theorem's premise.
    """
    mu, w = sparsity_weight, noise_norm
    if not (0 < lower <= upper and a >= 1 and mu > 0 and min(m, k) >= 1 and min(w, signal_l1) >= 0):
        raise ValueError("The theorem needs 0 < c ≤ C, a ≥ 1, μ > 0, m ≥ 1, k ≥ 1 and norms ≥ 0.")
    slack = 1 / a + 4 * math.sqrt(2 / a)
    if lower - upper * slack <= 0:
        least = (math.sqrt(8 + lower / upper) - math.sqrt(8)) ** -2
        raise ValueError(
            f"The theorem's premise c − 4√2·C/√a − C/a > 0 fails. With c = {lower:g} and "
            f"C = {upper:g} it needs a > {least:,.1f}, but a = {a:g}."
        )
    alpha, scale = (1 + slack) / (lower - upper * slack), mu * a * k
    return (
        (2 * upper * alpha + 2) * w / math.sqrt(scale) * (signal_l1 + w / math.sqrt(mu))
        + w**2 / (2 * scale)
        + alpha * scale / (2 * upper) * (upper * w / scale + 1 / math.sqrt(m)) ** 2
    )


def measurements_for_uniqueness(k: Any, field: Field = "real", d: int | None = None) -> Array:
    """How many generic measurements make every k-sparse x unique: 2k real, 4k − 2 complex.

    With `d`, the count for all signals of that length caps it: 2d − 1 real, 4d − 4 complex.
    """
    if not is_traced(k) and (jnp.asarray(k) < 1).any():
        raise ValueError(f"k must be at least 1, not {k!r}.")
    k = jnp.asarray(k)
    return unique_count(k, k + 1 if d is None else d, is_complex_field(field))


@standard_numerics
def estimate_rip_constants(
    key: Array, A: ArrayLike, rows: int, rank: int = 2, samples: int = 2000
) -> tuple[Array, Array]:
    """An estimate, not a bound, of the c and C in c‖X‖_F ≤ ‖𝒜(X)‖₁/m ≤ C‖X‖_F.

    They are the extremes over `samples` random Hermitian X of this `rank` with this many
    nonzero `rows`. The true c is lower, and the true C higher.
    """
    A = jnp.asarray(A)
    rows, rank, d = whole_number(rows, "rows"), whole_number(rank, "rank"), A.shape[1]
    if not rank <= rows <= d:
        raise ValueError(f"It needs rank ≤ rows ≤ d, but they are {rank}, {rows} and {d}.")

    def ratio(sample_key: Array) -> Array:
        support_key, basis_key, values_key = jax.random.split(sample_key, 3)
        columns = A[:, jax.random.choice(support_key, d, (rows,), replace=False)]
        basis = orthonormal_basis(
            jax.random.normal(basis_key, (rows, rank), jnp.result_type(A, 1.0))
        )
        values = jax.random.normal(values_key, (rank,), basis.real.dtype)
        return jnp.abs(lift(columns, (basis * values) @ basis.conj().T)).mean() / norm(values)

    keys = jax.random.split(as_key(key), whole_number(samples, "samples"))
    ratios = jax.lax.map(ratio, keys, batch_size=64)
    return ratios.min(), ratios.max()
