"""`solve`."""

from typing import Any

import numpy as np
from jax import Array

from jplo._compile.cached_jit import is_tracing
from jplo._compile.jaxlib_version import check_jaxlib
from jplo._foundations.arrays import is_traced
from jplo._foundations.solution import Solution, Status, explain_later
from jplo._methods.protocol import Method, name_of
from jplo._methods.registry import resolve_method
from jplo._methods.traits import traits_of
from jplo._operators.blocked import is_large
from jplo._operators.fourier import Fourier
from jplo._solve.diagnosis.diagnose import Review
from jplo._solve.driver import solve_data
from jplo._solve.inputs.arguments import check_values, gather
from jplo._solve.inputs.data import Data, Seed


def method_for(data: Data, asked: str | Method, effort: float | None) -> Method:
    """The method object, if it can honour the options in `data`."""
    method = resolve_method(asked, effort)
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
    return method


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

    It works under `jit`, `vmap`, `scan`, `shard_map` and `grad`. Read `success` or `message` of
    the result before you use its `x`.

    Args:
        A: an m × d array, list, SciPy sparse matrix or LinearOperator, or an operator.
        b: the m measurements, in any shape. Negative intensities are ordinary data.
            Masked entries are left out.
        k: an upper bound on the nonzeros. None chooses it from the data.
        method: a name, or a method object that carries options. "auto" is this project's own,
            and "lifted-unrefined" is the model of Xia and Xu's paper.
        field: whether x is "real" or "complex"; by default, as A is.
        measured: "intensity", "amplitude" for b = |A x|, or "db" for b = 10·log₁₀|A x|².
        noise: the standard deviation of a measurement, or one for each; "poisson" if b holds
            counts; None if it is unknown.
        weights: one for each measurement, multiplying its squared error. Zero leaves it out,
            whatever b holds there.
        key: a JAX key for the random starts. None is a fixed one, so calls repeat.
        effort: for "auto" and its parts, scales the time spent before giving up.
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
    data = gather(
        *(A, b, k),
        field=field,
        measured=measured,
        noise=noise,
        weights=weights,
        start=start,
        robust=robust,
        background=background,
        nonnegative=nonnegative,
        support=support,
    )
    # The solver's own pass over a large matrix finds a bad value, at no cost.
    checks_later = is_large(data.operator) and not is_tracing()
    check_values(data, in_operator=not checks_later)
    solution, consensus = solve_data(data, method_for(data, method, effort), Seed.of(key))
    if is_traced(solution.status):
        return solution
    status = int(np.asarray(solution.status))
    if status == Status.NON_FINITE and checks_later:
        check_values(data)
    has_findings = (
        status == Status.NOISE_LEVEL and consensus is not None and np.asarray(consensus).any()
    )
    if status == Status.POOR_FIT or has_findings or isinstance(A, Fourier):
        explain_later(solution, Review.of(data, b, method, solution, consensus))
    return solution
