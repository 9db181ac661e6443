"""`solve_batch`: `vmap` of `solve`, over all devices, and with jplo's cache of programs."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jplo._api.request import Measurement, check_one_mode, request
from jplo._compile.cached_jit import CachedJit, is_concrete
from jplo._foundations.data import Data
from jplo._foundations.metrics import Field
from jplo._foundations.pytree import Static, with_fields
from jplo._foundations.solution import Solution
from jplo._methods.protocol import Method
from jplo._operators.base import Dense
from jplo._solve import driver
from jplo._solve.devices import choose_devices, choose_lanes, collect, deal_out, free_to_move
from jplo._solve.inputs.padding import with_rounded_m
from jplo._solve.inputs.reference import without_reference
from jplo._solve.inputs.seed import Seed
from jplo._solve.routes import run_traced


def _batched_fields(data: Data) -> dict[str, Any]:
    """Those that differ between the problems."""
    fields = {name: getattr(data, name) for name in ("measurements", "weights", "noise", "start")}
    own = {name: field for name, field in fields.items() if np.ndim(field) == 2}
    if isinstance(data.operator, Dense) and data.operator.matrix.ndim == 3:
        own["operator"] = data.operator
    return own | ({"k": data.k} if data.k.ndim else {})


@CachedJit
def _solve_batch(data: Data, method: Method, seed: Seed, spread: Static) -> Solution:
    lanes, devices = spread.value

    def solve_one(shared: tuple[Data, Method, Seed], own: dict[str, Any]) -> Solution:
        return run_traced(driver.solve, with_fields(shared[0], **own), *shared[1:], lanes)

    def work(shared: tuple[Data, Method, Seed], dealt: tuple[dict[str, Any], Array]) -> Solution:
        return jax.vmap(solve_one, (None, 0))(shared, dealt[0])

    own = _batched_fields(data)
    shared = with_fields(data, **dict.fromkeys(own)), method, seed
    return deal_out(work, shared, own, devices)


def solve_batch(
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
    lanes: int | None = None,
    devices: int | Sequence[Any] | None = None,
) -> Solution:
    """`solve` for n problems: `jax.vmap(solve)`, spread over devices and kept in the cache.

    A bad value gives that problem the status NON_FINITE, and raises nothing.
    Arguments not listed here are as in `solve`, and shared.

    Args:
        A: one matrix or operator for all, or matrices of shape (n, m, d).
        b: shape (n, m).
        k: one bound for all, or n of them.
        noise: as in `solve`; or shape (n, 1) or (n, m), to differ between problems.
        weights: shape (m,) or (n, m).
        start: shape (d,) or (n, d).
        lanes: how many problems each device works on at once. By default 1 on a CPU.
        devices: how many devices to use, or which. By default all local ones.

    Returns:
        A `Solution` whose arrays have a leading axis of length n.

    Example:
        >>> import jax, jplo
        >>> A, b, x, _, _ = jplo.draw_trial(jax.random.key(0), d=20, m=60, k=3)
        >>> jplo.solve_batch(A, [b, 4 * b, 9 * b], k=3).success.tolist()
        [True, True, True]
    """
    given = request(
        **{n: v for n, v in locals().items() if n not in ("lanes", "devices")}, is_batch=True
    )
    check_one_mode(given[1])
    count = len(given[0].measurements)
    used = choose_devices(devices)[:count]
    given = free_to_move(given, used)
    data = with_rounded_m(*given[:2]) if is_concrete(given) else given[0]
    spread = Static((choose_lanes(lanes, used[0].platform), used))
    found = collect(_solve_batch(data, *given[1:], spread), np.arange(count), used)
    return without_reference(found, data)
