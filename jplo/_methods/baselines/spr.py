"""SPR: subspace phase retrieval, by Xu, Dong and Wang (arXiv:2206.02480).

    L(x) = ‖|z|² − b‖/m,   G(x) = 2·A*((|z|² − b)·z)/m,   U = top_k(x) ∪ top_2k(G(x))

A step descends along G on the columns U, from a new random point, with Barzilai and Borwein's step
lengths. As in the authors' program, x is not pruned, and so has up to 3k entries. The first x is
random on top_k(Σ_j ψ_j·|a_j|), and only chooses the first U.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jplo._fitting.support import Support
from jplo._foundations.control import select, while_loop
from jplo._foundations.numerics import abs2, divide, norm, rounding_level, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import option, pytree
from jplo._methods.baselines.columns import union
from jplo._methods.baselines.flow import (
    DIVERGED,
    Flow,
    FlowState,
    keep_k,
)
from jplo._operators.base import Operator

_STEPS_PER_ENTRY = 200
_DESCENT_STEPS, _FLAT = 200, 1e-10
_SHRINK, _SEARCHED_LENGTHS, _DECREASE = 0.8, 20, 0.9
"""Of the line search in a descent's first step."""


def _loss(problem: ScaledProblem, z: Array) -> Array:
    return sqrt(abs2(abs2(z) - problem.intensities).sum(-1)) / problem.m


def _gradient(problem: ScaledProblem, operator: Operator | Support, z: Array) -> Array:
    return 2 / problem.m * problem.to_field(operator.adjoint((abs2(z) - problem.intensities) * z))


def _first_length(problem: ScaledProblem, A: Support, w: Array, g: Array) -> Array:
    lengths, z = _SHRINK ** jnp.arange(_SEARCHED_LENGTHS, dtype=problem.m.dtype), A.apply(w)
    needed = _loss(problem, z) - _DECREASE * lengths * abs2(g).sum()
    # If no length gains enough, this is the first, which is 1.
    return lengths[jnp.argmax(_loss(problem, z - lengths[:, None] * A.apply(g)) < needed)]


def _descend(problem: ScaledProblem, A: Support, w: Array) -> Array:
    def step(old: tuple[Any, ...]) -> tuple[Any, ...]:
        w, g, length, count = old
        s = -length * g
        new = _gradient(problem, A, A.apply(w + s))
        q, count = new - g, count + 1
        # Complex lengths stay complex, as in the authors' program.
        long, short = divide(abs2(s).sum(), jnp.vdot(s, q)), divide(jnp.vdot(s, q), abs2(q).sum())
        return w + s, new, jnp.where(count % 4 < 2, long, short), count

    g, flat = _gradient(problem, A, A.apply(w)), max(_FLAT, rounding_level(w.dtype))
    first: tuple[Any, ...] = w, g, _first_length(problem, A, w, g).astype(w.dtype), 1
    return while_loop(lambda now: (norm(now[1]) >= flat) & (now[3] <= _DESCENT_STEPS), step, first)[
        0
    ]


class _Memory(NamedTuple):
    key: Array
    loss: Array


@pytree
class Spr(Flow):
    """Subspace phase retrieval, by Xu, Dong and Wang. Each step restarts on up to 3k columns.

    Args:
        max_iterations: the most steps, by default 200k.
        tolerance: it stops once ‖|A x|² − b‖/m is below this, where ‖x‖ ≈ 1.
    """

    max_iterations: int | Array | None = option(None, int)  # type: ignore[assignment]
    tolerance: float | Array = option(1e-6)

    name: ClassVar[str] = "spr"

    def init(self, problem: ScaledProblem, key: Array) -> FlowState:
        x = problem.start
        if x is None:
            scores = problem.amplitudes @ jnp.abs(problem.operator.to_dense())
            values = problem.to_field(jax.random.normal(key, (problem.d,), problem.m.dtype))
            x = values * (keep_k(problem, scores / problem.m) != 0)
        return FlowState(x, _Memory(key, jnp.ones_like(problem.m)), jnp.int32(0), jnp.array(False))

    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        x, key = state.x, jax.random.fold_in(state.memory.key, state.iterations)
        slope = _gradient(problem, problem.operator, problem.operator.apply(x))
        is_guess = (state.iterations > 0) | (problem.start is not None)
        U = union(problem, is_guess * x, slope)
        # Each part of a complex entry has variance 1.
        w = jax.random.normal(key, U.active.shape, x.dtype) * (1 + problem.is_complex) ** 0.5
        w = _descend(problem, U, U.active * w)
        found = U.whole(w), _loss(problem, U.apply(w))
        # A descent that diverges costs only its own step.
        x, loss = select(norm(w) < DIVERGED, found, (x, state.memory.loss))
        return x, state.memory._replace(loss=loss)

    def _has_converged(self, old: FlowState, x: Array, memory: _Memory) -> Array:
        return memory.loss < self.tolerance

    def _most_steps(self, problem: ScaledProblem) -> Any:
        return _STEPS_PER_ENTRY * problem.k if self.max_iterations is None else self.max_iterations
