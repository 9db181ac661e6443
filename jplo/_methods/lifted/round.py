"""A round: factor the working set's lifted map, and take a few warm DCA steps on it."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import fori_loop, unless, while_loop
from jplo._foundations.numerics import abs2
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.proximal import project_near_span, project_with_basis
from jplo._foundations.pytree import cast_floats
from jplo._methods.lifted.lifted_map import FactoredForPenalty, solve_data_fit
from jplo._methods.lifted.steps import AdmmState, admm_step_by, has_converged
from jplo._methods.lifted.working_set import Plan, WorkingSet, model_on

_SETTLED_RESIDUAL = 10.0
"""In tolerances."""
_FAINT_ENTRY = 1e-4
_USUAL_PENALTY = 2.0, 30.0
"""Times m, which is the curvature of the data's fit; and times λ, whose term it must hold still."""


class Round(NamedTuple):
    """What one leaves."""

    working: WorkingSet
    factor: Array
    """Roughly the U with X = U U*, by rising eigenvalues."""
    fields: Array
    """A U, as rows."""
    numbers: Array
    """Of ADMM: how X, and each dual over δ, changed in the last DCA step, as squared norms.

    Of Newton's method: the norm of the noise, the evidence for X, and the objective.
    """
    is_still: Array
    """Whether its last step met the tolerance."""

    @classmethod
    def blank(cls, problem: ScaledProblem, working: WorkingSet) -> "Round":
        """Stands for one that was not run."""
        U, r = working.basis, working.misfit
        fields = jnp.zeros((U.shape[1], len(r)), jnp.result_type(U, problem.operator.dtype))
        return cls(working, U, fields, jnp.zeros(3, r.dtype), jnp.array(False))

    def resized(self, slots: int) -> "Round":
        """With empty slots added."""
        factor = jnp.pad(self.factor, ((0, slots - len(self.factor)), (0, 0)))
        return self._replace(working=self.working.resized(slots), factor=factor)


def on_fewest_slots(
    problem: ScaledProblem,
    working: WorkingSet,
    sizes: tuple[int, ...],
    width: Array,
    run: Callable[[WorkingSet], Round],
    is_skipped: Any = False,
) -> Round:
    """`run` a round at the first of the compiled sizes that holds the set's `width`."""
    if len(sizes) == 1 and is_skipped is False:
        return run(working)

    def on(slots: int) -> Round:
        return run(working.resized(slots)).resized(sizes[-1])

    done = Round.blank(problem, working)
    for fewer, slots in itertools.pairwise((0, *sizes)):
        skips = is_skipped | (width <= fewer) | (width > slots)
        done = unless(skips, done, functools.partial(on, slots))
    return done


def _project(matrix: Array, basis: Array, is_exact: Array | None) -> tuple[Array, Array]:
    exactly = functools.partial(project_with_basis, matrix, basis.shape[1])
    if 2 * basis.shape[1] >= len(basis):
        return exactly()
    cheaply = functools.partial(project_near_span, matrix, basis)
    if is_exact is None:
        return cheaply()
    return unless(~is_exact, unless(is_exact, (matrix, basis), cheaply), exactly)


def _stretched(admm: AdmmState, stretch: Array) -> AdmmState:
    """In the variable X / `stretch`."""
    return AdmmState(admm.X / stretch, admm[1] * stretch, admm[2] * stretch, *admm[3:])


def run_round(
    problem: ScaledProblem, working: WorkingSet, plan: Plan, is_exact: Array | None
) -> Round:
    """DCA steps at the plan's λ until its budget, each from the last one's X and duals.

    `is_exact` says whether the projection is, rather than of low rank. None means never.
    A δ above the usual one suits only X's faint part, and would stall the rest. So the large
    entries and the data's fit are spared that excess.
    """
    plan = cast_floats(plan, working.misfit.dtype)
    model = model_on(problem, plan, working.columns)
    working, b = working.with_new_columns(model), model.b
    usual = jnp.maximum(_USUAL_PENALTY[0] * problem.m, _USUAL_PENALTY[1] * plan.rank_weight)
    excess: Any = 1.0 if is_exact is None else jnp.maximum(working.admm.penalty / usual, 1)
    # From 0 for a faint entry to 1 for one that holds all of x.
    sizes = jnp.log1p(jnp.abs(jnp.diagonal(working.X)) / _FAINT_ENTRY) / -math.log(_FAINT_ENTRY)
    scales, share = excess ** (sizes / 4), excess**-0.5
    stretch = jnp.outer(scales, scales)
    lifted = FactoredForPenalty.of(
        model.A * scales, problem.is_complex, share * working.admm.penalty
    )
    delta, mu = lifted.penalty / share, model.sparsity_weight * stretch

    def linear_term(X: Array) -> Array:
        return stretch * working.on_set(model.linear_term(stretch * X))

    def dca_step(old: tuple[Any, ...]) -> tuple[Any, ...]:
        W = linear_term(old[0].X)

        def admm_step(_: Array, now: tuple[AdmmState, Array]) -> tuple[AdmmState, Array]:
            project = functools.partial(_project, basis=now[1], is_exact=is_exact)
            return admm_step_by(project, lifted, b, W, mu, now[0], plan.relaxation, fit_share=share)

        admm, basis = fori_loop(plan.admm_iterations, admm_step, old[:2])
        # X can rest at zero while the duals build up, so ADMM must have settled too.
        is_still = admm.residual <= _SETTLED_RESIDUAL * plan.tolerance * jnp.maximum(delta, 1)
        is_still &= has_converged(admm.X, old[0].X, plan.tolerance)
        X, Y1, Y2 = (abs2(new - last).sum() for new, last in zip(admm[:3], old[0][:3], strict=True))
        return admm, basis, jnp.stack([X, Y1 / delta**2, Y2 / delta**2]), is_still

    admm = _stretched(working.admm._replace(penalty=delta), stretch)
    first: tuple[Any, ...] = admm, working.basis, jnp.zeros(3, b.dtype), False
    admm, basis, changes, is_still = while_loop(
        lambda now: now[0].iterations < plan.budget, dca_step, first
    )
    target = admm.X - (linear_term(admm.X) + admm.fit_dual) / lifted.penalty
    misfit = lifted.apply(solve_data_fit(lifted, b, target, lifted.penalty)) - b
    admm = _stretched(admm, 1 / stretch)
    if is_exact is not None:
        basis = unless(excess == 1, basis, lambda: project_with_basis(admm.X, basis.shape[1])[1])
    working = working._replace(admm=admm, basis=basis, misfit=misfit)
    factor = working.factor()
    return Round(working, factor, factor.T @ model.A.T, changes, is_still)
