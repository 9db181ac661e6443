"""The one way in which a batch runs: each device loops over its own share, a few lanes at a time.

JAX's own rule for `vmap` would run every loop until the slowest problem ends, and both sides of
each branch. A plain `lax.map` would gather a sharded batch on every device.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

from jplo._foundations.arrays import is_traced
from jplo._foundations.control import standard_numerics, varying

HasAxes = Sequence[tuple[bool, ...]]
"""For each array, which of the batch axes it has. It is never broadcast along the others."""


def take(arrays: Any, index: Array) -> Any:
    """One entry along the first axis of each array."""
    return jax.tree.map(
        lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False, allow_negative_indices=False),
        arrays,
    )


def for_each(work: Callable[[Array], Any], count: int, lanes: int) -> Any:
    """`work(number)` for each number below `count`, stacked. So many `lanes` run under `vmap`."""
    if (lanes := min(lanes, count)) == 1:
        return lax.map(work, jnp.arange(count, dtype=jnp.int32))
    # A last batch of another size would compile again, so it repeats a problem instead.
    numbers = jnp.minimum(jnp.arange(count + -count % lanes, dtype=jnp.int32), count - 1)
    return jax.tree.map(lambda a: a[:count], lax.map(work, numbers, batch_size=lanes))


def one_by_one(
    function: Callable[..., Any], lanes: int = 1, sizes: tuple[int, ...] = (), has: HasAxes = ()
) -> Callable[..., Any]:
    """The function, which under any depth of `vmap` is one loop. It has no reverse mode.

    `sizes` are the batch axes that its arguments already have.
    """

    @custom_vmap
    def batched(*inputs: Any) -> Any:
        return _on_devices(function, inputs, lanes, sizes, has) if sizes else function(*inputs)

    @batched.def_vmap
    def add_axis(size: int, is_batched: Any, *inputs: Any) -> tuple[Any, Any]:
        pairs = itertools.zip_longest(jax.tree.leaves(is_batched), has, fillvalue=())
        more: Any = [(new, *old) for new, old in pairs]
        outputs = one_by_one(function, lanes, (size, *sizes), more)(*inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return batched


def without_derivative(function: Callable[..., Any], lanes: int, *given: Any) -> Any:
    """`one_by_one`, for a function that is slow to trace, and may close over traced values."""
    given = varying(lax.stop_gradient(given))
    once = standard_numerics(jax.jit(lambda *given: varying(function(*given))))
    traced, outputs = jax.make_jaxpr(once, return_shape=True)(*given)
    if not is_traced(traced.consts):
        return one_by_one(once, lanes)(*given)

    def replay(given: Any, held: list[Any]) -> Any:
        flat = jax.core.eval_jaxpr(traced.jaxpr, held, *jax.tree.leaves(given))
        return jax.tree.unflatten(jax.tree.structure(outputs), flat)

    return one_by_one(replay, lanes)(given, lax.stop_gradient(traced.consts))


def _mesh_axes(leaves: list[Any], sizes: tuple[int, ...], has: HasAxes) -> tuple[Any, list[Any]]:
    """The arrays' mesh, and the names of its axes over which each batch axis is split."""
    placements = [jax.typeof(leaf).sharding for leaf in leaves]
    mesh = next((p.mesh for p in placements if not p.mesh.empty), jax.sharding.get_abstract_mesh())
    names: list[Any] = [()] * len(sizes)
    for placement, own in zip(placements, has, strict=True):
        levels = itertools.compress(itertools.count(), own)
        for level, axes in zip(levels, placement.spec, strict=False):
            names[level] = names[level] or tuple(jax.tree.leaves(axes))
    # No type shows what lies along an automatic axis. It takes the first batch axis it divides.
    for name in mesh.auto_axes:
        for level, size in enumerate(sizes):
            if size % math.prod(mesh.shape[n] for n in (*names[level], name)) == 0:
                names[level] += (name,)
                break
    return mesh, names


def _on_devices(
    function: Callable[..., Any], inputs: Any, lanes: int, sizes: tuple[int, ...], has: HasAxes
) -> Any:
    leaves, tree = jax.tree.flatten(inputs)
    mesh, names = _mesh_axes(leaves, sizes, has)
    share = [n // math.prod(map(mesh.shape.get, a)) for n, a in zip(sizes, names, strict=True)]

    def work(*leaves: Array) -> Any:
        pairs = list(zip(leaves, has, strict=True))

        def one(number: Array) -> Any:
            place = jnp.unravel_index(number, share) if len(share) > 1 else [number]
            own = [functools.reduce(take, itertools.compress(place, axes), a) for a, axes in pairs]
            return function(*jax.tree.unflatten(tree, own))

        if 0 in share:  # An empty axis cannot be indexed.
            own = [jax.ShapeDtypeStruct(a.shape[sum(axes) :], a.dtype) for a, axes in pairs]
            outputs = jax.eval_shape(function, *jax.tree.unflatten(tree, own))
            return jax.tree.map(lambda a: jnp.zeros((*share, *a.shape), a.dtype), outputs)
        outputs = for_each(one, math.prod(share), lanes)
        return jax.tree.map(lambda a: a.reshape(*share, *a.shape[1:]), outputs)

    if not any(names):
        return work(*leaves)
    on_shares = jax.shard_map(
        work,
        mesh=mesh,
        in_specs=tuple(PartitionSpec(*itertools.compress(names, axes)) for axes in has),
        out_specs=PartitionSpec(*names),
        axis_names={*mesh.auto_axes, *mesh.explicit_axes},
        check_vma=False,
    )
    return jax.jit(on_shares)(*leaves)
