"""A round: factor the working set's lifted map, and take a few warm DCA steps on it."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import fori_loop, unless, while_loop
from jplo._foundations.numerics import abs2, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.proximal import project_near_span, project_with_basis
from jplo._foundations.pytree import cast_floats
from jplo._methods.lifted.lifted_map import FactoredForPenalty, solve_data_fit
from jplo._methods.lifted.steps import AdmmState, admm_step_by, has_converged
from jplo._methods.lifted.working_set import WorkingSet

_SETTLED_RESIDUAL = 10.0
"""In tolerances."""


class Plan(NamedTuple):
    """The options of one solve, with their defaults worked out."""

    sparsity_weight: Any
    rank_weight: Any
    """Where the schedule of λ ends."""
    penalties: Any
    """The least δ and the most."""
    width: Any
    """The most that the set grows to."""
    budget: Any
    admm_iterations: Any
    """In a DCA step."""
    relaxation: Any
    tolerance: Any


class Round(NamedTuple):
    """What one leaves."""

    working: WorkingSet
    factor: Array
    """Roughly the U with X = U U*, by rising eigenvalues."""
    fields: Array
    """A U, as rows."""
    changes: Array
    """Of X, and of the duals over δ, in the last DCA step."""
    is_still: Array
    """Whether that step met the tolerance."""

    @classmethod
    def blank(cls, problem: ScaledProblem, working: WorkingSet) -> "Round":
        """Stands for one that was not run."""
        U, r = working.basis, working.misfit
        fields = jnp.zeros((U.shape[1], len(r)), jnp.result_type(U, problem.operator.dtype))
        return cls(working, U, fields, jnp.zeros(2, r.dtype), jnp.array(False))

    def resized(self, slots: int) -> "Round":
        """With empty slots added."""
        factor = jnp.pad(self.factor, ((0, slots - len(self.factor)), (0, 0)))
        return self._replace(working=self.working.resized(slots), factor=factor)


def _project(matrix: Array, basis: Array, is_exact: Array | None) -> tuple[Array, Array]:
    exactly = functools.partial(project_with_basis, matrix, basis.shape[1])
    if 2 * basis.shape[1] >= len(basis):
        return exactly()
    cheap = project_near_span(matrix, basis)
    return cheap if is_exact is None else unless(~is_exact, cheap, exactly)


def run_round(
    problem: ScaledProblem, working: WorkingSet, plan: Plan, is_exact: Array | None
) -> Round:
    """DCA steps at the plan's λ until its budget, each from the last one's X and duals.

    `is_exact` says whether the projection is, rather than of low rank. None means never.
    """
    b, plan = cast_floats((problem.intensities, plan), working.misfit.dtype)
    lifted = FactoredForPenalty.of(
        working.matrix(problem), problem.is_complex, working.admm.penalty
    )
    working, delta = (
        working.with_new_columns(lifted, plan.sparsity_weight, plan.rank_weight),
        lifted.penalty,
    )

    def dca_step(old: tuple[Any, ...]) -> tuple[Any, ...]:
        W = working.linear_term(old[0].X, plan.rank_weight)

        def admm_step(_: Array, now: tuple[AdmmState, Array]) -> tuple[AdmmState, Array]:
            project = functools.partial(_project, basis=now[1], is_exact=is_exact)
            return admm_step_by(
                project, lifted, b, W, plan.sparsity_weight, now[0], plan.relaxation
            )

        admm, basis = fori_loop(plan.admm_iterations, admm_step, old[:2])
        # X can rest at zero while the duals build up, so ADMM must have settled too.
        is_still = admm.residual <= _SETTLED_RESIDUAL * plan.tolerance * jnp.maximum(delta, 1)
        is_still &= has_converged(admm.X, old[0].X, plan.tolerance)
        X, Y1, Y2 = (abs2(new - last).sum() for new, last in zip(admm[:3], old[0][:3], strict=True))
        return admm, basis, sqrt(jnp.stack([X, (Y1 + Y2) / delta**2])), is_still

    first: tuple[Any, ...] = (
        working.admm._replace(penalty=delta),
        working.basis,
        jnp.zeros(2, b.dtype),
        False,
    )
    admm, basis, changes, is_still = while_loop(
        lambda now: (now[0].iterations < plan.budget) & ~now[3], dca_step, first
    )
    X = admm.X
    X1 = solve_data_fit(
        lifted, b, X - (working.linear_term(X, plan.rank_weight) + admm.fit_dual) / delta, delta
    )
    working = working._replace(admm=admm, basis=basis, misfit=lifted.apply(X1) - b)
    factor = basis * sqrt((basis.conj() * (X @ basis)).real.sum(0))
    return Round(working, factor, factor.T @ lifted.matrix.T, changes, is_still)
