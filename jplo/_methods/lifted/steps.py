"""The steps of the paper's Algorithms 1 and 2, and the objective that they minimise."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jplo._foundations import numerics
from jplo._foundations.arrays import is_traced
from jplo._foundations.control import fori_loop, standard_numerics, while_loop
from jplo._foundations.numerics import abs2, divide, norm, sqrt
from jplo._foundations.proximal import project_low_rank_psd, project_psd, soft_threshold
from jplo._foundations.pytree import T
from jplo._methods.lifted.lifted_map import AnyLiftedMap, LiftedMap, lift, solve_data_fit
from jplo._operators.base import Operator

Prox = Callable[[Array, Any], Array]


class AdmmState(NamedTuple):
    """What one ADMM iteration hands to the next: the iterate X, its two duals and the penalty δ."""

    X: Array
    """The consensus X₃."""
    fit_dual: Array
    """Y₁."""
    sparse_dual: Array
    """Y₂."""
    penalty: Array
    """δ."""
    residual: Array
    """The larger of the primal and dual residuals, ‖R‖ and ‖S‖."""
    iterations: Array

    @classmethod
    def zeros(cls, d: int, dtype: Any, penalty: ArrayLike = 1.0) -> "AdmmState":
        """The start of Algorithm 2."""
        zero = jnp.zeros((d, d), dtype)
        real = jnp.finfo(zero.dtype).dtype
        return cls(
            zero, zero, zero, jnp.asarray(penalty, real), jnp.asarray(jnp.inf, real), jnp.int32(0)
        )


@standard_numerics
def objective(
    A: Array | Operator,
    b: Array,
    X: Array,
    sparsity_weight: ArrayLike,
    rank_weight: ArrayLike,
    *,
    norm: Callable[[Array], Array] | None = None,
) -> Array:
    """½‖𝒜(X) − b‖² + λ(tr X − ‖X‖_F) + μ‖X‖₁, with μ `sparsity_weight` and λ `rank_weight`.

    `norm` takes the place of ‖·‖₁, the sum of the entries' moduli. A matrix μ weighs each entry of
    X before the norm is taken.
    """
    size = norm or (lambda X: jnp.abs(X).sum())
    fit = abs2(lift(A, X) - b).sum() / 2
    rank_gap = rank_weight * (jnp.trace(X).real - numerics.norm(X))
    if np.ndim(_checked_weight(sparsity_weight, X)):
        return fit + rank_gap + size(jnp.multiply(sparsity_weight, X))
    return fit + (rank_gap + sparsity_weight * size(X))


def _checked_weight(sparsity_weight: ArrayLike, X: Array) -> ArrayLike:
    if np.size(sparsity_weight) != 1 and np.shape(sparsity_weight) != X.shape:
        raise ValueError(
            f"sparsity_weight must be a number, or a matrix of X's shape {X.shape}, but it has "
            f"shape {np.shape(sparsity_weight)}. For weights w on x's entries, pass μ·outer(w, w)."
        )
    return sparsity_weight


@standard_numerics
def linearise(X: Array, rank_weight: ArrayLike) -> Array:
    """W = λ(I − X/‖X‖_F): the gradient of the rank penalty at X, and λI at zero."""
    return jnp.multiply(rank_weight, jnp.eye(len(X), dtype=X.dtype) - divide(X, norm(X)))


@standard_numerics
def admm_step(
    lifted: LiftedMap,
    b: Array,
    W: Array,
    sparsity_weight: ArrayLike,
    state: AdmmState,
    *,
    relaxation: ArrayLike = 1.0,
    adaptive: ArrayLike = False,
    rank: int | None = None,
    prox: Prox = soft_threshold,
) -> AdmmState:
    """One iteration of Algorithm 2, on min ½‖𝒜(X) − b‖² + ⟨W, X⟩ + μ‖X‖₁ over X ⪰ 0.

    Args:
        lifted: 𝒜.
        b: the intensities.
        W: the linear term, from `linearise`.
        sparsity_weight: μ, as a number or as a symmetric matrix with one for each entry of X.
        state: the last iteration's, or `AdmmState.zeros`.
        relaxation: over-relaxation, below 2. The paper has 1.
        adaptive: double or halve δ when one residual is ten times the other.
        rank: if given, a cheap projection to this rank stands in for the exact one. Static.
        prox: `prox(X, threshold)`, the proximal map of a norm that takes the place of ‖·‖₁. The
            threshold is μ/δ. It must keep a Hermitian X so.
    """

    def project(mean: Array) -> tuple[Array, None]:
        if rank is None:
            return project_psd(mean), None
        return project_low_rank_psd(mean, state.X, rank), None

    options = relaxation, adaptive, prox
    return admm_step_by(project, lifted, b, W, sparsity_weight, state, *options)[0]


def admm_step_by(
    project: Callable[[Array], tuple[Array, T]],
    lifted: AnyLiftedMap,
    b: Array,
    W: Array,
    sparsity_weight: ArrayLike,
    state: AdmmState,
    relaxation: ArrayLike,
    adaptive: ArrayLike = False,
    prox: Prox = soft_threshold,
    fit_share: Array | None = None,
) -> tuple[AdmmState, T]:
    """`admm_step` with any 𝒫, which may also hand something on to the next.

    With a `fit_share`, the X₁ step has a penalty of its own: that share of δ.
    """
    X, Y1, Y2, delta = state.X, state.fit_dual, state.sparse_dual, state.penalty

    own = delta if fit_share is None else fit_share * delta
    X1 = solve_data_fit(lifted, b, X - (W + Y1) / own, own)
    X2 = prox(X - Y2 / delta, _checked_weight(sparsity_weight, X) / delta)
    X1, X2 = X + relaxation * (X1 - X), X + relaxation * (X2 - X)
    if fit_share is None:
        mean = (X1 + X2) / 2 + (Y1 + Y2) / (2 * delta)
    else:
        mean = (own * X1 + delta * X2 + Y1 + Y2) / (own + delta)
    X3, handed_on = project(mean)
    Y1 = Y1 + own * (X1 - X3)
    Y2 = Y2 + delta * (X2 - X3)

    primal = sqrt(abs2(X1 - X3).sum() + abs2(X2 - X3).sum())
    dual = 2**0.5 * delta * norm(X3 - X)
    adapted = jnp.where(
        primal > 10 * dual, 2 * delta, jnp.where(dual > 10 * primal, delta / 2, delta)
    )
    delta = jnp.where(adaptive, adapted, delta)
    return AdmmState(X3, Y1, Y2, delta, jnp.maximum(primal, dual), state.iterations + 1), handed_on


@standard_numerics
def dca_step(
    lifted: LiftedMap,
    b: Array,
    X: Array,
    sparsity_weight: ArrayLike,
    rank_weight: ArrayLike,
    state: AdmmState,
    *,
    iterations: ArrayLike = 3000,
    tolerance: ArrayLike = 0.0,
    relaxation: ArrayLike = 1.0,
    adaptive: ArrayLike = False,
    rank: int | None = None,
    prox: Prox = soft_threshold,
) -> AdmmState:
    """One step of Algorithm 1: linearise at X, then run ADMM from `state`.

    ADMM stops after `iterations`, or once both residuals are below `tolerance`. The next iterate
    is the result's `X`. The paper starts from `AdmmState.zeros`; the last result is a warm start.
    It has a reverse mode if the count is fixed: `iterations` is not traced, and `tolerance` is 0.
    The other arguments are those of `admm_step`.
    """
    W = linearise(X, rank_weight)
    last, first = (
        state.iterations + iterations,
        state._replace(residual=jnp.full_like(state.residual, jnp.inf)),
    )
    step = functools.partial(
        admm_step,
        lifted,
        b,
        W,
        sparsity_weight,
        relaxation=relaxation,
        adaptive=adaptive,
        rank=rank,
        prox=prox,
    )
    if not is_traced((iterations, tolerance)) and np.all(np.asarray(tolerance) == 0):
        return fori_loop(math.ceil(np.asarray(iterations)), lambda _, s: step(s), first)
    return while_loop(lambda s: (s.iterations < last) & (s.residual >= tolerance), step, first)


def paper_sparsity_weight(noise_norm: Array) -> Array:
    """The paper's rule: μ = max(½‖w‖₂, 10⁻³)."""
    return jnp.maximum(noise_norm / 2, 1e-3)


def paper_rank_weight(sparsity_weight: Array, k: Array) -> Array:
    """The paper's rule: λ = μk/(√2 − 1)."""
    return sparsity_weight * k / (2**0.5 - 1)


def has_converged(X: Array, previous: Array, tolerance: ArrayLike) -> Array:
    """Algorithm 1's stop: ‖X − previous‖_F ≤ tolerance · max(‖X‖_F, 1)."""
    return norm(X - previous) <= tolerance * jnp.maximum(norm(X), 1)
