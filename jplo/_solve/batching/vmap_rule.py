"""The solver's rule for `vmap`: the problems of a batch become jobs for the lane scheduler.

JAX's own rule would run every loop until the slowest problem ends, and both sides of each branch.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jplo._foundations.arrays import is_traced
from jplo._foundations.control import standard_numerics, varying
from jplo._foundations.pytree import cast_floats
from jplo._foundations.solution import Solution
from jplo._methods.protocol import Estimate, Method
from jplo._solve.batching.scheduler import Job, schedule, take
from jplo._solve.fit.final_fit import Fitted
from jplo._solve.inputs.data import Data, Seed
from jplo._solve.stages import Prepared, conclude, prepare
from jplo._solve.trying import all_stages, tried_if_worth_it


def _traced_once(function: Callable[..., Any], *given: Any) -> tuple[Callable[..., Any], Any]:
    """The function as one of its arguments and of all that it closes over; and those two."""
    given = varying(lax.stop_gradient(given))
    alone, outputs = jax.make_jaxpr(
        jax.jit(lambda *given: varying(function(*given))), return_shape=True
    )(*given)

    def replay(given: Any, held: list[Any]) -> Any:
        flat = jax.core.eval_jaxpr(alone.jaxpr, held, *jax.tree.leaves(given))
        return jax.tree.unflatten(jax.tree.structure(outputs), flat)

    return replay, (given, alone.consts)


def one_by_one(function: Callable[..., Any], *given: Any) -> Any:
    """`function(*given)`, with no derivative. Under any depth of `vmap`, it is a plain loop."""
    one, inputs = _traced_once(function, *given)

    def many(count: int, inputs_of: Callable[[Array], Any], _: Any) -> Any:
        return lax.map(lambda number: one(*inputs_of(number)), jnp.arange(count))

    return with_batch_axes(one, many, lax.stop_gradient(inputs))


def solve_each(data: Data, method: Method, seed: Seed, lanes: int) -> tuple[Solution, Fitted]:
    """Every stage, with no derivative. Under any depth of `vmap`, `lanes` share out the batch."""
    solve_one, inputs = _traced_once(all_stages, data, method, seed)
    # A method that closes over a traced value cannot be traced again, when the rule runs.
    lanes = 1 if is_traced(inputs[1]) else lanes

    @standard_numerics
    def solve_many(count: int, inputs_of: Callable[[Array], Any], is_batched: Any) -> Any:
        if min(lanes, count) == 1:
            return lax.map(lambda number: solve_one(*inputs_of(number)), jnp.arange(count))
        has_own_options = any(jax.tree.leaves(is_batched[0][1]))

        def method_of(number: Array) -> Method:
            return cast_floats(inputs_of(number)[0][1], data.precision)

        def load(number: Array) -> Job:
            (data, method, seed), _ = inputs_of(number)
            options = method_of(number) if has_own_options else None
            prepared = prepare(data, method)
            return Job(
                prepared, tried_if_worth_it(prepared, data, method), seed.key(), method=options
            )

        def finish(prepared: Prepared, estimate: Estimate, extra: None) -> Any:
            return varying(conclude(prepared, estimate, method))

        return schedule(method_of(jnp.int32(0)), load, finish, count, count, min(lanes, count))

    return with_batch_axes(solve_one, solve_many, lax.stop_gradient(inputs))


def with_batch_axes(
    one: Callable[..., Any],
    many: Callable[..., Any],
    inputs: tuple[Any, ...],
    sizes: tuple[int, ...] = (),
    has_axes: list[tuple[bool, ...]] | None = None,
) -> Any:
    """`one(*inputs)`; but under any depth of `vmap`, one call of `many` for the whole batch.

    `many` gets the batch's size, a function from a number to those inputs, and which are batched.
    `sizes` are the batch axes so far. Each leaf `has` only some of them, and is never broadcast.
    """
    has_axes = has_axes or [()] * len(jax.tree.leaves(inputs))

    @custom_vmap
    def batched(*inputs: Any) -> Any:
        if not sizes:
            return one(*inputs)
        leaves, tree = jax.tree.flatten(inputs)
        pairs = list(zip(leaves, has_axes, strict=True))

        def inputs_of(number: Array) -> Any:
            place = jnp.unravel_index(number, sizes) if len(sizes) > 1 else [number]
            own = [functools.reduce(take, itertools.compress(place, has), a) for a, has in pairs]
            return jax.tree.unflatten(tree, own)

        if 0 in sizes:  # An empty axis cannot be indexed.
            own = [jax.ShapeDtypeStruct(a.shape[sum(has) :], a.dtype) for a, has in pairs]
            outputs = jax.eval_shape(one, *jax.tree.unflatten(tree, own))
            return jax.tree.map(lambda a: jnp.zeros((*sizes, *a.shape), a.dtype), outputs)
        outputs = many(math.prod(sizes), inputs_of, jax.tree.unflatten(tree, map(any, has_axes)))
        return jax.tree.map(lambda a: a.reshape(*sizes, *a.shape[1:]), outputs)

    @batched.def_vmap
    def add_axis(size: int, is_batched: Any, *inputs: Any) -> tuple[Any, Any]:
        more = [(new, *old) for new, old in zip(jax.tree.leaves(is_batched), has_axes, strict=True)]
        outputs = with_batch_axes(one, many, inputs, (size, *sizes), more)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return batched(*inputs)
