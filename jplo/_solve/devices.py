"""Choosing devices and their lanes, and dealing rows of work out to them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jplo._foundations.pytree import T
from jplo._solve.inputs.convert import whole_number


def _home() -> Any:
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def choose_devices(devices: int | Sequence[Any] | None) -> tuple[Any, ...]:
    """All local devices, the first few, or the given ones. Inside a `shard_map`, only one.

    Under `jax.set_mesh` the mesh places the work, and these only tell how many it has.
    """
    local, mesh = jax.local_devices(), jax.sharding.get_abstract_mesh()
    if devices is None:
        usual = tuple(local if mesh.empty else jax.devices()[: mesh.size])
        return (_home(),) if mesh.manual_axes else usual
    if isinstance(devices, Sequence) and devices:
        if not all(isinstance(device, jax.Device) for device in devices):
            raise TypeError(f"devices must be a number, or some of jax.devices(), not {devices!r}.")
        chosen = tuple(dict.fromkeys(devices))
    else:
        count = whole_number(devices, "devices")
        if count > len(local):
            raise ValueError(
                f"devices = {count}, but JAX has {len(local)}. For more CPU devices, call "
                'jax.config.update("jax_num_cpu_devices", n) before any other use of JAX.'
            )
        chosen = (_home(),) if count == 1 else tuple(local[:count])
    if not (mesh.empty or mesh.manual_axes or len(chosen) == mesh.size or chosen == (_home(),)):
        raise ValueError(
            f"Under jax.set_mesh the work runs on the mesh's {mesh.size} devices. Leave out "
            "devices, or make this call outside the mesh."
        )
    return chosen


def choose_lanes(lanes: int | None, platform: str) -> int:
    """How many problems a device solves at once: the caller's choice, or the platform's default."""
    # On a CPU, lanes lose more by waiting for each other than they gain by sharing kernels.
    usual = 1 if platform == "cpu" else 64
    return usual if lanes is None else whole_number(lanes, "lanes")


def free_to_move(tree: T, devices: tuple[Any, ...]) -> T:
    """`tree`, without any placement that would clash with work on `devices`."""

    def freed(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            is_split = any(jax.typeof(leaf).sharding.spec)
            return jax.sharding.reshard(leaf, PartitionSpec()) if is_split else leaf
        if not getattr(leaf, "committed", False):
            return leaf
        return leaf if len(devices) == 1 and leaf.devices() == set(devices) else np.asarray(leaf)

    return jax.tree.map(freed, tree)


def deal_out(
    work: Callable[[Any, Any], Any], shared: Any, rows: Any, devices: tuple[Any, ...]
) -> Any:
    """`work(shared, rows)` over `devices`, each taking every n-th row, which evens their load.

    `work` gets `(its rows, which of them are real)`, and returns arrays with one entry a row.
    They stay in the order of the deal, for `collect`.
    """
    count = len(jax.tree.leaves(rows)[0])
    mesh: Any = jax.sharding.get_abstract_mesh()
    if len(devices) == 1 and (devices[0] == _home() or not mesh.empty):
        return work(shared, (rows, jnp.ones(count, bool)))
    mesh = Mesh(np.array(devices), ("lanes",)) if mesh.empty else mesh
    n, spread, whole = mesh.size, PartitionSpec(mesh.axis_names), PartitionSpec()
    each = math.ceil(count / n)

    def laid_out(tree: Any, layout: PartitionSpec) -> Any:
        """A mesh with explicit axes moves no array unless it is asked to."""
        axes = PartitionSpec(mesh.explicit_axes) if layout else whole
        return jax.sharding.reshard(tree, axes) if mesh.explicit_axes else tree

    order = jnp.arange(each * n).reshape(each, n).T.ravel()
    dealt = jax.tree.map(lambda a: a[jnp.minimum(order, count - 1)], rows), order < count
    results = jax.shard_map(
        work, mesh=mesh, in_specs=(whole, spread), out_specs=spread, check_vma=False
    )(shared, laid_out(dealt, spread))
    return laid_out(results, whole)


def collect(results: T, rows: np.ndarray, devices: tuple[Any, ...]) -> T:
    """What `deal_out` gave for these rows. Call it outside the program, if that is concrete.

    Inside, the devices would wait for each other, and XLA aborts after 40 s of that on a CPU.
    """
    mesh = jax.sharding.get_abstract_mesh()
    n = len(devices) if mesh.empty or len(devices) == 1 else mesh.size

    def collected(array: Any) -> Any:
        places = rows % n * (len(array) // n) + rows // n
        if isinstance(array, jax.core.Tracer):
            return array[places]
        layout = getattr(array.sharding, "mesh", None)
        home = None if layout is None else NamedSharding(layout, PartitionSpec())
        return jax.device_put(np.asarray(array)[places], home)

    return jax.tree.map(collected, results)
