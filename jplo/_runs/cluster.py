"""The same chunks on a Dask cluster. Dask schedules them, and reruns those of a lost worker."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import pickle
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jplo._compile.jaxlib_version import check_jaxlib
from jplo._foundations.arrays import is_concrete_array
from jplo._foundations.extras import import_extra
from jplo._methods.protocol import revision_of
from jplo._runs.chunks import Chunker, Solved, solve_chunk
from jplo._runs.versions import library_versions
from jplo._sweeps.plan import Program
from jplo._sweeps.records import TRIAL

_POLL_SECONDS, _FETCH_SECONDS = 1, 5
_QUIET_SECONDS = 3
"""Workers that are only starting up deserve no warning."""

_compiling = threading.Lock()


def _pack(program: Program) -> bytes:
    import cloudpickle

    portable = program._replace(
        setup=jax.tree.map(lambda a: np.asarray(a) if is_concrete_array(a) else a, program.setup),
        layout=dataclasses.replace(program.layout, devices=()),
    )
    return cloudpickle.dumps(portable)


@functools.lru_cache(maxsize=16)
def _compiled_program(packed: bytes, double: bool) -> Program:
    """Unpacked once a worker, so that a user's functions keep the identity that `jit` keys on."""
    program: Program = pickle.loads(packed)
    # The default lanes follow the device, so they suit the worker's.
    program = program._replace(
        layout=dataclasses.replace(program.layout, devices=tuple(jax.local_devices()[:1])),
    )
    solve_chunk(program, np.empty(0, TRIAL))
    return program


# Dask names this function to the worker, and release 0.1.0 checks the version under that name too.
def _solve_on_worker(packed: bytes, trials: np.ndarray, double: bool, version: str) -> Solved:
    if (own := library_versions()["jplo"]) != version:
        raise ValueError(f"A worker has jplo {own}, the client {version}. Install one version.")
    try:
        check_jaxlib()
    except RuntimeError as error:
        raise RuntimeError(f"On a worker: {error}") from None
    # Scoped to this thread, so that the worker's other tasks keep their own settings.
    with jax.enable_x64(double), jax.disable_jit(False), jax.debug_nans(False):
        with _compiling:
            program = _compiled_program(packed, double)
        return solve_chunk(program, trials)


def _check_worker(solved: Solved, program: Program) -> None:
    if (solved.records["revision"] != revision_of(program.setup.method)).any():
        raise ValueError("A worker has another revision of the method. Install one version.")
    ours, theirs = library_versions(), solved.versions
    if others := [
        f"{n} {theirs[n]}, not {ours[n]}" for n in ("jax", "jaxlib") if theirs[n] != ours[n]
    ]:
        warnings.warn(
            f"A worker has {'; '.join(others)}. Its trials may differ from the client's in "
            "rounding. A stored run records both versions.",
            stacklevel=2,
        )


class _Link:
    """The client, for which a lost scheduler is one clear error, however Dask reports it."""

    def __init__(self, client: Any) -> None:
        self.client, self.address = client, getattr(client.scheduler, "address", "")
        self._last_manned: float | None = time.monotonic()

    def lost(self) -> ConnectionError:
        return ConnectionError(f"The Dask scheduler {self.address} was lost, or cancelled the work")

    def threads(self) -> int:
        """Of all workers. If there are none for a while, it says so once."""
        try:
            count = sum(self.client.nthreads().values())
        except Exception as error:  # Which one depends on how far the client has shut down.
            raise self.lost() from error
        if count:
            self._last_manned = time.monotonic()
        elif self._last_manned and time.monotonic() - self._last_manned > _QUIET_SECONDS:
            self._last_manned = None
            warnings.warn(
                f"The Dask scheduler has no workers, so the sweep waits. Start some with: dask "
                f"worker {self.address}",
                stacklevel=2,
            )
        return count

    def submit(self, *task: Any, **options: Any) -> Any:
        if self.client.status != "running":
            raise self.lost()
        return self.client.submit(*task, **options)

    def ended(self, futures: Any) -> list[Any]:
        """Those that have ended, after a short wait for the first. Successes come first."""
        distributed = import_extra("distributed", "cluster")
        # Each way of ending shows in the futures themselves.
        with contextlib.suppress(Exception):
            distributed.wait(list(futures), _POLL_SECONDS, "FIRST_COMPLETED")
        return sorted((f for f in futures if f.done()), key=lambda f: f.status != "finished")

    def result(self, future: Any, trials: np.ndarray) -> Solved | None:
        """None if it has not arrived, as when its worker died and Dask must solve it again."""
        if future.cancelled() or self.client.status != "running":
            raise self.lost()
        try:
            return future.result(_FETCH_SECONDS)
        except TimeoutError:
            if future.status == "error":
                raise
            return None
        except import_extra("distributed", "cluster").KilledWorker as error:
            raise RuntimeError(
                f"A chunk with m up to {trials['m'].max()} and k up to {trials['k'].max()} "
                "killed each worker that tried it. They may lack memory: give them more, or "
                "fewer threads or lanes. Their logs tell. Finished chunks are kept."
            ) from error
        except concurrent.futures.CancelledError as error:
            raise self.lost() from error


def solve_on_cluster(client: Any, program: Program, chunker: Chunker) -> Iterator[Solved]:
    """Each chunk's outcome exactly once, as it arrives. Two chunks a thread are in flight."""
    link = _Link(client)
    # A task rather than scattered data: the scheduler can remake it if its worker dies.
    packed = link.submit(bytes, _pack(program))
    settings = bool(jax.config.read("jax_enable_x64")), library_versions()["jplo"]
    flying: dict[Any, np.ndarray] = {}
    try:
        while chunker or flying:
            threads = max(link.threads(), 1)
            while chunker and len(flying) < 2 * threads:
                chunk = chunker.take(2 * threads)
                flying[link.submit(_solve_on_worker, packed, chunk, *settings, pure=False)] = chunk
            for future in link.ended(flying):
                if (solved := link.result(future, flying[future])) is not None:
                    del flying[future]
                    _check_worker(solved, program)
                    yield solved
    finally:
        with contextlib.suppress(Exception):  # The first error is the one to report.
            client.cancel(list(flying))
