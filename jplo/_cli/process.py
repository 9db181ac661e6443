"""The command line's own process: precision, cores, BLAS threads and the compile cache."""

import argparse
import contextlib
import os
from pathlib import Path

import jax
import platformdirs
import threadpoolctl

from jplo._solve.inputs import whole_number


def add_process_options(parser: argparse.ArgumentParser) -> None:
    """The options that `set_up_process` reads."""
    group = parser.add_argument_group("process")
    group.add_argument(
        "--precision", choices=("float64", "float32"), default="float64", help="default: float64"
    )
    group.add_argument("--cores", type=int, help="CPU cores to spread trials over (default: all)")
    group.add_argument(
        "--no-cache",
        action="store_true",
        help="keep no compiled programs in your cache folder (or set JPLO_NO_CACHE=1)",
    )


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _use_cache() -> None:
    folder = Path(
        jax.config.values["jax_compilation_cache_dir"] or platformdirs.user_cache_path("jplo")
    )
    with contextlib.suppress(OSError):  # A read-only home only costs compile time.
        # The cache holds code that will be run, so it is for this user alone.
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            # Some versions of XLA log a false alarm about CPU features on every cache hit.
            jax.config.update("jax_logging_level", "CRITICAL")
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def set_up_process(options: argparse.Namespace) -> None:
    """Call it before any array is made."""
    jax.config.update("jax_enable_x64", options.precision == "float64")
    cores = _available_cores() if options.cores is None else whole_number(options.cores, "--cores")
    with contextlib.suppress(RuntimeError):  # A program that calls `main` may have devices already.
        jax.config.update("jax_num_cpu_devices", cores)
    # JAX factors matrices with SciPy's BLAS, whose own threads would fight the devices.
    import scipy.linalg  # noqa: F401

    threadpoolctl.threadpool_limits(1, user_api="blas")
    if options.no_cache or os.environ.get("JPLO_NO_CACHE", "0") not in ("", "0"):
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        _use_cache()
