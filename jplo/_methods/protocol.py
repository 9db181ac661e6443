"""The one protocol that every method follows, and the one driver that runs it."""

from numbers import Integral
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jplo._foundations.control import while_loop
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import pytree, static
from jplo._operators.base import Operator
from jplo._operators.fourier import Fourier

MAX_STEPS = 1_000_000
"""A method that never reports `done` is stopped here."""


class Estimate(NamedTuple):
    """A method's answer: x in the problem's units, a count, and any pytree of details."""

    x: Array
    iterations: ArrayLike
    details: Any = None


class Method(Protocol):
    """An immutable pytree of options, such as a NamedTuple, with four pure functions.

    Their `problem` is a `jplo.Problem`.

    Four attributes are optional:

    - `name` labels its results. The default is the class's name.
    - `refine`, if true, lets `solve` finish with its own fit on the support, which also gives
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


class BuiltIn:
    """Marks jplo's own methods, whose answers ignore rows of zeros and a loose `max_k`."""


class Light(BuiltIn):
    """Marks a method whose steps are many small kernels, and no large factorisation."""

    @property
    def has_light_steps(self) -> bool:
        """Whether that holds under its options."""
        return True


class Thorough(Light):
    """Marks one that also restarts from many places. Its details are their `Contest`."""


class FindsDense:
    """Marks one that can find a dense x from few measurements."""


class Projects:
    """Marks one that needs the problem's frame."""


class MayProject:
    """Marks one that needs it unless A is a Gaussian matrix, or small with a very sparse x."""


FEW_ENTRIES = 12
"""Up to this k the factored search leads. It is one of the rounded bounds on k."""
DENSE_FROM = 128
"""From this d on, a method that can find a dense x looks for one when k is unknown."""
_MOST_OVERSAMPLING = 8
"""With more rows for each unknown, as in tomography, descent does well enough."""


@pytree
class Traits:
    """All that the stages around the search need to know of a method."""

    scaling: str = static()
    refines: bool = static()
    """Whether its answer is finished by the likelihood fit."""
    is_thorough: bool = static()
    """Whether it restarts so widely that its inexact answers need no check by another search."""
    takes_padding: bool = static()
    """Whether `solve` may round its m and `max_k` up. A user's method may rely on both."""
    has_light_steps: bool = static()
    """Whether lanes pay on a CPU. In a user's method, batched LAPACK calls could hang there."""
    finds_dense: bool = static()
    """Whether it can recover a dense x from fewer measurements than make every x unique."""
    projects: bool = static()
    may_project: bool = static()
    """Whether it needs a frame always, or for some problems."""

    def needs_frame(self, operator: Operator, given_k: int, is_gaussian: bool) -> bool:
        """`given_k` is the static bound on k, or 0 if k is unknown."""
        is_candidate = not is_gaussian and self.tries_frame(*operator.shape, given_k)
        return self.projects or self.may_project and isinstance(operator, Fourier) or is_candidate

    def may_switch(self, d: int, given_k: int) -> bool:
        """Whether it chooses among several searches as it goes, on a problem of this size."""
        return self.may_project and passes_messages(d, given_k)

    def tries_frame(self, m: int, d: int, given_k: int) -> bool:
        """Whether it probes an A of this shape, of which it knows nothing."""
        # A diagonal A* A needs a real number for each unknown, and a row holds up to two.
        return self.may_switch(d, given_k) and d <= 2 * m <= 2 * _MOST_OVERSAMPLING * d

    def may_be_dense(self, d: int) -> bool:
        """Whether an unknown k may exceed what m makes unique. That would slow small problems."""
        return self.finds_dense and d >= DENSE_FROM


def passes_messages(d: int, given_k: Any) -> Any:
    """Whether message passing joins the factored search. `given_k` is 0 if k is unknown."""
    return (d >= DENSE_FROM) | (given_k > FEW_ENTRIES)


def traits_of(method: Method) -> Traits:
    """The method's optional attributes, with their defaults."""
    scaling = getattr(method, "scaling", "balanced")
    if scaling not in ("balanced", "units", "none"):
        raise ValueError(f'scaling must be "balanced", "units" or "none", not {scaling!r}.')
    refines = bool(getattr(method, "refine", False))
    is_light = isinstance(method, Light) and method.has_light_steps
    marks = (isinstance(method, mark) for mark in (FindsDense, Projects, MayProject))
    return Traits(
        scaling,
        refines,
        isinstance(method, Thorough),
        isinstance(method, BuiltIn),
        is_light,
        *marks,
    )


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
