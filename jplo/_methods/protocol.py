"""The one protocol that every method follows, and the one driver that runs it."""

from numbers import Integral
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jplo._foundations.control import while_loop
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import exportable

MAX_STEPS = 1_000_000
"""A method that never reports `done` is stopped here."""


@exportable
class Estimate(NamedTuple):
    """An answer without a verdict: x, the method's iterations, and any details of its own.

    From `jplo.estimate`, x is in the caller's units. A method's `result` gives it in those of its
    `Problem`.
    """

    x: Array
    iterations: ArrayLike
    details: Any = None


class Method(Protocol):
    """An immutable pytree of options, such as a NamedTuple, with four pure functions.

    Their `problem` is a `jplo.Problem`. Arrays and numbers among the options are traced. Any
    other leaf, such as a function, is part of the compiled program.

    Four attributes are optional:

    - `name` labels its results. The default is the class's name.
    - `refine`, if true, lets `solve` finish with a fit of the nonzeros, which also gives
      derivatives. The default is false: x is returned as the method left it.
    - `scaling` is "balanced" (the default: rows and columns evened out), "units" (one factor
      for A and one for b) or "none".
    - `revision` is a positive integer that each trial of a sweep records; anything else counts
      as 1. Raise it when you change what the method computes, and a stored run takes the new
      trials beside the old.
    """

    def init(self, problem: ScaledProblem, key: Array) -> Any:
        """The state before the first step."""

    def step(self, problem: ScaledProblem, state: Any) -> Any:
        """The next state, with the same shapes and dtypes."""

    def done(self, problem: ScaledProblem, state: Any) -> Array:
        """Whether to stop, as a boolean scalar."""

    def result(self, problem: ScaledProblem, state: Any) -> Estimate:
        """The answer that a state holds."""


def name_of(method: Method) -> str:
    """The label of the method's results."""
    return str(getattr(method, "name", type(method).__name__))


def revision_of(method: Method) -> int:
    """The method's `revision`, or 1. A caller's class may use that name for something else."""
    revision: Any = getattr(method, "revision", None)
    return int(revision) if isinstance(revision, Integral) and 1 <= int(revision) < 2**31 else 1


def is_finished(method: Method, problem: ScaledProblem, state: Any, steps: Array) -> Array:
    """The method's own stop, or the cap, or data that hold nothing to find."""
    return method.done(problem, state) | (steps >= MAX_STEPS) | ~(problem.intensities > 0).any()


def run(method: Method, problem: ScaledProblem, key: Array) -> Any:
    """The state once `method` is done, from one `lax.while_loop`."""
    state, _ = while_loop(
        lambda carry: ~is_finished(method, problem, *carry),
        lambda carry: (method.step(problem, carry[0]), carry[1] + 1),
        (method.init(problem, key), jnp.int32(0)),
    )
    return state


def result_of(method: Method, problem: ScaledProblem, state: Any) -> Estimate:
    """The method's result, checked."""
    estimate = method.result(problem, state)
    if not isinstance(estimate, Estimate) or jnp.shape(estimate.x) != (problem.d,):
        raise TypeError(
            f"{name_of(method)}.result must return jplo.Estimate(x, iterations), "
            f"with x of shape ({problem.d},)."
        )
    return estimate
