"""XLA's options for one program alone. None touches the caller's own programs."""

import os
from typing import Any

import jax
import jaxlib

SMALL_UP_TO = 2**15
"""Entries of A. Up to here a program's time goes into starting kernels, not into them."""


def options_for(problem_size: int, runs_once: bool) -> dict[str, Any]:
    """For an A of so many entries. What `XLA_FLAGS` sets is left alone."""
    if jax.default_backend() != "cpu":
        return {}
    is_small = problem_size <= SMALL_UP_TO
    # Level 1 vectorises, and the default's further passes make these kernels no faster.
    options: dict[str, Any] = {"xla_backend_optimization_level": 0 if runs_once and is_small else 1}
    # Each part repeats some set-up, so there are no more than it takes to keep the cores busy.
    options["xla_cpu_parallel_codegen_split_count"] = min(3 * (os.cpu_count() or 1), 32)
    if jaxlib.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False  # A third quicker. Later versions lack it.
    if is_small:
        # A short sum needs no tree of kernels, and a small product no second thread.
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
        options["xla_cpu_multi_thread_eigen"] = False
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}
