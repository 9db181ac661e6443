"""`solve`."""

import functools
from typing import Any

import numpy as np
from jax import Array
from jax.core import Tracer

from jplo._foundations.solution import Solution, Status, explain_later
from jplo._methods.protocol import Method, Traits, name_of, traits_of
from jplo._methods.registry import resolve_method
from jplo._operators.fourier import Fourier
from jplo._solve.calls import Call, keep, kind_of_call, repeat
from jplo._solve.compiling.jaxlib_version import check_jaxlib
from jplo._solve.compiling.rows import runs_in_stages
from jplo._solve.data import Data, Seed
from jplo._solve.diagnosis import Case
from jplo._solve.driver import solve_as_one
from jplo._solve.gather import check_values, gather
from jplo._solve.inputs import as_key, as_real
from jplo._solve.padding import with_rounded_k

_POOR_FIT = int(Status.POOR_FIT)


def traits_for(method: Method, data: Data) -> Traits:
    """The method's traits, if it can honour the options in `data`."""
    traits = traits_of(method)
    if (data.robust or data.background) and not traits.refines:
        raise ValueError(
            f"The method {name_of(method)!r} has no robust loss and fits no background. "
            'Use a refined method, such as "auto".'
        )
    if data.nonnegative and not traits.refines:
        raise ValueError(
            f'The method {name_of(method)!r} cannot keep x non-negative. Use "auto", or leave '
            "out nonnegative."
        )
    return traits


def solve(
    A: Any,
    b: Any,
    k: Any = None,
    method: str | Method = "auto",
    field: str | None = None,
    measured: str = "intensity",
    noise: Any = None,
    weights: Any = None,
    key: Array | None = None,
    *,
    effort: float | None = None,
    start: Any = None,
    robust: bool = False,
    background: bool = False,
    nonnegative: bool = False,
    support: Any = None,
) -> Solution:
    """Recover a sparse x from b = |A x|², up to a global phase.

    It works under `jit`, `vmap`, `scan`, `shard_map` and `grad`.

    Args:
        A: an m × d array, list, SciPy sparse matrix or LinearOperator, or an operator.
        b: the m measurements, in any shape. Negative intensities are ordinary data.
            Masked entries are left out.
        k: an upper bound on the nonzeros. None chooses it from the data.
        method: a name, or a method object that carries options.
        field: whether x is "real" or "complex"; by default, as A is.
        measured: "intensity", "amplitude" for b = |A x|, or "db" for b = 10·log₁₀|A x|².
        noise: the standard deviation of a measurement, or one for each; "poisson" if b holds
            counts; None if it is unknown.
        weights: one for each measurement, multiplying its squared error. Zero leaves it out,
            whatever b holds there.
        key: a JAX key for the random starts. None is a fixed one, so calls repeat.
        effort: for the methods that restart, scales the time spent before giving up.
        start: a guess of x, tried first.
        robust: ignore outliers, in up to about a fifth of the measurements.
        background: also fit a constant c, for b = |A x|² + c.
        nonnegative: x is real, and at least zero.
        support: booleans in the shape of x, which is zero outside them.

    Returns:
        A `Solution`.

    Raises:
        ValueError, TypeError: for a wrong shape or option, or a bad value that is concrete.
            Under a trace a bad value gives the status NON_FINITE instead.
    """
    check_jaxlib()
    described = {
        "field": field,
        "measured": measured,
        "noise": noise,
        "weights": weights,
        "start": start,
        "robust": robust,
        "background": background,
        "nonnegative": nonnegative,
        "support": support,
    }
    kind = kind_of_call(A, b, (k, method, key, effort, *described.values()))
    if (solution := repeat(kind, A, b)) is None:
        chosen, data = resolve_method(method, effort), gather(A, b, k, **described)
        check_values(data)
        traits, seed = traits_for(chosen, data), Seed.of(None if key is None else as_key(key))
        data = with_rounded_k(data, traits) if traits.takes_padding else data
        if runs_in_stages((data, chosen, seed)):
            call = Call.of(data, chosen, traits, seed)
            if kind is not None:
                keep(kind, call, A, b)
            solution = call.run(call.data)
        else:
            solution = solve_as_one(data, chosen, traits, seed)
    if isinstance(solution.status, Tracer):
        return solution
    if np.asarray(solution.status) == _POOR_FIT:
        explain_later(solution, case_of(A, b, k, method, described, solution).message)
    elif isinstance(A, Fourier):
        explain_later(solution, functools.partial(message_for, A, Status(int(solution.status))))
    return solution


def message_for(A: Any, status: Status) -> str:
    """The status's message, and what a success means for this A."""
    if isinstance(A, Fourier) and status <= Status.NOISE_LEVEL:
        return f"{status.message} Fourier data fix x only up to a shift and a reflection."
    return status.message


def case_of(
    A: Any, b: Any, k: Any, method: str | Method, described: dict[str, Any], poor: Solution
) -> Case:
    """The record from which a poor fit is diagnosed. `described` holds the keywords of `gather`."""
    is_default = isinstance(method, str) and method == "auto"
    return Case.of(gather(A, b, k, **described), as_real(b, "b").shape, is_default, poor)
