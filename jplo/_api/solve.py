"""`estimate` and `solve`."""

from typing import Any, TypeVar

import numpy as np
from jax import Array

from jplo._api.request import Measurement, check_one_mode, request
from jplo._compile.cached_jit import is_tracing
from jplo._diagnosis.diagnose import Review
from jplo._foundations.arrays import is_traced
from jplo._foundations.data import Data
from jplo._foundations.metrics import Field
from jplo._foundations.solution import Solution, Status, explain_later
from jplo._methods.protocol import Estimate, Method
from jplo._operators.blocked import is_large
from jplo._operators.fourier import Fourier
from jplo._solve import driver
from jplo._solve.inputs.arguments import check_values
from jplo._solve.inputs.reference import without_reference
from jplo._solve.inputs.seed import Seed
from jplo._solve.routes import Driver, run_driver

T = TypeVar("T", Estimate, Solution)


def estimate(
    A: Any,
    b: Any,
    k: Any = None,
    method: str | Method = "auto",
    field: Field | None = None,
    measured: Measurement = "intensity",
    noise: Any = None,
    weights: Any = None,
    key: Array | None = None,
    *,
    effort: float | Array | None = None,
    start: Any = None,
    robust: bool = False,
    background: bool = False,
    nonnegative: bool = False,
    support: Any = None,
    max_k: int | None = None,
    reference: Any = None,
) -> Estimate:
    """The x of `solve`, for the same arguments, with no verdict on it.

    It is the one to use inside a JAX program, since it compiles in a fraction of the time. Its
    derivative is that of the final fit on the nonzeros found, however poor that fit is. It is
    always finite, and zero only where the input is not finite or the fit is singular.
    With "lifted-unrefined" it is that of the model's stationary point, and NaN if none was reached.

    Returns:
        An `Estimate`, whose x is in the caller's units.

    Raises:
        ValueError, TypeError: for a wrong shape or option, or a bad value that is concrete.
            Under a trace a bad value gives x = 0 instead.

    Example:
        >>> import jax, jplo
        >>> A, b, x, _, _ = jplo.draw_trial(jax.random.key(0), d=20, m=60, k=3)
        >>> jax.grad(lambda b: jplo.estimate(A, b, k=3).x.max())(b).shape
        (60,)
    """
    return _checked(driver.estimate, *request(**locals()))[0]


def solve(
    A: Any,
    b: Any,
    k: Any = None,
    method: str | Method = "auto",
    field: Field | None = None,
    measured: Measurement = "intensity",
    noise: Any = None,
    weights: Any = None,
    key: Array | None = None,
    *,
    effort: float | Array | None = None,
    start: Any = None,
    robust: bool = False,
    background: bool = False,
    nonnegative: bool = False,
    support: Any = None,
    max_k: int | None = None,
    reference: Any = None,
) -> Solution:
    """Recover a sparse x from b = |A x|², up to a global phase.

    It is `estimate`, followed by a verdict: read `success` or `message` of the result before you
    use its `x`. It works under `jit`, `vmap`, `scan`, `shard_map` and `grad`. Without `success`,
    its derivative is zero.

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
        max_k: a static bound on a traced k, without which the program makes room for any.
        reference: a known wave r, one for each measurement, for b = |A x + r|². x then has no
            free phase.

    Returns:
        A `Solution`.

    Raises:
        ValueError, TypeError: for a wrong shape or option, or a bad value that is concrete.
            Under a trace a bad value gives the status NON_FINITE instead.

    Example:
        >>> import jax, jplo
        >>> A, b, x, _, _ = jplo.draw_trial(jax.random.key(0), d=20, m=60, k=3)
        >>> solution = jplo.solve(A, b, k=3)
        >>> print(solution.success, jplo.relative_error(solution.x, x) < 1e-3)
        True True
    """
    data, chosen, seed = request(**locals())
    check_one_mode(chosen)
    solution, found = _checked(driver.solve, data, chosen, seed)
    if is_traced(solution.status):
        return solution
    if isinstance(A, Fourier) or np.asarray(solution.status) != Status.EXACT:
        explain_later(solution, Review.of(data, b, method, solution, found))
    return solution


def _checked(
    run: Driver[T], data: Data, method: Method, seed: Seed
) -> tuple[T, driver.Found | None]:
    """Run the stages, and raise on any bad value that is concrete."""
    # The solver's own pass over a large matrix finds a bad value at no cost, and then x is zero.
    checks_later = is_large(data.operator) and not is_tracing()
    check_values(data, in_operator=not checks_later)
    result, found = run_driver(run, data, method, seed)
    if checks_later and not is_traced(result.x) and not np.asarray(result.x).any():
        check_values(data)
    return without_reference(result, data), found
