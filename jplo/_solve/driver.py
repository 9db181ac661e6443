"""The two routes through the stages: one by one on concrete input, or as one traced function."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jplo._compile.cached_jit import CachedJit, is_concrete
from jplo._foundations.control import standard_numerics
from jplo._foundations.pytree import with_fields
from jplo._foundations.solution import Solution
from jplo._methods.protocol import Method, name_of
from jplo._methods.traits import Traits, traits_of
from jplo._solve.batching.devices import choose_lanes
from jplo._solve.batching.vmap_rule import solve_each
from jplo._solve.derivative import differentiate, refuse_derivative
from jplo._solve.inputs.data import Data, Seed
from jplo._solve.inputs.padding import with_rounded_k, with_rounded_m
from jplo._solve.stages import Searched, answer_of_search, cross_check, fit, judge, search
from jplo._solve.trying import is_worth_trying, try_first


def solve_data(data: Data, method: Method, seed: Seed) -> tuple[Solution, Array | None]:
    """Solve one gathered problem, by the route that its arrays allow.

    For concrete arrays, the fields of the `Consensus` come with the solution.
    """
    data = with_rounded_k(data, method)
    if is_concrete((data, method, seed)):
        return _solve_in_stages(with_rounded_m(data, method), method, seed)
    return solve_traced(data, method, seed, choose_lanes(None, jax.default_backend())), None


def search_alone(data: Data, method: Method, seed: Seed) -> Array:
    """The method's x, with no final fit and no status, for a caller that has a test of its own."""
    return answer_of_search(with_rounded_k(data, method), method, seed)


def _solve_in_stages(data: Data, method: Method, seed: Seed) -> tuple[Solution, Array]:
    """Python chooses each next stage, so one that is not reached is never compiled."""
    traits, searched = traits_of(method), None
    if is_worth_trying(with_fields(data, weights=np.asarray(data.weights)), method):
        searched = _first_stage(try_first, data, method)
    if searched is None or not np.asarray(searched.suffices):
        searched = _first_stage(search, data, method, seed)
    found, is_final, finished, details, _ = searched
    if not np.asarray(is_final):
        finished = fit.run(found, None if traits.restarts else cross_check.run(found), traits)
    solution, consensus = judge.run(found, finished, traits)
    return with_fields(solution, details=details), consensus


def _first_stage(stage: CachedJit[Searched], data: Data, method: Method, *more: Any) -> Searched:
    program, traits = stage.program(data, method, *more), traits_of(method)
    if not program.compiled.done():
        _compile_later_stages(program.outputs, traits, _expects_misfit(data, traits))
    return program(data, method, *more)


def _expects_misfit(data: Data, traits: Traits) -> bool:
    is_noisy = data.is_poisson or bool(np.any(np.asarray(data.noise)))
    return is_noisy or data.robust or data.background or not traits.refines


def _compile_later_stages(shapes: Searched, traits: Traits, needs_fit: bool) -> None:
    """They are traced while XLA compiles the search, which saves a core's worth of waiting."""
    if needs_fit:
        second = None if traits.restarts else cross_check.program(shapes.found).outputs
        fit.program(shapes.found, second, traits)
    judge.program(shapes.found, shapes.as_finished, traits)


@functools.partial(jax.jit, static_argnames="lanes")
@standard_numerics
def solve_traced(data: Data, method: Method, seed: Seed, lanes: int) -> Solution:
    """All stages as one pure function, with its derivative. `lanes` applies under `vmap`."""
    refines = traits_of(method).refines
    if not refines:
        data, method = refuse_derivative(
            (data, method),
            f"The answer of the method {name_of(method)!r} is not a stationary point on its "
            'support, so it has no derivative here. Use a refined method, such as "auto".',
        )
    solution, fitted = solve_each(data, method, seed, lanes)
    return differentiate(data, fitted, solution) if refines else solution
