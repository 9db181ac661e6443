"""The model on a few columns: its value, its gradient, and its optimality conditions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jplo._foundations.linalg import cholesky, eigh
from jplo._foundations.numerics import abs2, divide, norm
from jplo._foundations.pytree import Static
from jplo._methods.lifted.lifted_map import lift, lift_adjoint
from jplo._methods.lifted.steps import linearise, objective

_EIGENVALUE_TOLERANCES = 10.0
_GAP_TOLERANCES = 3.0
_ROUNDINGS = 10.0
"""Of ‖b‖², which is about the curvature of the fit along X."""


def spared_shares(eigenvalues: Array, modes: int) -> Array:
    """Of each of X's rising eigenvalues, the share that the rank penalty leaves alone.

    The penalty is tr X − Σ_{i<r} σᵢ − ‖(σ_r, σ_{r+1}, …)‖₂ for r `modes`, and falling σ.
    """
    is_leading = np.arange(len(eigenvalues))[::-1] < modes - 1
    return jnp.where(
        is_leading, eigenvalues > 0, divide(eigenvalues, norm(eigenvalues * ~is_leading))
    )


def clipped(values: Array, bound: ArrayLike) -> Array:
    """With each modulus cut to `bound`."""
    return values * jnp.minimum(divide(bound, jnp.abs(values)), 1)


class Model(NamedTuple):
    """½‖𝒜(X) − b‖² + λ·(the rank penalty) + Σ μᵢⱼ|Xᵢⱼ|. An empty slot is a column of zeros."""

    A: Array
    b: Array
    sparsity_weight: Array
    """μ: a number, or one for each entry of X."""
    rank_weight: Array
    modes: Static

    def linear_term(self, X: Array) -> Array:
        """DCA's W: the gradient of the rank penalty, times λ."""
        if self.modes.value == 1:
            return linearise(X, self.rank_weight)
        values, vectors = eigh(X)
        shares = spared_shares(jnp.maximum(values, 0), self.modes.value)
        return self.rank_weight * (vectors * (1 - shares)) @ vectors.conj().T

    def value(self, X: Array) -> Array:
        """The objective."""
        W = self.linear_term(lax.stop_gradient(X))
        return objective(self.A, self.b, X, self.sparsity_weight, 0) + jnp.vdot(W, X).real

    def fit_gradient(self, misfit: Array, like: Array) -> Array:
        """𝒜*(r), in the field of another array."""
        gradient = lift_adjoint(self.A, misfit)
        return gradient + 0j if jnp.iscomplexobj(like) else gradient.real

    def gradient(self, X: Array) -> Array:
        """Of the two smooth terms."""
        return self.fit_gradient(lift(self.A, X) - self.b, X) + self.linear_term(X)

    def is_stationary(self, X: Array, pull: Array, slack: Array, tolerance: Array) -> Array:
        """The KKT conditions, for the subgradient μG = `pull` and Λ = `slack`.

        Λ, the gradient plus μG, must be positive semidefinite, and both ⟨Λ, X⟩ and
        Σ μᵢⱼ|Xᵢⱼ| − ⟨μG, X⟩ must vanish.
        """
        rounding = _ROUNDINGS * jnp.finfo(X.dtype).eps * abs2(self.b).sum()
        shift = (_EIGENVALUE_TOLERANCES * tolerance + rounding) * jnp.eye(len(X), dtype=X.dtype)
        gap = (self.sparsity_weight * jnp.abs(X) - (pull.conj() * X).real).sum()
        largest = jnp.maximum(gap, jnp.abs(jnp.vdot(slack, X)))
        is_positive = jnp.isfinite(cholesky(slack + shift)[-1, -1])
        return is_positive & (largest <= _GAP_TOLERANCES * tolerance + rounding)
