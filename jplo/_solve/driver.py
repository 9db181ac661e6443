"""The row of stages: check, rescale, search, fit, judge, differentiate."""

import dataclasses
from typing import Any

import jax
from jax import lax

from jplo._foundations.control import standard_numerics
from jplo._foundations.solution import Solution
from jplo._methods.protocol import Method, Traits, name_of
from jplo._solve.compiling.rows import Inline, Run
from jplo._solve.data import Data, Seed
from jplo._solve.derivative import differentiate, refuse_derivative
from jplo._solve.stages import Finished, Found, Prepared, cross_check, fit, judge, prepare, search


def solve_in_stages(
    run: Run, data: Data, method: Method, traits: Traits, seed: Seed
) -> tuple[Solution, Finished]:
    """One problem, with no derivative."""
    prepared = run(prepare, data, traits)
    found, details = run(search, prepared.balanced, prepared.own, method, seed)
    return conclude(run, prepared, traits, found, details)


def conclude(
    run: Run, prepared: Prepared, traits: Traits, found: Found, details: Any
) -> tuple[Solution, Finished]:
    """The stages after the search, which `solve_batch` shares."""
    checked, balanced, _ = prepared

    def finish() -> Finished:
        rival = None if traits.is_thorough else run(cross_check, balanced.problem, found.x)
        start, rival = (found.x, rival) if traits.refines else (rival, None)
        return run(fit, checked.data, balanced, start, rival)

    is_likely = checked.data.expects_misfit or not traits.refines
    finished = run.unless(found.is_final, found.as_finished, finish, is_likely=is_likely)
    own_x = None if traits.refines else found.x
    solution = run(judge, checked, balanced, finished, found.iterations, own_x)
    return dataclasses.replace(solution, details=details), finished


@jax.jit
@standard_numerics
def solve_as_one(data: Data, method: Method, traits: Traits, seed: Seed) -> Solution:
    """The same row as one pure function, with the derivative."""
    if not traits.refines:
        data, method = refuse_derivative(
            (data, method),
            f"The answer of the method {name_of(method)!r} is not a stationary point on its "
            'support, so it has no derivative here. Use "auto", "factored" or "lifted".',
        )
    solution, finished = solve_in_stages(Inline(), *lax.stop_gradient((data, method)), traits, seed)
    return differentiate(data, finished.fitted, solution) if traits.refines else solution
