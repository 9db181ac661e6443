"""The one protocol that every method follows, and the one driver that runs it."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jplo._foundations.control import while_loop
from jplo._foundations.problem import Problem

MAX_STEPS = 1_000_000
"""A method that never reports `done` is stopped here."""


class Estimate(NamedTuple):
    """A method's answer: x in the problem's units, a count, and any pytree of details."""

    x: Array
    iterations: ArrayLike
    details: Any = None


class Method(Protocol):
    """An immutable pytree of options, such as a NamedTuple, with four pure functions.

    Three attributes are optional:

    - `name` labels its results. The default is the class's name.
    - `refine`, if true, lets `solve` finish with its own fit on the support, which also gives
      derivatives. The default is false: x is returned as the method left it.
    - `scaling` is "balanced" (the default: rows and columns evened out), "units" (one factor
      for A and one for b) or "none".
    """

    def init(self, problem: Problem, key: Array) -> Any:
        """The state before the first step."""

    def step(self, problem: Problem, state: Any) -> Any:
        """The next state, with the same shapes and dtypes."""

    def done(self, problem: Problem, state: Any) -> Array:
        """Whether to stop, as a boolean scalar."""

    def result(self, problem: Problem, state: Any) -> Estimate:
        """The answer that a state holds."""


def refines(method: Method) -> bool:
    """Whether the method's answer is finished by the likelihood fit."""
    return bool(getattr(method, "refine", False))


def name_of(method: Method) -> str:
    """The label of the method's results."""
    return str(getattr(method, "name", type(method).__name__))


def is_finished(method: Method, problem: Problem, state: Any, steps: Array) -> Array:
    """The method's own stop, or the cap, or data that hold nothing to find."""
    return method.done(problem, state) | (steps >= MAX_STEPS) | ~(problem.intensities > 0).any()


def run(method: Method, problem: Problem, key: Array) -> Estimate:
    """Step `method` until it is done, as one `lax.while_loop`."""
    state, _ = while_loop(
        lambda carry: ~is_finished(method, problem, *carry),
        lambda carry: (method.step(problem, carry[0]), carry[1] + 1),
        (method.init(problem, key), jnp.int32(0)),
    )
    return method.result(problem, state)
