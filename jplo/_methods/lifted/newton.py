"""Newton's method for the model on a factor U of X = U U*, whose columns rise in size.

|Xᵢⱼ| is smoothed to √(|Xᵢⱼ|² + ε²), and ε falls until it no longer shows. The subgradient G is an
unknown of its own, as in Chan, Golub and Mulet's primal-dual method, so the steps stay long
however small ε is, and no entry has to be chosen for the support.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._fitting.support import ridge_of
from jplo._foundations.control import while_loop
from jplo._foundations.linalg import cholesky, eigh, solve_by_factor
from jplo._foundations.numerics import abs2, finite_part, norm
from jplo._methods.lifted.model import Model, clipped, spared_shares

LAST_SMOOTHING = 1e-10
_SMOOTHING_FALL = 0.01
_DECREMENTS = 1000.0, 0.1
"""In units of μ·ε, the Newton decrement below which ε falls, and below which the steps end."""
_LEAST_WEIGHT = 1e-6
"""Stands in for a μ of zero there."""
_STEP_LENGTHS = 1, 0.4, 0.1, 0.02, 0
_STALLED = 1e-3
"""Of ‖r‖², the decrement below which the residual will fall no further."""
_FIRST_DAMPING = 0.05
"""Times ‖r‖, which is about the size of the negative curvature."""


class Point(NamedTuple):
    """A factor, with what Newton's method carries beside it."""

    U: Array
    G: Array
    smoothing: Array
    damping: Array
    steps: Array
    has_ended: Array
    """Whether it is stationary at the last ε."""
    misfit: Array
    """‖r‖, once the steps hardly lower it. Until then, 0."""


def as_reals(U: Array) -> Array:
    """The last two axes as one: the real parts, then any imaginary ones."""
    flat = U.reshape(*U.shape[:-2], -1)
    return jnp.concatenate([flat.real, flat.imag], -1) if jnp.iscomplexobj(U) else flat


def lifted_change(step: Array, U: Array) -> tuple[Array, Array]:
    """The change of U that these reals stand for, and that of X to first order."""
    step = (lax.complex(*step.reshape(2, -1)) if jnp.iscomplexobj(U) else step).reshape(U.shape)
    half = step @ U.conj().T
    return step, half + half.conj().T


def slopes_of(A: Array, U: Array) -> Array:
    """Half the Jacobian of the intensities by the reals of U."""
    slopes = A.conj()[:, :, None] * (A @ U)[:, None]
    return as_reals(slopes if jnp.iscomplexobj(U) else slopes.real)


def _rank_shifts(model: Model, U: Array) -> Array:
    """W's eigenvalue along each of U's orthogonal columns."""
    if U.shape[1] <= model.modes.value:
        return jnp.zeros(U.shape[1], model.b.dtype)
    return model.rank_weight * (1 - spared_shares(abs2(U).sum(0), model.modes.value))


def _moduli(U: Array, smoothing: Array) -> tuple[Array, Array]:
    """The smoothed |X|, and X."""
    X = (U[:, None] * U.conj()).sum(2)
    return jnp.sqrt(abs2(X) + smoothing**2), X


