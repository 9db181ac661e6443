"""The command line's own process: precision, cores, BLAS threads and the compile cache."""

import argparse
import contextlib
import os
import sys
from collections.abc import Iterator

import jax
import numpy as np
import threadpoolctl

from jplo._compile import disk_cache
from jplo._compile.programs import on_compiling
from jplo._solve.inputs.convert import whole_number
from jplo._solve.inputs.seed import Seed

_COMPILING = "compiling"


def add_process_options(parser: argparse.ArgumentParser) -> None:
    """The options of each command that solves."""
    group = parser.add_argument_group("process")
    group.add_argument(
        "--precision", choices=("float64", "float32"), default="float64", help="default: float64"
    )
    group.add_argument("--seed", type=int, default=0, help="of all that is random (default: 0)")
    group.add_argument("--cores", type=int, help="CPU cores to spread trials over (default: all)")
    group.add_argument(
        "--no-cache",
        action="store_true",
        help="keep no compiled programs in your cache folder (or set JPLO_NO_CACHE=1)",
    )


def set_up_process(options: argparse.Namespace) -> None:
    """Call it before any array is made."""
    jax.config.update("jax_enable_x64", options.precision == "float64")
    cores = (
        disk_cache.available_cores()
        if options.cores is None
        else whole_number(options.cores, "--cores")
    )
    with contextlib.suppress(RuntimeError):  # A program that calls `main` may have devices already.
        jax.config.update("jax_num_cpu_devices", cores)
    # JAX factors matrices with SciPy's BLAS, whose own threads would fight the devices.
    import scipy.linalg  # noqa: F401

    threadpoolctl.threadpool_limits(1, user_api="blas")
    if options.no_cache:
        os.environ["JPLO_NO_CACHE"] = "1"
    if disk_cache.is_off():
        jax.config.update("jax_enable_compilation_cache", False)


def key_of_seed(seed: int) -> jax.Array:
    """`jax.random.key(seed)` as it is by default, whatever JAX's flags say."""
    if not -(2**63) <= seed < 2**63:
        raise ValueError(f"--seed must be below 2⁶³ in size, not {seed}.")
    return Seed(np.array(divmod(seed % 2**64, 2**32), np.uint32), "threefry2x32").key()


@contextlib.contextmanager
def saying_when_compiling() -> Iterator[None]:
    """On a terminal, show "compiling" for as long as anything is."""

    def show(is_compiling: bool) -> None:
        if sys.stderr.isatty():
            word = _COMPILING if is_compiling else " " * len(_COMPILING)
            print(word, end="\r", file=sys.stderr, flush=True)

    with on_compiling(show):
        yield
