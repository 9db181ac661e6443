"""`solve`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.control import standard_numerics
from jplo._foundations.pytree import cast_floats
from jplo._foundations.solution import Solution
from jplo._methods.protocol import Method, name_of, refines, run
from jplo._methods.registry import resolve_method
from jplo._solve.data import Data
from jplo._solve.inputs import as_key, check_values, gather
from jplo._solve.pipeline import conclude, prepare
from jplo._solve.sensitivity import refuse_derivative


def in_precision_of(data: Data, method: Method) -> Method:
    """The method with its options in the data's precision, so that they promote nothing."""
    real = jnp.finfo(jnp.result_type(data.operator.dtype, data.measurements)).dtype
    return lax.stop_gradient(cast_floats(method, real))


@jax.jit
@standard_numerics
def _solve(data: Data, method: Method, key: Array | None) -> Solution:
    if not refines(method):
        data, method = refuse_derivative(
            (data, method),
            f"The answer of the method {name_of(method)!r} is not a stationary point on its "
            'support, so it has no derivative here. Use "auto", "factored" or "lifted".',
        )
    method = in_precision_of(data, method)
    prepared = prepare(data, method)
    estimate = run(method, prepared.problem, jax.random.key(0) if key is None else key)
    return conclude(prepared, method, estimate)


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
) -> Solution:
    """Recover a sparse x from b = |A x|², up to a global phase.

    It works under `jit`, `vmap`, `scan`, `shard_map` and `grad`.

    Args:
        A: an m × d array, list or SciPy sparse matrix, or an operator.
        b: the m measurements, in any shape. Negative intensities are ordinary data.
        k: an upper bound on the nonzeros. None chooses it from the data.
        method: a name, or a method object that carries options.
        field: whether x is "real" or "complex"; by default, as A is.
        measured: "intensity", or "amplitude" for b = |A x|.
        noise: the standard deviation of a measurement, or one for each; "poisson" if b holds
            counts; None if it is unknown.
        weights: one for each measurement, multiplying its squared error. Zero leaves it out,
            whatever b holds there.
        key: a JAX key for the random starts. None is a fixed one, so calls repeat.
        effort: for "auto" and "factored", scales the time spent before giving up.
        start: a guess of x, tried first.
        robust: ignore outliers, in up to about a fifth of the measurements.
        background: also fit a constant c, for b = |A x|² + c.

    Returns:
        A `Solution`.

    Raises:
        ValueError, TypeError: for a wrong shape or option, or a bad value that is concrete.
            Under a trace a bad value gives the status NON_FINITE instead.
    """
    chosen = resolve_method(method, effort)
    data = gather(
        A,
        b,
        k,
        field=field,
        measured=measured,
        noise=noise,
        weights=weights,
        start=start,
        robust=robust,
        background=background,
    )
    check_values(data)
    return _solve(data, chosen, None if key is None else as_key(key))
