"""Control flow that works whatever the caller's `shard_map` or promotion settings."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
from jax import lax

from jplo._foundations.arrays import native
from jplo._foundations.pytree import T

P = ParamSpec("P")


def standard_numerics(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with NumPy's promotion, full-precision products, and any byte order."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*map(native, args), **{n: native(v) for n, v in kwargs.items()})

    return wrapped


def varying(tree: T) -> T:
    """Put each leaf on the current mesh, and mark it as varying, as a loop's carry must be."""
    mesh = jax.sharding.get_abstract_mesh()
    if not (axes := mesh.manual_axes) and not mesh.explicit_axes:
        return tree

    def mark(leaf: Any) -> Any:
        if not axes and jax.typeof(leaf).sharding.mesh.empty:
            return jax.sharding.reshard(leaf, jax.sharding.PartitionSpec())
        missing = tuple(a for a in axes if a not in jax.typeof(leaf).manual_axis_type.varying)
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def while_loop(keep_going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, where the carry may start as a constant inside `shard_map`."""
    return lax.while_loop(keep_going, lambda s: varying(body(s)), varying(state))


def fori_loop(count: Any, body: Callable[[Any, T], T], state: T) -> T:
    """`lax.fori_loop` from zero, where the carry may start as a constant inside `shard_map`."""
    return lax.fori_loop(0, count, lambda i, s: varying(body(i, s)), varying(state))


def unless(is_done: Any, done: T, more: Callable[[], T]) -> T:
    """`done`, or else `more()`. Unlike `lax.cond`, it skips that under `vmap` if all lanes may."""
    return while_loop(lambda c: ~c[0], lambda _: (jnp.array(True), more()), (is_done, done))[1]


def pinned(state: T, constants: Any) -> tuple[T, Any]:
    """A loop's state and its constants, which XLA must now treat as changing in each turn.

    Else it moves each expression in the constants out of the loop, into a kernel of its own.
    """
    return lax.optimization_barrier((state, constants))


def switch(index: Any, branch: Callable[[int], T], count: int) -> T:
    """`branch(index)` for a traced index below `count`. It may return a constant in `shard_map`."""
    return lax.switch(index, [lambda i=i: varying(branch(i)) for i in range(count)])


def select(predicate: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(predicate, a, b), if_true, if_false)
