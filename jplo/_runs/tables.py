"""A run's trials and cells as CSV files."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jplo._foundations.atomic import atomic_file
from jplo._foundations.metrics import RECOVERY_ERROR
from jplo._sweeps.axes import codes_of, points_of
from jplo._sweeps.frames import free_names
from jplo._sweeps.records import metrics_in

_OF_TRIAL = ["m", "k", "snr_db", "trial", "error", "residual", "iterations", "revision"]
"""Without the time, the same trials always give the same file."""
_OF_CELL = ["m", "k", "snr_db", "revision", "trials", "successes", "seconds"]


def _as_plain_text(value: Any) -> Any:
    """A spreadsheet would run a cell that begins like a formula."""
    is_formula = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
    return "'" + value if is_formula else value


def _numbers_in(records: np.ndarray) -> dict[str, np.ndarray]:
    """The metrics that are one real number."""
    return {n: a for n, a in metrics_in(records).items() if a.ndim == 1 and a.dtype.kind != "c"}


def _trials(records: np.ndarray) -> dict[str, Any]:
    columns = {name: records[name] for name in ("point", *_OF_TRIAL)}
    return columns | {"metrics": _numbers_in(records)}


def _cells(records: np.ndarray) -> dict[str, Any]:
    names = ["m", "k", "snr_db", "point", "revision"]
    cells, which, trials = np.unique(records[names], return_inverse=True, return_counts=True)
    timed = np.bincount(which, np.isfinite(records["seconds"]))  # Format 1 kept no times.
    seconds = np.bincount(which, np.nan_to_num(records["seconds"])) / np.where(timed, timed, np.nan)
    return {name: cells[name] for name in names} | {
        "trials": trials,
        "successes": np.bincount(which, records["error"] < RECOVERY_ERROR).astype(int),
        "seconds": np.array([f"{mean:.3g}" for mean in seconds]),
        "metrics": {n: np.bincount(which, a) / trials for n, a in _numbers_in(records).items()},
    }


def _rows(manifest: dict[str, Any], own: list[str], tables: dict[str, Any]) -> Iterator[Any]:
    """The header, and each label's rows. Where it lacks an axis or a metric, that is empty."""
    overs = {label: manifest["methods"][label].get("over", {}) for label in tables}
    axes = list({name: None for over in overs.values() for name in over if name != "d"})
    metrics = sorted({name for table in tables.values() for name in table["metrics"]})
    first, settings = ["method", "field", "d", *own], manifest["settings"]
    yield *first, *map(_as_plain_text, free_names([*axes, *metrics], first))
    for label, table in tables.items():
        before, after = {}, {}
        for code, point in zip(codes_of(overs[label]), points_of(overs[label]), strict=True):
            before[code] = _as_plain_text(label), settings["field"], point.get("d", settings["d"])
            after[code] = [_as_plain_text(point.get(name)) for name in axes]
        empty = np.full(len(table["point"]), "")
        columns = [table[n] for n in ("point", *own)] + [
            table["metrics"].get(n, empty) for n in metrics
        ]
        for code, *row in zip(*(column.tolist() for column in columns), strict=True):
            if code in before:
                yield *before[code], *row[: len(own)], *after[code], *row[len(own) :]


def write_tables(folder: Path, manifest: dict[str, Any], records: dict[str, np.ndarray]) -> None:
    """`trials.csv` and `cells.csv`, from each label's records."""
    for name, own, table in ("trials.csv", _OF_TRIAL, _trials), ("cells.csv", _OF_CELL, _cells):
        with atomic_file(folder / name) as stream:
            text = io.TextIOWrapper(stream, encoding="utf-8", newline="")
            tables = {label: table(some) for label, some in records.items()}
            csv.writer(text).writerows(_rows(manifest, own, tables))
            text.detach()
