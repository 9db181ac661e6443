"""The dual certificate that confirms a stationary X, on its set and beyond."""

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import fori_loop
from jplo._foundations.linalg import solve_by_lu
from jplo._foundations.numerics import abs2, divide, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._methods.lifted.model import Model, clipped
from jplo._methods.lifted.schedule import Course
from jplo._methods.lifted.working_set import model_on

_FAINT_ROW = 1e-5
_BALANCINGS = 6


def _pull_on_zeros(model: Model, fit_gradient: Array, U: Array) -> Array:
    """A μG for X's rows of zeros. It cancels what it can of 𝒜*(r), and all of that times U."""
    mu, sizes = model.sparsity_weight, sqrt(abs2(U).sum(1, keepdims=True))
    is_held = sizes > _FAINT_ROW
    signs = is_held * divide(U, sizes) * (sqrt(jnp.diagonal(mu))[:, None] if mu.ndim else 1)
    gram = signs.conj().T @ U + _FAINT_ROW**2 * jnp.eye(U.shape[1], dtype=U.dtype)
    inverse = solve_by_lu(gram, signs.conj().T)

    def balanced(_: Array, wish: Array) -> Array:
        return wish - (fit_gradient + clipped(wish, mu)) @ U @ inverse

    pull = clipped(fori_loop(_BALANCINGS, balanced, -fit_gradient), mu)
    return jnp.where(jnp.eye(len(U), dtype=bool), mu, jnp.where(is_held, pull.conj().T, pull))


def confirmed(problem: ScaledProblem, course: Course) -> Course:
    """Test the KKT conditions on the set, and on the widest one that its prices suggest.

    If they fail and that one holds all columns, ADMM goes on there, from these duals.
    """
    done, prices, now, plan = course
    wide = done.working.filled(prices, plan.width)
    model, X, U = model_on(problem, plan, wide.columns), wide.X, done.factor[:, -plan.modes.value :]
    gradient, is_new = wide.on_set(model.gradient(X)), wide.is_new[:, None] | wide.is_new
    guess = _pull_on_zeros(model, gradient - wide.on_set(model.linear_term(X)), U)
    pull = clipped(jnp.where(is_new, guess, -wide.admm.sparse_dual), model.sparsity_weight)

    # The idle columns stand for all others: a random matrix's norm is as the root of its side.
    # Those in the first slots were chosen by the search, and are no fair sample.
    is_sample = (abs2(U).sum(1) < _FAINT_ROW**2) & (4 * jnp.arange(len(X)) >= plan.width)
    is_scaled = is_sample[:, None] & is_sample & ~jnp.eye(len(X), dtype=bool)
    slack, growth = gradient + pull, jnp.sqrt(problem.d / plan.width).astype(prices.dtype)
    holds, holds_widely = jax.vmap(lambda s: model.is_stationary(X, pull, s, plan.tolerance))(
        jnp.stack([done.working.on_set(slack), jnp.where(is_scaled, growth, 1) * slack])
    )

    has_room = (plan.width == problem.d) & (wide.columns != done.working.columns).any()
    widens = has_room & ~holds_widely & now.is_exact
    working = wide._replace(columns=jnp.where(widens, wide.columns, done.working.columns))
    admm = wide.admm._replace(
        fit_dual=working.on_set(jnp.where(is_new, -gradient, wide.admm.fit_dual)),
        sparse_dual=working.on_set(-pull),
    )
    now = now._replace(
        width=jnp.where(widens, plan.width, now.width),
        has_settled=holds_widely | holds & ~widens,
        has_converged=holds_widely & (now.price <= 1),
    )
    working = working._replace(admm=admm, is_new=jnp.zeros_like(wide.is_new))
    return Course(done._replace(working=working), prices, now, plan)
