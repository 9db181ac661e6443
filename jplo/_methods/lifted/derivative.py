"""How the model's answer moves with its data and weights, from the optimality conditions.

At a stationary X = U U*, (gradient + μG)·U vanishes. A change of that matrix at a fixed X is
undone by one Newton step. Faint components count, since U has as many columns as X needs.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.batching import one_by_one
from jplo._foundations.control import unless
from jplo._foundations.linalg import eigh, solve_by_factor, solve_hermitian
from jplo._foundations.numerics import abs2, norm, rounding_level
from jplo._methods.lifted.model import Model
from jplo._methods.lifted.newton import Point, as_reals, lifted_change, newton, newton_system

_MOST_RANK = 16
_MOST_UNKNOWNS = 1600
"""Real ones, of U. The time to factor their Hessian limits the rank on many columns."""
_FIRST_SMOOTHING = 1e-6
_MOST_STEPS = 100
_FAINTEST = 1e-8
"""An eigenvalue below this is no component of X."""
_NEAR = 1e-3
"""Of ‖X‖_F. An X that lies further from the stationary point is not that point."""
_SOLVED = 1e-2
"""The share of a solution that may be owed to the ridge. Its square is the error."""


def _ranks(model: Model, X: Array) -> tuple[int, int]:
    """Without faint components, and with room for them."""
    affordable = min(_MOST_RANK, _MOST_UNKNOWNS // (len(X) * (1 + jnp.iscomplexobj(X))))
    return model.modes.value, min(max(affordable, model.modes.value + 2), len(X))


def _polished(model: Model, X: Array, is_cut: Array) -> tuple[Point, Array]:
    """The stationary point at X, which `has_ended` if there is one; and whether it is plain."""
    (values, vectors), (few, many) = eigh(X), _ranks(model, X)
    U = (vectors * jnp.sqrt(jnp.maximum(values, 10 * _FAINTEST)))[:, -many:]
    is_plain = ~is_cut & (norm(values[:-few]) <= rounding_level(X.dtype) * values[-1])

    def at(rank: int, most_steps: Array | int) -> Point:
        point = newton(model, U[:, -rank:], _FIRST_SMOOTHING, most_steps)
        return point._replace(U=jnp.pad(point.U, ((0, 0), (many - rank, 0))))

    point = unless(is_plain, at(few, is_plain * _MOST_STEPS), lambda: at(many, _MOST_STEPS))
    holds_all = (abs2(point.U[:, 0]).sum() < _FAINTEST) | (many == len(X))
    is_near = norm(point.U @ point.U.conj().T - X) <= _NEAR * norm(X)
    has_ended = point.has_ended & holds_all & is_near
    return point._replace(has_ended=has_ended), is_plain


def _response(model: Model, point: Point, is_plain: Array, push: Array) -> Array:
    """The change of X that a change `push` of the gradient undoes. NaN if that is not known."""

    def at(rank: int) -> Array:
        U = point.U[:, -rank:]
        # Columns of zeros do not move X, and their curvature may be just below zero.
        is_idle = abs2(U).sum(0) < _FAINTEST
        damping = jnp.resize(is_idle * abs2(model.b).sum(), as_reals(U).shape)
        factor, ridge, _ = newton_system(model, point._replace(U=U, damping=damping))
        step = solve_by_factor(factor, as_reals((push + push.conj().T) / 2 @ U))
        change, rest = (
            lifted_change(s, U)[1] for s in (step, solve_by_factor(factor, ridge * step))
        )
        is_known = point.has_ended & (norm(rest) <= _SOLVED * norm(change))
        return jnp.where(is_known, change + rest, jnp.nan)

    # No push has no response, so that a loss which leaves this answer out stays finite.
    (few, many), is_idle = _ranks(model, push), ~push.any()
    plain = unless(is_idle | ~is_plain, push, partial(at, few))
    return unless(is_idle | is_plain, plain, partial(at, many))


def following(model: Model, X: Array, is_cut: Array) -> Array:
    """A stationary X, with the derivative that keeps it so as the model changes.

    If its solve `is_cut` short, X may lack faint components that the stationary point has.
    """
    held = lax.stop_gradient(model)
    point, is_plain = one_by_one(_polished)(held, X, is_cut)
    slack = model.gradient(X) + model.sparsity_weight * point.G
    respond = partial(one_by_one(_response), held, point, is_plain)
    return X - solve_hermitian(lambda same: same, slack - lax.stop_gradient(slack), respond)
