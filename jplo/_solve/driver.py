"""The row of stages: check, rescale, search, fit, judge, differentiate."""

import jax
from jax import lax

from jplo._foundations.control import standard_numerics
from jplo._foundations.pytree import with_fields
from jplo._foundations.solution import Solution
from jplo._methods.protocol import Method, Traits, name_of
from jplo._solve.compiling.rows import Inline, Run
from jplo._solve.data import Data, Seed
from jplo._solve.derivative import differentiate, refuse_derivative
from jplo._solve.stages import Finished, Found, Searched, attempt, cross_check, fit, judge, search


def _finish(run: Run, found: Found, traits: Traits) -> Finished:
    rival = None if traits.is_thorough else run(cross_check, found)
    return run(fit, found, rival, traits)


def conclude(run: Run, searched: Searched, traits: Traits) -> tuple[Solution, Finished]:
    """The stages after the search. An exact answer needs no last fit."""
    found, is_final, as_finished, details = searched
    finished = run.unless(is_final, as_finished, lambda run: _finish(run, found, traits))
    return with_fields(run(judge, found, finished, traits), details=details), finished


def solve_in_turn(run: Run, data: Data, method: Method, traits: Traits, seed: Seed) -> Solution:
    """Concrete input, one stage after another."""
    return conclude(run, run(search, data, method, traits, seed), traits)[0]


def solve_hopefully(run: Run, data: Data, method: Method, traits: Traits, seed: Seed) -> Solution:
    """The same for a small problem that may well be exact, which then takes one call."""
    found, is_final, solution = run(attempt, data, method, traits, seed)

    def thoroughly(run: Run) -> Solution:
        judged = run(judge, found, _finish(run, found, traits), traits)
        return with_fields(judged, details=solution.details)

    return run.unless(is_final, solution, thoroughly)


@jax.jit
@standard_numerics
def solve_as_one(data: Data, method: Method, traits: Traits, seed: Seed) -> Solution:
    """The same row as one pure function, with the derivative."""
    if not traits.refines:
        data, method = refuse_derivative(
            (data, method),
            f"The answer of the method {name_of(method)!r} is not a stationary point on its "
            'support, so it has no derivative here. Use a refined method, such as "auto".',
        )
    searched = search(*lax.stop_gradient((data, method)), traits, seed)
    solution, finished = conclude(Inline(), searched, traits)
    return differentiate(data, finished.fitted, solution) if traits.refines else solution
