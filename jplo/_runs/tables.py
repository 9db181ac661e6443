"""A run's trials and cells as CSV files."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jplo._foundations.atomic import atomic_file
from jplo._foundations.metrics import RECOVERY_ERROR
from jplo._sweeps.records import RECORD_COLUMNS

_OF_TRIAL = [name for name in RECORD_COLUMNS if name != "seconds"]
"""Without the time, the same trials always give the same file."""
_OF_CELL = ["m", "k", "snr_db", "revision"]


def _as_plain_text(label: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    return "'" + label if label.lstrip()[:1] in ("=", "+", "-", "@") else label


def _write(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic_file(path) as stream:
        text = io.TextIOWrapper(stream, encoding="utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(("method", "field", "d", *header))
        writer.writerows(rows)
        text.detach()


def _cells(records: np.ndarray) -> Iterator[tuple[Any, ...]]:
    cells, which, trials = np.unique(records[_OF_CELL], return_inverse=True, return_counts=True)
    successes = np.bincount(which, records["error"] < RECOVERY_ERROR).astype(int)
    timed = np.bincount(which, np.isfinite(records["seconds"]))  # Format 1 kept no times.
    seconds = np.bincount(which, np.nan_to_num(records["seconds"])) / np.where(timed, timed, np.nan)
    for cell, *counts, mean in zip(cells.tolist(), trials, successes, seconds, strict=True):
        yield *cell, *counts, f"{mean:.3g}"


def write_tables(folder: Path, settings: dict[str, Any], records: dict[str, np.ndarray]) -> None:
    """`trials.csv` and `cells.csv`, from each label's records."""
    parts = [
        ((_as_plain_text(label), settings["field"], settings["d"]), own)
        for label, own in records.items()
    ]
    trials = (first + row for first, own in parts for row in own[_OF_TRIAL].tolist())
    _write(folder / "trials.csv", _OF_TRIAL, trials)
    cells = (first + row for first, own in parts for row in _cells(own))
    _write(folder / "cells.csv", [*_OF_CELL, "trials", "successes", "seconds"], cells)
