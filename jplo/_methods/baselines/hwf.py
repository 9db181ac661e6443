"""HWF: Hadamard Wirtinger flow, by Wu and Rebeschini (arXiv:2006.01065).

    x = u² − v²,   r = 2η·A*((|z|² − b)·z)/m,   u ← u·(1 − r),   v ← v·(1 + r)

u and v start at a small α, apart from one entry of u, at the largest Σ_j b_j·|a_j|², which makes
x about 1/√3 there. Complex x has a pair (u, v) for each part. This is one start; the authors'
curves choose among up to 50 by the true x, and so lie higher.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.numerics import abs2
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import option, pytree
from jplo._methods.baselines.flow import (
    Flow,
    FlowState,
    back_project,
    marginals_of,
)
from jplo._methods.space import from_parts

_ALPHA, _MOST_STEPS = (1e-3, 1e-4), (100_000, 9_999)
"""For real x, and for complex."""
_TESTED_EVERY = 1000


class _Memory(NamedTuple):
    u: Array
    v: Array
    """Each has a row for the real part, and for complex x one for the imaginary."""
    loss: Array


def _parts(x: Array) -> Array:
    return jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x[None]


@pytree
class Hwf(Flow):
    """Hadamard Wirtinger flow, by Wu and Rebeschini. It needs no k.

    Its error ends near 1e-3, and its authors count 1e-2 as a success: see `success_rate_at`.

    Args:
        max_iterations: the most steps. By default 100,000, or 9,999 for complex x.
        tolerance: for real x, it stops once Σ(|A x|² − b)²/4m is below this, where ‖x‖ ≈ 1.
            That is tested every 1,000 steps.
        step_size: the gradient step on u and v.
    """

    max_iterations: int | Array | None = option(None, int)  # type: ignore[assignment]
    step_size: float | Array = option(0.1, positive=True)

    name: ClassVar[str] = "hwf"

    def init(self, problem: ScaledProblem, key: Array) -> FlowState:
        x, alpha = problem.start, _ALPHA[problem.is_complex]
        if x is None:
            brightest = jnp.argmax(marginals_of(problem, problem.operator.to_dense()))
            x = problem.to_field(jnp.arange(problem.d) == brightest) / 3**0.5
        u, v = (jnp.sqrt(jnp.maximum(sign * _parts(x), alpha**2)) for sign in (1, -1))
        memory = _Memory(u, v, jnp.ones_like(problem.m))
        return FlowState(from_parts(u**2 - v**2), memory, jnp.int32(0), jnp.array(False))

    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        z = problem.operator.apply(state.x)
        misfit = abs2(z) - problem.intensities
        r = 2 * self.step_size * _parts(back_project(problem, misfit * z))
        u, v = state.memory.u * (1 - r), state.memory.v * (1 + r)
        return from_parts(u**2 - v**2), _Memory(u, v, abs2(misfit).sum() / (4 * problem.m))

    def _has_converged(self, old: FlowState, x: Array, memory: _Memory) -> Array:
        is_tested = ((old.iterations + 1) % _TESTED_EVERY == 0) & (not jnp.iscomplexobj(x))
        return is_tested & (memory.loss < self.tolerance)

    def _most_steps(self, problem: ScaledProblem) -> Any:
        usual = _MOST_STEPS[problem.is_complex]
        return usual if self.max_iterations is None else self.max_iterations
