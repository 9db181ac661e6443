"""What the solver asks of a method beyond the protocol.

Each question has a general answer here. A method that knows better registers its own, in its file.
"""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

from jax import Array

from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import pytree, static
from jplo._methods.partly_static import as_given
from jplo._methods.protocol import Method
from jplo._operators.base import Operator


@pytree
class Traits:
    """All that the later stages know of a method, so that methods share their programs."""

    refines: bool = static()
    """Whether its answer is finished by the final fit."""
    restarts: bool = static()
    """Whether it starts from so many places that its inexact answers need no second search."""


class Shapes(NamedTuple):
    """What is known of a problem before its numbers are."""

    operator: Operator
    """Only its kind and its shape may be read."""
    max_k: int
    seeks_k: bool
    is_complex: bool
    is_random: bool
    """That A is a sweep's Gaussian matrix or random masks, and so unlike a Fourier transform."""


class FirstTry(NamedTuple):
    """Where a first try is worth making."""

    max_k: int
    """The most nonzeros that it seeks."""
    least_ampleness: float
    """Of m, for a given k."""


def traits_of(method: Method) -> Traits:
    """The method's `refine` attribute, false by default, and whether it restarts."""
    return Traits(bool(getattr(method, "refine", False)), restarts(method))


def scaling_of(method: Method) -> str:
    """The method's `scaling` attribute, "balanced" by default."""
    scaling = getattr(method, "scaling", "balanced")
    if scaling not in ("balanced", "units", "none"):
        raise ValueError(f'scaling must be "balanced", "units" or "none", not {scaling!r}.')
    return scaling


def takes_padding(method: Method) -> bool:
    """Whether `solve` may round m and `max_k` up. A user's method may rely on both."""
    return any(kind.__module__.startswith("jplo.") for kind in type(as_given(method)).__mro__)


@functools.singledispatch
def restarts(method: Method) -> bool:
    """Whether the method starts from many places. Its details are then their `Contest`."""
    return False


@functools.singledispatch
def seeks_dense(method: Method, d: int) -> bool:
    """Whether an unknown k may exceed what m makes unique, for a signal of this length."""
    return False


@functools.singledispatch
def needs_frame(method: Method, shapes: Shapes) -> bool:
    """Whether the method's problem must hold a `Frame`, on which it can project."""
    return False


@functools.singledispatch
def first_try_of(method: Method, shapes: Shapes) -> FirstTry | None:
    """The limits of a cheap try that comes before the method's steps, if it wants one."""
    return None


@functools.singledispatch
def objective_of(method: Method, problem: ScaledProblem, state: Any) -> Array | None:
    """For a lifted method, the model's objective at the state's X, in the caller's units."""
    return None


@functools.singledispatch
def choices_of(method: Method, shapes: Shapes) -> Hashable:
    """Whatever the method decides by A's height. Padding must not change it."""
    return None
