"""`history`."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jplo._api.request import Measurement, request
from jplo._compile.cached_jit import CachedJit, is_concrete, is_tracing
from jplo._foundations.arrays import is_traced
from jplo._foundations.batching import without_derivative
from jplo._foundations.data import Data
from jplo._foundations.metrics import Field
from jplo._foundations.pytree import Static, with_fields
from jplo._methods.protocol import Method
from jplo._solve.derivative import refuse_derivative
from jplo._solve.history.record import History
from jplo._solve.history.recorder import record
from jplo._solve.inputs.arguments import check_values
from jplo._solve.inputs.convert import whole_number
from jplo._solve.inputs.padding import with_rounded_m
from jplo._solve.inputs.reference import without_reference
from jplo._solve.inputs.seed import Seed

_USUAL_ROWS = 1024
_MOST_ENTRIES = 2**24
"""Of all rows' x, unless the caller asks for more."""
_MOST_TIMINGS, _TIMED_SECONDS = 9, 0.2

_record = CachedJit(record)


def history(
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
    rows: int | None = None,
    effort: float | Array | None = None,
    start: Any = None,
    robust: bool = False,
    background: bool = False,
    nonnegative: bool = False,
    support: Any = None,
    max_k: int | None = None,
    reference: Any = None,
) -> History:
    """x after each step of a method, on the way to the answer that `solve` gives.

    It works under `jit` and `vmap`, and has no derivative. For a method that restarts, such as
    "auto", a row holds the best x so far. The last row includes any final fit of the nonzeros.

    Args:
        rows: how many rows to return. If the method takes fewer steps, its answer repeats. If it
            takes more, the rows are of every second step, or every fourth, and so on.
            By default there is one for each step, up to 2²⁴ entries of x in all; under `jit` or
            `vmap`, where the steps cannot be counted first, there are 1,024.

    The other arguments are those of `solve`.

    Example:
        >>> import jax, jplo
        >>> A, b, x, _, _ = jplo.draw_trial(jax.random.key(0), d=20, m=60, k=3)
        >>> print(jplo.history(A, b, 3, "sparta").residual[-1] < 1e-3)
        True
    """
    data, chosen, seed = request(**{n: v for n, v in locals().items() if n != "rows"})
    check_values(data)
    most = max(_MOST_ENTRIES // data.operator.shape[1], 2)
    count = min(_USUAL_ROWS, most) if rows is None else whole_number(rows, "rows")
    if is_tracing() or is_traced((data, chosen, seed)):
        given = refuse_derivative((data, chosen, seed), "A history has no derivative.")
        return without_reference(without_derivative(record, 1, *given, Static(count))[0], data)

    given = with_rounded_m(data, chosen) if is_concrete(data) else data, chosen, seed
    found, taken = _record(*given, Static(count), False)
    if rows is None:
        steps = max(int(taken), 1)
        if count < min(steps, most):
            # A power of two, so that runs of similar length share a program.
            found, _ = _record(*given, Static(min(1 << (steps - 1).bit_length(), most)), False)
        found = jax.device_put(jax.tree.map(functools.partial(_used, steps=steps), found))
    found = without_reference(found, data)
    clock = functools.partial(_clock, *given, jax.config.read("jax_enable_x64"))
    return with_fields(found, _clock=clock) if is_concrete(given) else found


def _used(rows: Array, steps: int) -> np.ndarray:
    """Without the repeats of the last."""
    stride = 1 << ((steps - 1) // len(rows)).bit_length()
    return np.asarray(rows)[: -(-steps // stride)]


def _clock(data: Data, method: Method, seed: Seed, is_double: bool) -> tuple[float, float]:
    """The least seconds until the start, and until the answer."""

    def least(only_starts: bool) -> float:
        times: list[Any] = []
        while len(times) < _MOST_TIMINGS and sum(times) < _TIMED_SECONDS:
            times.append(_record.timed(*given, Static(1), only_starts)[1])
        return min(times)

    if is_tracing():
        raise TypeError("A history's seconds are measured on a clock. Read them outside jit.")
    with jax.enable_x64(is_double):
        given = jax.device_put((data, method, seed))
        return least(True), least(False)
