"""The same chunks on a Dask cluster. Dask schedules them, and reruns those of a lost worker."""

import dataclasses
import functools
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jplo._foundations.extras import import_extra
from jplo._runs.chunks import Chunker, Program, Solved, solve_chunk
from jplo._runs.versions import version_of
from jplo._sweeps.records import TRIAL

_compiling = threading.Lock()


def _pack(program: Program) -> bytes:
    portable = program._replace(
        seed=jax.device_get(program.seed),
        ensemble=jax.device_get(program.ensemble),
        layout=dataclasses.replace(program.layout, devices=()),
    )
    return import_extra("cloudpickle", "cluster").dumps(portable)


@functools.lru_cache(maxsize=16)
def _compiled_program(packed: bytes, double: bool) -> Program:
    """Unpacked once a worker, so that a user's functions keep the identity that `jit` keys on."""
    program: Program = import_extra("cloudpickle", "cluster").loads(packed)
    program = program._replace(
        layout=dataclasses.replace(program.layout, devices=tuple(jax.local_devices()[:1])),
    )
    solve_chunk(program, np.empty(0, TRIAL))
    return program


def _solve_on_worker(packed: bytes, trials: np.ndarray, double: bool, version: str) -> Solved:
    if version_of("jplo") != version:
        raise ValueError(
            f"A worker has jplo {version_of('jplo')}, the client {version}. Install one version."
        )
    # Scoped to this thread, so that the worker's other tasks keep their own precision.
    with jax.enable_x64(double):
        with _compiling:
            program = _compiled_program(packed, double)
        return solve_chunk(program, trials)


def solve_on_cluster(client: Any, program: Program, chunker: Chunker) -> Iterator[Solved]:
    """Each chunk's outcome exactly once, as it arrives. Two chunks a thread are in flight."""
    distributed = import_extra("distributed", "cluster")
    # A task rather than scattered data: the scheduler can remake it if its worker dies.
    packed = client.submit(bytes, _pack(program))
    settings = bool(jax.config.read("jax_enable_x64")), version_of("jplo")
    flying: set[Any] = set()
    try:
        while chunker or flying:
            threads = max(sum(client.nthreads().values()), 1)
            while chunker and len(flying) < 2 * threads:
                chunk = chunker.take(2 * threads)
                flying.add(client.submit(_solve_on_worker, packed, chunk, *settings, pure=False))
            for future in distributed.wait(flying, return_when="FIRST_COMPLETED").done:
                flying.remove(future)
                yield future.result()
    finally:
        client.cancel(list(flying))
