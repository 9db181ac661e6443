"""Refusing a sweep that would not fit in memory."""

import math
import os
from typing import Any

import jax
import numpy as np

from jplo._sweeps.ensembles import Ensemble, RandomMasks
from jplo._sweeps.layout import Layout, own_height

_BYTES_PER_TRIAL = 200
_COPIES_OF_A = 8
_COPIES_OF_METRICS = 4


def _memory_of(device: Any) -> float:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return limit or math.inf


def check_results_fit(trials: int, metric_types: Any = ()) -> None:
    """For so many trials in all, with metrics of these names, shapes and dtypes."""
    own = sum(math.prod(shape) * np.dtype(dtype).itemsize for _, shape, dtype in metric_types)
    needed = trials * (_BYTES_PER_TRIAL + _COPIES_OF_METRICS * own)
    if trials >= 2**31 or needed > _memory_of(jax.local_devices()[0]):
        raise ValueError(
            f"The results of {trials:,} trials would not fit in memory. Use fewer trials or cells"
            + (f", or smaller metrics than {own:,} bytes a trial." if own else ".")
        )


def check_problems_fit(layout: Layout, ensemble: Ensemble, m: int) -> None:
    """For the problems of up to m rows that this machine would hold at once."""
    entry = jax.dtypes.canonicalize_dtype(complex if layout.is_complex else float).itemsize
    width = 16 if isinstance(ensemble, RandomMasks) else layout.d
    shares_memory = layout.devices[0].platform == "cpu"
    lanes = layout.lanes_each * (len(layout.devices) if shares_memory else 1)
    needed = _COPIES_OF_A * entry * own_height(m, ensemble, layout.d) * width * lanes
    if needed > (available := _memory_of(layout.devices[0])):
        raise ValueError(
            f"m = {m} and d = {layout.d} need about {needed / 2**30:,.0f} GiB of memory, "
            f"and there are {available / 2**30:,.0f}. Lower m, d, the lanes or the devices."
        )