def newton_system(model: Model, point: Point) -> tuple[Array, Array, Array]:
    """The Cholesky factor of half the Hessian, with what was added to its diagonal; and half the
    gradient. It neglects the curvature of the rank penalty, which is of the size of X's faint part.
    """
    (U, G, smoothing, damping, *_), mu = point, model.sparsity_weight
    (moduli, X), shifts = _moduli(U, smoothing), _rank_shifts(model, U)
    fit, signs = model.fit_gradient(abs2(model.A @ U).sum(1) - model.b, U), X / moduli

    # μG changes by `along`·δX + `across`·conj(δX), and the gradient by P·δU + Q·conj(δU).
    along, across = mu * (1 - (G.conj() * signs).real / 2) / moduli, -mu * G * signs / (2 * moduli)
    # Turning U by a unitary matrix leaves X as it is. This much curvature holds it still.
    gauge, rows, columns = abs2(model.b).sum(), *(np.eye(n, dtype=bool) for n in U.shape)
    P = jnp.einsum("ij,st->isjt", fit + mu * G + gauge * X, columns.astype(U.dtype))
    P += across[:, None, :, None] * U.T[:, :, None] * U.conj()[:, None, None]
    Q = (along - gauge)[:, None, :, None] * U.T[:, :, None] * U[:, None, None]
    own_P = jnp.tensordot(along, U[:, :, None] * U.conj()[:, None], 1) + jnp.diag(shifts)
    own_Q = jnp.tensordot(across, U[:, :, None] * U[:, None], 1)
    P, Q = (
        (whole + jnp.where(rows[:, None, :, None], own[:, :, None], 0)).reshape(U.size, -1)
        for whole, own in ((P, own_P), (Q, own_Q))
    )
    hessian = P + Q
    if jnp.iscomplexobj(U):
        hessian = jnp.block([[hessian.real, (Q - P).imag], [hessian.imag, (P - Q).real]])

    slopes = slopes_of(model.A, U)
    hessian += 2 * lax.optimization_barrier(slopes.T) @ slopes
    ridge = damping + ridge_of(mu.dtype) * jnp.abs(jnp.diagonal(hessian)) + _LEAST_WEIGHT**2
    return cholesky(hessian + jnp.diag(ridge)), ridge, as_reals((fit + mu * signs) @ U + U * shifts)


def _step(model: Model, point: Point) -> Point:
    (U, G, smoothing, damping, steps, *_), eps = point, jnp.finfo(point.U.dtype).eps
    factor, _, gradient = newton_system(model, point)
    direction = -solve_by_factor(factor, gradient)
    (change, moved), (moduli, X) = lifted_change(finite_part(direction), U), _moduli(U, smoothing)
    fields, shift = model.A @ U, model.A @ change

    def value(length: Array) -> Array:
        V = U + length * change
        total = abs2(abs2(fields + length * shift).sum(1) - model.b).sum() / 2
        total += (model.sparsity_weight * _moduli(V, smoothing)[0]).sum()
        if V.shape[1] > model.modes.value:
            sizes = eigh(V.conj().T @ V)[0]
            total += model.rank_weight * sizes @ (1 - spared_shares(sizes, model.modes.value))
        return total

    lengths, rounding = jnp.array(_STEP_LENGTHS, smoothing.dtype), len(model.b) * (10 * eps) ** 2
    values = jax.vmap(value)(lengths)
    length = lengths[jnp.argmax(values <= values[-1] * (1 + 100 * eps) + rounding)]
    decrement = -direction @ gradient - rounding  # NaN if the Hessian was not positive.
    misfit = norm(abs2(fields).sum(1) - model.b)
    has_stalled = decrement < _STALLED * misfit**2
    decrement /= jnp.max(model.sparsity_weight) + _LEAST_WEIGHT
    has_failed, U = jnp.isnan(decrement) | (length == 0), U + length * change
    G = clipped((X + moved - G * (X.conj() * moved).real / moduli) / moduli, 1.0)
    lower = jnp.clip(decrement / _DECREMENTS[0], _SMOOTHING_FALL * smoothing, smoothing)
    return Point(
        U=U if U.shape[1] == 1 else U @ eigh(U.conj().T @ U)[1],
        G=jnp.where(jnp.isnan(decrement), point.G, G),
        smoothing=jnp.where(has_failed, smoothing, jnp.maximum(lower, LAST_SMOOTHING)),
        damping=jnp.where(
            has_failed, jnp.maximum(5 * damping, _FIRST_DAMPING * misfit), damping / 3
        ),
        steps=steps + 1,
        has_ended=(smoothing <= LAST_SMOOTHING) & (decrement < _DECREMENTS[1] * smoothing),
        misfit=has_stalled * misfit,
    )


def newton(
    model: Model,
    U: Array,
    smoothing: float,
    most_steps: Array | int,
    most_misfit: Array | float = np.inf,
) -> Point:
    """The stationary point of U's rank that lies nearest downhill, from this first ε.

    It gives up where the residual stalls above `most_misfit`.
    """
    zero, G = jnp.zeros((), model.b.dtype), jnp.zeros((len(U), len(U)), U.dtype)
    return while_loop(
        lambda now: ~now.has_ended & (now.steps < most_steps) & (now.misfit <= most_misfit),
        lambda now: _step(model, now),
        Point(U, G, zero + smoothing, zero, jnp.int32(0), jnp.array(False), zero),
    )
