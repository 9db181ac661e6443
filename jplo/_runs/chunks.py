"""Cutting trials into chunks, and solving one chunk with the compiled program."""

import functools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jplo._compile.cached_jit import is_concrete
from jplo._methods.protocol import revision_of
from jplo._runs.versions import library_versions
from jplo._solve.devices import collect
from jplo._sweeps.cost import seconds_of_each, with_own_seconds
from jplo._sweeps.plan import Program
from jplo._sweeps.program import solve_table
from jplo._sweeps.records import METRIC, TRIAL, TRIAL_COLUMNS, as_records
from jplo._sweeps.trials import Cell

LARGEST_CHUNK = 2048


class Solved(NamedTuple):
    """A finished chunk."""

    records: np.ndarray
    seconds: float
    """From start to end, with any compiling."""
    lanes: int
    """How many trials it takes to keep the hardware that solved it busy."""
    versions: dict[str, str]
    """Of the process that solved it."""


def _table_of(program: Program, trials: np.ndarray) -> tuple[np.ndarray, tuple[Any, ...]]:
    """The trials in order and padded, so that all sizes share one program; and its arguments."""
    padding = np.zeros(LARGEST_CHUNK - len(trials), TRIAL)
    trials = np.concatenate([padding, trials[np.argsort(trials["m"], stable=True)]])
    table = Cell(**{name: np.ascontiguousarray(trials[name]) for name in TRIAL_COLUMNS})
    table = table._replace(snr_db=None) if program.is_noiseless else table
    return trials, (program.setup, table, program.layout)


def check_program(program: Program, runs_here: bool) -> None:
    """Raise now what the method would raise on its turn, such as being too large for memory.

    A program that `runs_here` starts to compile meanwhile; one that is kept needs no check.
    """
    arguments = _table_of(program, np.empty(0, TRIAL))[1] + (np.int32(0),)
    if runs_here and is_concrete(arguments):
        solve_table.program(*arguments)
    else:
        jax.eval_shape(solve_table.traced, *arguments)


def solve_chunk(program: Program, trials: np.ndarray) -> Solved:
    """Solve up to `LARGEST_CHUNK` trials, whose `point` is a place in the program's stack."""
    began = time.perf_counter()
    table, arguments = _table_of(program, trials)
    timed = functools.partial(solve_table.timed, *arguments)
    dealt, seconds = with_own_seconds(timed, len(trials), len(program.layout.devices))
    rows, layout = np.arange(LARGEST_CHUNK - len(trials), LARGEST_CHUNK), program.layout
    outcome = jax.device_get(collect(dealt, rows, layout.devices))
    columns = {name: table[name][rows] for name in TRIAL_COLUMNS} | outcome._asdict()
    columns |= {METRIC + name: values for name, values in outcome.metrics.items()}
    records = as_records(
        columns | {"revision": revision_of(program.setup.method), "seconds": np.nan}
    )
    if seconds is not None:
        records["seconds"] = seconds_of_each(seconds, records["m"], records["iterations"])
    lanes = layout.lanes_each * len(layout.devices)
    return Solved(records, time.perf_counter() - began, lanes, library_versions())


class Chunker:
    """Hands out trials in chunks of a fixed size, or sized to take a few seconds.

    The aim grows with the run, from 1 s to 60 s: a crash costs little, and files stay few.
    """

    def __init__(self, trials: np.ndarray, fixed_size: int | None, least: int) -> None:
        self._trials, self._fixed_size, self._least = trials, fixed_size, least
        self._size = fixed_size or least
        self._began = time.perf_counter()

    def __bool__(self) -> bool:
        return len(self._trials) > 0

    def take(self, workers: int = 1) -> np.ndarray:
        """The next chunk. Near the end chunks shrink, so that all workers finish together."""
        size = self._fixed_size or min(self._size, max(len(self._trials) // workers, self._least))
        size = min(size, LARGEST_CHUNK)
        chunk, self._trials = self._trials[:size], self._trials[size:]
        return chunk

    def observe(self, solved: Solved) -> None:
        """Learn from how long a chunk took."""
        aim = min(max((time.perf_counter() - self._began) / 50, 1), 60)
        growth = min(aim / max(solved.seconds, 1e-6), 8)
        self._least = max(self._least, solved.lanes)
        self._size = max(int(len(solved.records) * growth), self._least)


def solve_here(program: Program, chunker: Chunker) -> Iterator[Solved]:
    """Each chunk's outcome, from this process."""
    while chunker:
        yield solve_chunk(program, chunker.take())
