"""XLA's options for one program alone. They only save time, and touch no program of the caller."""

import os
from typing import Any

import jax
import jaxlib

_SMALL_UP_TO = 2**15
"""Entries of A. Up to here a program's time goes into starting kernels, not into them."""
_SHORT_SUMS_UP_TO = 2**26


def _options_for(entries_of_a: int, has_loops: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    is_small = entries_of_a <= _SMALL_UP_TO
    # Level 1 vectorises, and the default's further passes make these kernels no faster.
    options: dict[str, Any] = {"xla_backend_optimization_level": int(has_loops or not is_small)}
    # Each part repeats some set-up, so there are no more than it takes to keep the cores busy.
    options["xla_cpu_parallel_codegen_split_count"] = min(3 * (os.cpu_count() or 1), 32)
    if jaxlib.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False  # A third quicker. Later versions lack it.
    if entries_of_a <= _SHORT_SUMS_UP_TO:  # They need no tree of kernels.
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    if is_small:
        options["xla_cpu_multi_thread_eigen"] = False
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}


def compile_quickly(
    lowered: jax.stages.Lowered, entries_of_a: int, has_loops: bool
) -> jax.stages.Compiled:
    """Compile with the options for an A of this size, apart from those that `XLA_FLAGS` sets."""
    try:
        return lowered.compile(_options_for(entries_of_a, has_loops))
    except Exception:  # XLA may drop any option. A fault of the program itself comes again.
        return lowered.compile()
