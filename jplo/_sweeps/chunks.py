"""Cutting trials into chunks, and solving one chunk with the compiled program."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jplo._methods.protocol import Method
from jplo._sweeps.ensembles import Ensemble
from jplo._sweeps.program import Layout, solve_table
from jplo._sweeps.records import RECORD, TRIAL, TRIAL_COLUMNS, from_columns
from jplo._sweeps.trials import Cell

LARGEST_CHUNK = 2048


class Program(NamedTuple):
    """Everything but the trials."""

    key: Any
    ensemble: Ensemble
    method: Method
    layout: Layout
    is_noiseless: bool


class Solved(NamedTuple):
    """A finished chunk."""

    records: np.ndarray
    seconds: float


def solve_chunk(program: Program, trials: np.ndarray) -> Solved:
    """Solve up to `LARGEST_CHUNK` trials. The table is padded, so all sizes share one program."""
    began = time.perf_counter()
    padding = LARGEST_CHUNK - len(trials)
    trials = np.concatenate(
        [np.zeros(padding, TRIAL), trials[np.argsort(trials["m"], stable=True)]]
    )
    table = Cell(*(np.ascontiguousarray(trials[name]) for name in TRIAL_COLUMNS))
    traced = table._replace(snr_db=None) if program.is_noiseless else table
    outcome = solve_table(program.key, program.ensemble, program.method, traced, program.layout)
    records = from_columns(table._asdict() | jax.device_get(outcome)._asdict(), RECORD)
    return Solved(records[padding:], time.perf_counter() - began)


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
        self._size = max(int(len(solved.records) * growth), self._least)
