"""Thresholded gradient methods from a spectral start: SPARTA, SWF, SPRSF and ThWF.

Below, ψ = √b, φ² = mean(b), and H_k keeps the k largest moduli.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import select
from jplo._foundations.linalg import eigh
from jplo._foundations.numerics import abs2, divide, norm, phase, sqrt, top_indices
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.proximal import keep_first, soft_threshold
from jplo._foundations.pytree import check_options, option, pytree
from jplo._methods.protocol import Estimate

_MOST_SPECTRAL_COLUMNS = 4096


class FlowState(NamedTuple):
    x: Array
    memory: Any
    iterations: Array
    stopped: Array


def _mean_intensity(problem: ScaledProblem) -> Array:
    return divide(jnp.maximum(problem.intensities, 0).sum(), problem.m)


def _marginals(problem: ScaledProblem, matrix: Array) -> Array:
    return divide(problem.intensities @ abs2(matrix), problem.m)


def _largest_rows(problem: ScaledProblem, scores: Array, count: Array) -> Array:
    ranks = jnp.argsort(jnp.argsort(jnp.where(problem.used, -scores, jnp.inf)))
    return ranks < jnp.maximum(count, 1)


def _back_project(problem: ScaledProblem, residual: Array) -> Array:
    return problem.to_field(problem.operator.adjoint(residual) / problem.m)


def keep_k(problem: ScaledProblem, x: Array) -> Array:
    """H_k. Here ‖x‖ is about 1, so single precision can rank it, which is much faster."""
    return keep_first(x, top_indices(abs2(x), problem.max_k), problem.k)


@pytree
class Flow(abc.ABC):
    """What the baselines share. Each states its step, and how its start differs."""

    max_iterations: int = option(1000, int)
    tolerance: float = option(1e-7)

    scaling: ClassVar[str] = "units"
    has_light_steps: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_options(self)

    def _start_columns(self, problem: ScaledProblem, matrix: Array) -> tuple[Array, Array]:
        """S, padded, and which of it counts."""
        return top_indices(_marginals(problem, matrix), problem.max_k), problem.k

    def _start_weights(self, problem: ScaledProblem, matrix: Array, columns: Array) -> Array:
        """The w of the start's matrix Σ w_j a_jS a_jS*. These are SPARTA's."""
        energy = abs2(columns).sum(1)
        count = jnp.ceil(problem.m / 6)
        return divide(_largest_rows(problem, divide(problem.intensities, energy), count), energy)

    @abc.abstractmethod
    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        """The next x, and the next memory."""

    def _first_memory(self, problem: ScaledProblem, x: Array) -> Any:
        return None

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
        values = sqrt(_mean_intensity(problem)) * vectors[:, -1] * chosen
        return jnp.zeros(problem.d, problem.dtype).at[indices].set(values)

    def init(self, problem: ScaledProblem, key: Array) -> FlowState:
        x = self._spectral_start(problem) if problem.start is None else problem.start
        return FlowState(x, self._first_memory(problem, x), jnp.int32(0), jnp.array(False))

    def step(self, problem: ScaledProblem, state: FlowState) -> FlowState:
        x, memory = self._move(problem, state)
        diverged = ~(norm(x) < 1e6)
        tolerance = jnp.maximum(self.tolerance, jnp.finfo(x.dtype).eps)
        stopped = diverged | (norm(x - state.x) <= tolerance * norm(x))
        return FlowState(select(diverged, state.x, x), memory, state.iterations + 1, stopped)

    def done(self, problem: ScaledProblem, state: FlowState) -> Array:
        return state.stopped | (state.iterations >= self.max_iterations)

    def result(self, problem: ScaledProblem, state: FlowState) -> Estimate:
        return Estimate(state.x, state.iterations)


@pytree
class Sparta(Flow):
    """Sparse truncated amplitude flow, by Wang, Zhang, Giannakis, Akçakaya and Chen.

    Args:
        max_iterations: the most steps.
        tolerance: it stops once a step moves x by this share.
        step_size: by default 1 for real x, and 0.9 for complex.
    """

    step_size: float | None = option(None, positive=True)

    name: ClassVar[str] = "sparta"

    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        eta = (0.9 if problem.is_complex else 1.0) if self.step_size is None else self.step_size
        z, psi = problem.operator.apply(state.x), problem.amplitudes
        residual = jnp.where(jnp.abs(z) >= psi / 2, z - psi * phase(z), 0)
        return keep_k(problem, state.x - eta * _back_project(problem, residual)), None


@pytree
class Swf(Flow):
    """Sparse Wirtinger flow, by Yuan, Wang and Wang.

    Args:
        max_iterations: the most steps.
        tolerance: it stops once a step moves x by this share.
        step_size: the cap on its rising step.
    """

    step_size: float = option(0.22, positive=True)

    name: ClassVar[str] = "swf"

    def _start_weights(self, problem: ScaledProblem, matrix: Array, columns: Array) -> Array:
        b = problem.intensities
        return jnp.where(b <= 9 * _mean_intensity(problem), b, 0)

    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        t = state.iterations.astype(problem.m.dtype) + 1
        eta = jnp.minimum(1 - jnp.exp(-(t + 39) / 330), self.step_size)
        z = problem.operator.apply(state.x)
        gradient = _back_project(problem, (abs2(z) - problem.intensities) * z)
        return keep_k(problem, state.x - eta / _mean_intensity(problem) * gradient), None


@pytree
class Sprsf(Flow):
    """Sparse phase retrieval via a smoothing function, by Pinilla, Bacca and Arguello.

    Its constants are not verified against its source.

    Args:
        max_iterations: the most steps.
        tolerance: it stops once a step moves x by this share.
        step_size: the gradient step.
        smoothing: the first u in √(|A x|² + u²).
    """

    step_size: float = option(0.3, positive=True)
    smoothing: float = option(30.0, positive=True)

    name: ClassVar[str] = "sprsf"

    def _start_weights(self, problem: ScaledProblem, matrix: Array, columns: Array) -> Array:
        scores = divide(problem.intensities, abs2(matrix).sum(1))
        rows = _largest_rows(problem, scores, jnp.floor(3 * problem.m / 13))
        return divide(rows * sqrt(problem.amplitudes), abs2(columns).sum(1))

    def _first_memory(self, problem: ScaledProblem, x: Array) -> Array:
        return jnp.asarray(self.smoothing, problem.m.dtype)

    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        z, u = problem.operator.apply(state.x), state.memory
        smoothed = divide(z, sqrt(abs2(z) + u**2))
        gradient = 2 * _back_project(problem, z - problem.amplitudes * smoothed)
        x = keep_k(problem, state.x - self.step_size * gradient)
        return x, jnp.where(norm(gradient) < 0.9 * u, u / 2, u)


@pytree
class Thwf(Flow):
    """Thresholded Wirtinger flow, by Cai, Li and Ma, with a third party's constants. It needs no k.

    Args:
        max_iterations: the most steps.
        tolerance: it stops once a step moves x by this share.
        step_size: the gradient step.
        threshold: the factor in the square of its soft threshold.
    """

    step_size: float = option(0.23, positive=True)
    threshold: float = option(0.3)

    name: ClassVar[str] = "thwf"

    def _start_columns(self, problem: ScaledProblem, matrix: Array) -> tuple[Array, Array]:
        marginals = _marginals(problem, matrix)
        margin = 1.5 * jnp.sqrt(jnp.log(problem.m * problem.d) / problem.m)
        count = (marginals > (1 + margin) * _mean_intensity(problem)).sum()
        return top_indices(marginals, min(problem.d, 256)), jnp.maximum(count, 1)

    def _start_weights(self, problem: ScaledProblem, matrix: Array, columns: Array) -> Array:
        return problem.intensities

    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        z = problem.operator.apply(state.x)
        residual = (abs2(z) - problem.intensities) * z
        tau = jnp.sqrt(self.threshold * jnp.log(problem.m * problem.d)) * norm(residual) / problem.m
        eta = self.step_size / _mean_intensity(problem)
        return soft_threshold(state.x - eta * _back_project(problem, residual), eta * tau), None
