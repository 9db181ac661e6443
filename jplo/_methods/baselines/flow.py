"""What the baselines share: a spectral start, a step that moves x, and a stop.

In their formulas z = A x, ψ = √b and φ² = mean(b). H_k keeps the k largest moduli, top_k(v) is
where those are in v, and A_S holds the columns in S. The start is φ times the leading eigenvector
of Σ_j w_j·a_jS·a_jS*, on S = top_k(Σ_j b_j·|a_j|²).
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import select
from jplo._foundations.linalg import eigh
from jplo._foundations.numerics import abs2, divide, norm, sqrt, top_indices
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.proximal import keep_first
from jplo._foundations.pytree import Options, option, pytree
from jplo._methods.policy import Policy
from jplo._methods.protocol import Estimate

DIVERGED = 1e6
"""A norm of x. A step that passes it is undone, and ends the method."""
_MOST_SPECTRAL_COLUMNS = 4096


class FlowState(NamedTuple):
    x: Array
    memory: Any
    iterations: Array
    stopped: Array


def mean_intensity(problem: ScaledProblem) -> Array:
    """φ²."""
    return divide(jnp.maximum(problem.intensities, 0).sum(), problem.m)


def marginals_of(problem: ScaledProblem, matrix: Array) -> Array:
    """Σ_j b_j·|a_j|²/m, for each column."""
    return divide(problem.intensities @ abs2(matrix), problem.m)


def largest_rows(problem: ScaledProblem, scores: Array, count: Array) -> Array:
    """Which `count` rows have the highest scores."""
    ranks = jnp.argsort(jnp.argsort(jnp.where(problem.used, -scores, jnp.inf)))
    return ranks < jnp.maximum(count, 1)


def back_project(problem: ScaledProblem, residual: Array) -> Array:
    """A*·residual/m, in the field of x."""
    return problem.to_field(problem.operator.adjoint(residual) / problem.m)


def keep_k(problem: ScaledProblem, x: Array) -> Array:
    """H_k. Here ‖x‖ is about 1, so single precision can rank it, which is much faster."""
    return keep_first(x, top_indices(abs2(x), problem.max_k), problem.k)


@pytree
class Flow(Options, abc.ABC):
    """What the baselines share. Each states its step, and how its start differs."""

    max_iterations: int | Array = option(1000, int)
    tolerance: float | Array = option(1e-7)

    scaling: ClassVar[str] = "units"
    has_light_steps: ClassVar[bool] = True
    policy: ClassVar[Policy] = Policy()

    def _start_columns(self, problem: ScaledProblem, matrix: Array) -> tuple[Array, Array]:
        """S, padded, and which of it counts."""
        return top_indices(marginals_of(problem, matrix), problem.max_k), problem.k

    def _start_weights(self, problem: ScaledProblem, matrix: Array, columns: Array) -> Array:
        """The w of the start's matrix Σ w_j a_jS a_jS*. These are SPARTA's."""
        energy = abs2(columns).sum(1)
        count = jnp.ceil(problem.m / 6)
        return divide(largest_rows(problem, divide(problem.intensities, energy), count), energy)

    @abc.abstractmethod
    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        """The next x, and the next memory."""

    def _first_memory(self, problem: ScaledProblem, x: Array) -> Any:
        return None

    def _has_converged(self, old: FlowState, x: Array, memory: Any) -> Array:
        """After a step that gave this x and memory."""
        tolerance = jnp.maximum(self.tolerance, jnp.finfo(x.dtype).eps)
        return norm(x - old.x) <= tolerance * norm(x)

    def _most_steps(self, problem: ScaledProblem) -> Any:
        return self.max_iterations

    def _spectral_start(self, problem: ScaledProblem) -> Array:
        matrix = problem.operator.to_dense()
        indices, count = self._start_columns(problem, matrix)
        if len(indices) > _MOST_SPECTRAL_COLUMNS:
            raise ValueError(
                f"The spectral start would factor a matrix of side {len(indices)}. "
                'Give a smaller k, or use method="factored".'
            )
        chosen = jnp.arange(len(indices)) < count
        columns = matrix[:, indices] * chosen
        weighted = self._start_weights(problem, matrix, columns)[:, None] * columns
        _, vectors = eigh(problem.to_field(columns.conj().T @ weighted))
        values = sqrt(mean_intensity(problem)) * vectors[:, -1] * chosen
        return jnp.zeros(problem.d, problem.dtype).at[indices].set(values)

    def init(self, problem: ScaledProblem, key: Array) -> FlowState:
        x = self._spectral_start(problem) if problem.start is None else problem.start
        return FlowState(x, self._first_memory(problem, x), jnp.int32(0), jnp.array(False))

    def step(self, problem: ScaledProblem, state: FlowState) -> FlowState:
        x, memory = self._move(problem, state)
        diverged = ~(norm(x) < DIVERGED)
        stopped = diverged | self._has_converged(state, x, memory)
        return FlowState(select(diverged, state.x, x), memory, state.iterations + 1, stopped)

    def done(self, problem: ScaledProblem, state: FlowState) -> Array:
        return state.stopped | (state.iterations >= self._most_steps(problem))

    def result(self, problem: ScaledProblem, state: FlowState) -> Estimate:
        return Estimate(state.x, state.iterations)


@pytree
class Pursuit(Flow):
    """A baseline whose spectral start takes all rows, weighed by b."""

    def _start_weights(self, problem: ScaledProblem, matrix: Array, columns: Array) -> Array:
        return problem.intensities
