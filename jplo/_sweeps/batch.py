"""The lane scheduler for a caller's own problems."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import cast_floats, pytree, static
from jplo._foundations.solution import Solution
from jplo._methods.protocol import Estimate, Method, Traits
from jplo._methods.registry import resolve_method
from jplo._operators.base import Operator
from jplo._operators.dense import unchecked_dense
from jplo._solve.api import traits_for
from jplo._solve.compiling.jaxlib_version import check_jaxlib
from jplo._solve.compiling.rows import Inline, OneStage, runs_in_stages
from jplo._solve.data import Data, Seed
from jplo._solve.derivative import refuse_derivative
from jplo._solve.driver import conclude
from jplo._solve.gather import from_decibels, gather, without_rows
from jplo._solve.inputs import (
    as_array,
    as_key,
    as_operator,
    as_real,
    is_traced,
    mask_of,
    resolution_of,
    whole_number,
)
from jplo._solve.padding import pad_rows, padded_height, with_rounded_k, with_rounded_m
from jplo._solve.stages import end_of_search, prepare
from jplo._sweeps.devices import choose_devices, collect, deal_out, free_to_move
from jplo._sweeps.lanes import check_lanes, default_lanes
from jplo._sweeps.scheduler import Job, SizeClass, schedule

_MOST_PADDED_ENTRIES = 2**26
"""Padding copies a stack of matrices, which a larger one may have no memory for."""


@pytree
class _Spread:
    lanes: int | None = static()
    devices: tuple[Any, ...] = static()


@OneStage
def _solve_batch(
    shared: Data, own: dict[str, Any], method: Method, traits: Traits, seed: Seed, spread: _Spread
) -> Solution:
    shared, own, method = refuse_derivative(
        (shared, own, method), "solve_batch has no derivative. Use jax.vmap(jplo.solve)."
    )

    def work(common: tuple[Data, Method, Array], dealt: tuple[dict[str, Any], Array]) -> Solution:
        (data, method, key), (rows, is_real) = common, dealt

        def load(number: Array) -> Job:
            one = dataclasses.replace(data, **jax.tree.map(lambda a: a[number], rows))
            return Job(prepare(one, traits), key)

        def finish(job: Job, estimate: Estimate) -> Solution:
            return conclude(Inline(), end_of_search(job.prepared, estimate), traits)[0]

        def lanes_for(problem: ScaledProblem) -> int:
            lanes = spread.lanes or default_lanes(traits, problem, spread.devices[0])
            return min(lanes, len(is_real))

        classes = [SizeClass(is_real.sum(dtype=jnp.int32))]
        return schedule(method, load, finish, jnp.int32(0), classes, lanes_for, len(is_real))

    common = shared, cast_floats(method, shared.precision), seed.key()
    return deal_out(work, common, own, spread.devices)


def _first(array: Any) -> Any:
    # Indexing a JAX array would compile a program for each shape.
    return array[0] if is_traced(array) else np.asarray(array)[0]


def _masked_rows(masks: list[np.ndarray | None], n: int, m: int) -> np.ndarray:
    """Each problem's rows that are masked in A, or in b, the weights or the noise."""
    in_matrix, *in_vectors = masks
    found = np.zeros((n, m), bool) | (False if in_matrix is None else in_matrix.any(-1))
    for mask in in_vectors:
        if mask is not None and mask.any():
            found |= mask.reshape(-1, m) if mask.size in (m, n * m) else mask
    return found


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
    nonnegative: bool = False,
    support: Any = None,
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
    masks, resolution = [mask_of(v) for v in (A, b, weights, noise)], resolution_of(A, b)
    check_jaxlib()
    available = choose_devices(devices)
    b = free_to_move(as_real(b, "b"), available)
    if b.ndim < 2 or len(b) == 0:
        raise ValueError(f"b must have shape (n, m), one problem in each row, not {b.shape}.")
    own: dict[str, Any] = {"measurements": b.reshape(len(b), -1)}

    def first_of(name: str, label: str, array: Any) -> Any:
        if len(array) != len(b):
            raise ValueError(f"b holds {len(b)} problems, but {label} holds {len(array)}.")
        own[name] = free_to_move(array, available)
        return _first(own[name])

    def split(name: str, value: Any, convert: Any) -> Any:
        if value is None or isinstance(value, str):
            return value
        array = convert(value, name)
        return first_of(name, name, array) if array.ndim == 2 else array

    if (
        not isinstance(A, Operator)
        and not hasattr(A, "tocoo")
        and not hasattr(A, "matvec")
        and not callable(A)
    ):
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
        _first(own["measurements"]),
        k,
        field=field,
        measured=measured,
        noise=split("noise", noise, as_real),
        weights=split("weights", weights, as_real),
        start=split("start", start, as_array),
        robust=robust,
        background=background,
        nonnegative=nonnegative,
        support=support,
        resolution=resolution,
    )
    if shared.is_decibel:
        own["measurements"] = from_decibels(own["measurements"])
    if (is_masked := _masked_rows(masks, *own["measurements"].shape)).any():
        own["weights"] = without_rows(own.get("weights", shared.weights), is_masked)
    chosen, seed = resolve_method(method, effort), Seed.of(None if key is None else as_key(key))
    traits = traits_for(chosen, shared)
    spread = _Spread(check_lanes(lanes), available[: len(b)])
    shared, own, chosen, seed = free_to_move((shared, own, chosen, seed), spread.devices)
    if traits.takes_padding:
        shared = with_rounded_k(shared, traits)
        is_small = sum(array.size for array in jax.tree.leaves(own)) <= _MOST_PADDED_ENTRIES
        if is_small and runs_in_stages((shared, own, chosen, seed)):
            own |= pad_rows(own, shared.operator.shape[0], padded_height(shared))
            shared = with_rounded_m(shared)
    dealt = _solve_batch(shared, own, chosen, traits, seed, spread)
    return collect(dealt, np.arange(len(b)), spread.devices)
