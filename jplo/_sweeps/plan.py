"""A sweep's settings, checked before anything compiles."""

import dataclasses
import math
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jplo._compile.jaxlib_version import check_jaxlib
from jplo._foundations.arrays import is_traced
from jplo._foundations.metrics import is_complex_field
from jplo._methods.protocol import Method
from jplo._solve.devices import choose_devices
from jplo._solve.inputs.convert import as_key, check_sparsity, whole_number
from jplo._sweeps.ensembles import RandomMasks
from jplo._sweeps.layout import Layout, own_height, with_groups
from jplo._sweeps.recipe import Recipe, make_recipe
from jplo._sweeps.trials import check_snr

_BYTES_PER_TRIAL = 200
_COPIES_OF_A = 8


@dataclasses.dataclass(frozen=True)
class Plan:
    """A grid of trials, and the program that solves them."""

    key: Array
    recipe: Recipe
    m: tuple[int, ...]
    k: tuple[int, ...]
    snr_db: Any
    """A tuple of floats, infinite for no noise, or a traced vector."""
    trials: int
    layout: Layout

    def layout_for(self, method: Method) -> Layout:
        """The layout, with the sizes that suit this method."""
        return with_groups(self.layout, self.m, self.k, self.recipe.ensemble, method)

    @property
    def field(self) -> str:
        return "complex" if self.layout.is_complex else "real"

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return len(self.m), len(self.k), len(self.snr_db), self.trials

    @property
    def is_noiseless(self) -> bool:
        return not is_traced(self.snr_db) and all(snr == math.inf for snr in self.snr_db)


def _axis(values: Any, name: str) -> list[Any]:
    if is_traced(values):
        raise TypeError(
            f"{name} sets the program's largest shapes, so it must be concrete. Under jit, "
            "close over it or mark it static."
        )
    if np.ndim(values) > 1 or np.size(values) == 0:
        raise ValueError(f"{name} must be a number or a flat, non-empty list, not {values!r}.")
    return np.ravel(np.asarray(values, dtype=object)).tolist()


def _memory_of(device: Any) -> float:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return limit or math.inf


def _check_memory(plan: Plan, is_local: bool) -> None:
    layout, total = plan.layout, math.prod(plan.shape)
    if total >= 2**31 or total * _BYTES_PER_TRIAL > _memory_of(jax.local_devices()[0]):
        raise ValueError(
            f"The results of {total:,} trials would not fit in memory. Use fewer trials or cells."
        )
    entry = jax.dtypes.canonicalize_dtype(complex if layout.is_complex else float).itemsize
    width = 16 if isinstance(plan.recipe.ensemble, RandomMasks) else layout.d
    shares_memory = layout.devices[0].platform == "cpu"
    lanes = layout.lanes_each * (len(layout.devices) if shares_memory else 1)
    height = own_height(max(plan.m), plan.recipe.ensemble, layout.d)
    needed = _COPIES_OF_A * entry * height * width * lanes
    available = _memory_of(layout.devices[0])
    if is_local and needed > available:
        raise ValueError(
            f"m = {max(plan.m)} and d = {layout.d} need about {needed / 2**30:,.0f} GiB of memory, "
            f"and there are {available / 2**30:,.0f}. Lower m, d, the lanes or the devices."
        )


def make_plan(
    key: Any,
    d: int,
    m: Any,
    k: Any,
    snr_db: Any,
    trials: int,
    field: str,
    *,
    tell_k: bool,
    tell_noise: bool,
    lanes: int | None,
    devices: int | Sequence[Any] | None,
    client: Any,
    **choices: Any,
) -> Plan:
    """Check the arguments of `sweep`, and lay out its program. `choices` go to `make_recipe`."""
    check_jaxlib()
    d = whole_number(d, "d")
    all_m = tuple(whole_number(one, "m") for one in _axis(m, "m"))
    all_k = tuple(check_sparsity(one, d) for one in _axis(k, "k"))
    if is_traced(snr_db):
        snrs: Any = jax.numpy.ravel(jax.numpy.asarray(snr_db, float))
    else:
        snrs = tuple(check_snr(one) for one in _axis(snr_db, "snr_db"))
    layout = Layout(
        d=d,
        is_complex=is_complex_field(field),
        tell_k=bool(tell_k),
        tell_noise=bool(tell_noise),
        lanes=None if lanes is None else whole_number(lanes, "lanes"),
        devices=choose_devices(devices),
    )
    recipe = make_recipe(d, all_m, all_k, layout.is_complex, **choices)
    plan = Plan(as_key(key), recipe, all_m, all_k, snrs, whole_number(trials, "trials"), layout)
    _check_memory(plan, is_local=client is None)
    return plan
