"""Choosing devices, and dealing rows of work out to them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jplo._solve.inputs import whole_number


def choose_devices(devices: int | Sequence[Any] | None) -> tuple[Any, ...]:
    """All local devices, the first few, or the given ones. Inside a `shard_map`, only one."""
    local = jax.local_devices()
    if devices is None:
        return tuple(local[:1] if jax.sharding.get_abstract_mesh().manual_axes else local)
    if isinstance(devices, Sequence) and devices:
        return tuple(devices)
    count = whole_number(devices, "devices")
    if count > len(local):
        raise ValueError(
            f"devices = {count}, but JAX has {len(local)}. For more CPU devices, call "
            'jax.config.update("jax_num_cpu_devices", n) before any other use of JAX.'
        )
    return tuple(local[:count])


def deal_out(
    work: Callable[[Any, Any], Any], shared: Any, rows: Any, devices: tuple[Any, ...]
) -> Any:
    """`work(shared, rows)` over `devices`, each taking every n-th row, which evens their load.

    `work` gets `(its rows, which of them are real)`, and returns arrays with one entry a row.
    """
    count, n = len(jax.tree.leaves(rows)[0]), len(devices)
    if n == 1:
        return work(shared, (rows, jnp.ones(count, bool)))
    each = math.ceil(count / n)
    order = jnp.arange(each * n).reshape(each, n).T.ravel()
    dealt = jax.tree.map(lambda a: a[jnp.minimum(order, count - 1)], rows), order < count
    spread = PartitionSpec("lanes")
    results = jax.shard_map(
        work,
        mesh=Mesh(np.array(devices), ("lanes",)),
        in_specs=(PartitionSpec(), spread),
        out_specs=spread,
        check_vma=False,
    )(shared, dealt)
    back = jnp.arange(count) % n * each + jnp.arange(count) // n
    return jax.tree.map(lambda a: a[back], results)
