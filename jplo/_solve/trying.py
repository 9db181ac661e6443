"""The first try as a stage, and the way round the search where it suffices."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp

from jplo._compile.cached_jit import CachedJit
from jplo._fitting.evidence import greedy_count
from jplo._foundations.control import cond, unless
from jplo._foundations.pytree import with_fields
from jplo._foundations.solution import Solution
from jplo._methods.first_try import Tried, first_try
from jplo._methods.protocol import Estimate, Method
from jplo._methods.traits import first_try_of
from jplo._solve.fit.final_fit import Fitted
from jplo._solve.inputs.data import Data, Seed
from jplo._solve.stages import (
    Prepared,
    Searched,
    balance,
    conclude,
    end_of_search,
    for_method,
    run_method,
)

T = TypeVar("T")


def is_worth_trying(given: Data, method: Method) -> Any:
    """Whether a first try is made. It is a plain False if that does not depend on any number."""
    limits = first_try_of(method, given.shapes)
    if limits is None or given.robust or given.background:
        return False
    needed = greedy_count(given.k, given.operator.shape[1], given.is_complex)
    return ~given.k_is_given | ((given.weights > 0).sum() >= limits.least_ampleness * needed)


def as_tried(prepared: Prepared, given: Data, method: Method) -> Prepared:
    """Under the first try's bound on k, which the later stages keep if it succeeds."""
    limits, problem = first_try_of(method, given.shapes), prepared.balanced.problem
    assert limits is not None
    problem = with_fields(problem, k=jnp.minimum(problem.k, limits.max_k), max_k=limits.max_k)
    return Prepared(prepared.checked, prepared.balanced._replace(problem=problem), None)


@CachedJit
def try_first(given: Data, method: Method) -> Searched:
    """Check, rescale and make the first try."""
    prepared = as_tried(balance(given), given, method)
    estimate, suffices = first_try(prepared.problem, prepared.balanced.brightness)
    return end_of_search(prepared, estimate, is_sparse=True)._replace(suffices=suffices)


def tried_if_worth_it(
    prepared: Prepared, given: Data, method: Method, is_skipped: Any = False
) -> Tried | None:
    """The first try, under a trace."""
    if (is_worth_it := is_worth_trying(given, method)) is False:
        return None
    problem, brightness = as_tried(prepared, given, method).problem, prepared.balanced.brightness
    is_skipped |= ~is_worth_it
    return unless(is_skipped, Tried.never(problem), lambda: first_try(problem, brightness))


def finish_either(
    prepared: Prepared,
    method: Method,
    tried: Tried | None,
    searched: Callable[[], Estimate],
    finish: Callable[[Prepared, Estimate], T],
) -> T:
    """What `finish` makes of a first try that suffices, or else of the search."""
    if tried is None:
        return finish(prepared, searched())
    narrow = as_tried(prepared, prepared.checked.data, method)
    if narrow.problem.max_k == prepared.balanced.problem.max_k:
        return finish(narrow, cond(tried.suffices, lambda: tried.estimate, searched))
    return cond(
        tried.suffices, lambda: finish(narrow, tried.estimate), lambda: finish(prepared, searched())
    )


def all_stages(given: Data, method: Method, seed: Seed) -> tuple[Solution, Fitted]:
    """The whole solver, under a trace. What only the search needs is made in its branch."""
    prepared = balance(given)
    if (tried := tried_if_worth_it(prepared, given, method)) is None:
        prepared = for_method(prepared, given, method)
        return conclude(prepared, run_method(prepared, method, seed), method)

    def searched() -> Estimate:
        return run_method(for_method(prepared, given, method), method, seed)

    finish = functools.partial(conclude, method=method)
    return finish_either(prepared, method, tried, searched, finish)
