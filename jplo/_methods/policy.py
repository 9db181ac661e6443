"""What the solver asks of a method beyond its four functions."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from jax import Array

from jplo._foundations.data import Data
from jplo._foundations.problem import ScaledProblem
from jplo._methods.partly_static import as_given
from jplo._methods.protocol import Method


class Policy(NamedTuple):
    """The attribute `policy` of a built-in method. Its functions may read only shapes of `Data`."""

    takes_padding: bool = True
    """Whether `solve` may round m and `max_k` up. A user's method may rely on both."""
    restarts: bool = False
    """Whether it starts from so many places that an inexact answer needs no second search.

    Its details are then their `Contest`.
    """
    dense_from: float = math.inf
    """From this d on, an unknown k may exceed what m makes unique."""
    first_search: Callable[[Data], Any] = lambda data: None
    """A cheap method to run before it, if any. Its `max_k` bounds the nonzeros that it seeks."""
    view: Callable[[ScaledProblem, Any], ScaledProblem] | None = None
    """Gives the problem with whatever else the method needs of the caller's `Data`, if anything."""
    choices: Callable[[Data], Hashable] = lambda data: None
    """Whatever it decides by A's height. Padding must not change it."""
    objective: Callable[[Any, ScaledProblem, Any], Array | None] = lambda *_: None
    """From the method, a problem and a state to the lifted model's objective, in caller's units."""
    following: Callable[[Any, ScaledProblem, Any], tuple[Array, Any]] | None = None
    """From an unrefined method, a problem and its answer's details to x and those details again.

    Their derivative is the answer's. Without it, an unrefined answer has none.
    """


_OF_A_USER = Policy(takes_padding=False)


def policy_of(method: Method) -> Policy:
    """The method's own, or the one that suits any. A user's class may use that name otherwise."""
    policy = getattr(type(as_given(method)), "policy", None)
    return policy if isinstance(policy, Policy) else _OF_A_USER


def refines(method: Method) -> bool:
    """Whether the final fit finishes the method's answer: its `refine`, false by default."""
    return bool(getattr(method, "refine", False))


def scaling_of(method: Method) -> str:
    """The method's `scaling` attribute, "balanced" by default."""
    scaling = getattr(method, "scaling", "balanced")
    if scaling not in ("balanced", "units", "none"):
        raise ValueError(f'scaling must be "balanced", "units" or "none", not {scaling!r}.')
    return scaling
