"""The lane scheduler for a caller's own problems."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._foundations.control import standard_numerics
from jplo._foundations.operators import Operator
from jplo._foundations.solution import Solution
from jplo._methods.protocol import Estimate, Method
from jplo._methods.registry import resolve_method
from jplo._solve.api import in_precision_of
from jplo._solve.data import Data
from jplo._solve.inputs import (
    as_array,
    as_key,
    as_operator,
    as_real,
    gather,
    is_traced,
    unchecked_dense,
    whole_number,
)
from jplo._solve.pipeline import conclude, prepare
from jplo._solve.sensitivity import refuse_derivative
from jplo._sweeps.scheduler import Job, choose_devices, choose_lanes, deal_out, schedule


@functools.partial(jax.jit, static_argnames=("lanes", "devices"))
@standard_numerics
def _solve_batch(
    shared: Data,
    own: dict[str, Any],
    method: Method,
    key: Array,
    lanes: int,
    devices: tuple[Any, ...],
) -> Solution:
    shared, own, method = refuse_derivative(
        (shared, own, method), "solve_batch has no derivative. Use jax.vmap(jplo.solve)."
    )

    def work(common: tuple[Data, Method, Array], dealt: tuple[dict[str, Any], Array]) -> Solution:
        (data, method, key), (rows, is_real) = common, dealt

        def load(number: Array) -> Job:
            one = dataclasses.replace(data, **jax.tree.map(lambda a: a[number], rows))
            return Job(prepare(one, method), key)

        def finish(job: Job, estimate: Estimate) -> Solution:
            return conclude(job.prepared, method, estimate)

        span = jnp.int32(0), is_real.sum(dtype=jnp.int32)
        return schedule(method, load, finish, span, min(lanes, len(is_real)), len(is_real))

    return deal_out(work, (shared, in_precision_of(shared, method), key), own, devices)


def solve_batch(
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
    lanes: int | None = None,
    devices: int | Sequence[Any] | None = None,
) -> Solution:
    """`solve` for n problems, none of which waits for a slower one. It has no derivative.

    A bad value gives that problem the status NON_FINITE, and raises nothing.
    Arguments not listed here are as in `solve`, and shared.

    Args:
        A: one matrix or operator for all, or matrices of shape (n, m, d).
        b: shape (n, m).
        k: one bound for all, or n of them.
        noise: as in `solve`; or shape (n, 1) or (n, m), to differ between problems.
        weights: shape (m,) or (n, m).
        start: shape (d,) or (n, d).
        lanes: how many problems each device steps at once.
        devices: how many devices to use, or which. By default all local ones.

    Returns:
        A `Solution` whose arrays have a leading axis of length n.
    """
    b = as_real(b, "b")
    if b.ndim < 2 or len(b) == 0:
        raise ValueError(f"b must have shape (n, m), one problem in each row, not {b.shape}.")
    own: dict[str, Any] = {"measurements": b.reshape(len(b), -1)}

    def first_of(name: str, label: str, array: Any) -> Any:
        if len(array) != len(b):
            raise ValueError(f"b holds {len(b)} problems, but {label} holds {len(array)}.")
        own[name] = array
        return array[0]

    def split(name: str, value: Any, convert: Any) -> Any:
        if value is None or isinstance(value, str):
            return value
        array = convert(value, name)
        return first_of(name, name, array) if array.ndim == 2 else array

    if not isinstance(A, Operator) and not hasattr(A, "tocoo") and not callable(A):
        A = as_array(A, "A")
        if A.ndim == 3:
            A = first_of("operator", "A", A)
            own["operator"] = unchecked_dense(own["operator"])
    if np.ndim(k) == 1:
        bounds = k if is_traced(k) else np.array([whole_number(v, "k") for v in k], np.int32)
        first_of("k", "k", bounds.astype(np.int32))
        k = bounds.max()
    shared = gather(
        as_operator(A),
        own["measurements"][0],
        k,
        field=field,
        measured=measured,
        noise=split("noise", noise, as_real),
        weights=split("weights", weights, as_real),
        start=split("start", start, as_array),
        robust=robust,
        background=background,
    )
    chosen = choose_devices(devices)[: len(b)]
    return _solve_batch(
        shared,
        own,
        resolve_method(method, effort),
        jax.random.key(0) if key is None else as_key(key),
        choose_lanes(lanes, chosen),
        chosen,
    )
