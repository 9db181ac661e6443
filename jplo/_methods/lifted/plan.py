"""From the options of `Lifted` and a problem to the sizes, weights and limits of one solve."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import Static, cast_floats
from jplo._methods.lifted.lifted_map import check_memory, is_worth_factoring
from jplo._methods.lifted.paper import weight_unit
from jplo._methods.lifted.schedule import Tuning, by_k, widths
from jplo._methods.lifted.steps import paper_rank_weight, paper_sparsity_weight
from jplo._methods.lifted.working_set import Plan

if TYPE_CHECKING:
    from jplo._methods.lifted.method import Lifted

_LEAST_GROWTH = 1.5
"""A second size of round must be this much larger to be worth compiling."""
_LEVELS_PER_OCTAVE = 4
_UNREFINED = Tuning()
_REFINED = Tuning(budget=600, first_rank_weight=(4.0, 0.6))
"""Refinement needs only a rough X, so its schedule never closes."""


def tuning_of(method: "Lifted") -> Tuning:
    """The tuned numbers that suit these options."""
    by = _REFINED if method.refine else _UNREFINED
    return by._replace(rank=by.rank + method.modes - 1)


def slots_of(method: "Lifted", problem: ScaledProblem) -> tuple[int, ...]:
    """The one or two sizes for which a round is compiled. They change only its speed."""
    (m, d), by = problem.operator.shape, tuning_of(method)
    dtype = jnp.result_type(problem.operator.dtype, problem.dtype)
    first, most = map(int, widths(by, problem.max_k, not problem.seeks_k, m, d))
    first = first if method.columns is None else min(method.columns, d)
    advice = 'Give a smaller k, fewer columns, or method="factored".'
    check_memory((m, first), dtype, advice, has_gram=False)
    if method.refine or method.columns is not None:
        return (first,)
    usual = min(int(by.headroom * first), most)
    if not is_worth_factoring(m, most, dtype):
        return (usual,)
    return (usual, most) if _LEAST_GROWTH * usual < most else (most,)


def widths_of(method: "Lifted", problem: ScaledProblem) -> tuple[Array, Array]:
    """The first width of the working set, and the most that it grows to."""
    slots = jnp.int32(slots_of(method, problem)[-1])
    if method.columns is not None:
        return slots, slots
    first, most = widths(tuning_of(method), problem.k, problem.k_is_given, problem.m, problem.d)
    return jnp.minimum(first, slots), jnp.minimum(most, slots)


def rule_of(method: "Lifted", problem: ScaledProblem, noise_norm: Array) -> Array:
    """The paper's μ in the options' units. For a guessed noise it moves in steps."""
    mu = paper_sparsity_weight(noise_norm * (1 if method.rescale else problem.intensity_unit))
    least = paper_sparsity_weight(0 * mu)
    octaves = jnp.round(_LEVELS_PER_OCTAVE * jnp.log2(mu / least)) / _LEVELS_PER_OCTAVE
    return jnp.where(problem.noise_is_given, mu, least * 2**octaves)


def plan_of(method: "Lifted", problem: ScaledProblem, rule: Array) -> Plan:
    """`rule` is the μ of `rule_of`, which stands in where none is given."""
    by, scale = tuning_of(method), 1 if method.rescale else weight_unit(problem)
    mu, lam, w = method.sparsity_weight, method.rank_weight, method.entry_weights
    unit = (rule if mu is None else jnp.where(mu > 0, mu, rule)) / scale
    rough, first = (unit * by_k(problem, r) for r in (by.first_rank_weight, by.first_penalty))
    usual = rough if method.refine else paper_rank_weight(unit, problem.k)
    limits = zip(by.last_penalty, by.most_penalty, strict=True)
    penalties: Any = (
        first,
        *(jnp.maximum(first, jnp.minimum(a * unit, b * problem.m)) for a, b in limits),
    )
    if method.penalty is not None:
        x_unit = 1 if method.rescale else problem.signal_unit.max()
        penalties = (method.penalty * x_unit**2 / scale,) * 3
    if w is not None and w.size != (d := problem.d - (problem.pinned is not None)):
        raise ValueError(f"Lifted: x has {d} entries, but entry_weights has shape {w.shape}.")
    plan = Plan(
        sparsity_weight=unit if mu is None else mu / scale,
        rank_weight=usual if lam is None else lam / scale,
        unit=unit,
        entry_weights=None if w is None else jnp.append(w, w.mean())[: problem.d],
        penalties=penalties,
        width=widths_of(method, problem)[1],
        budget=by.budget if method.max_iterations is None else method.max_iterations,
        admm_iterations=method.admm_iterations,
        relaxation=method.relaxation,
        tolerance=method.tolerance,
        modes=Static(min(method.modes, slots_of(method, problem)[0])),
    )
    return cast_floats(plan, problem.m.dtype)
