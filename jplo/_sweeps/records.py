"""Trials as NumPy record arrays: the form in which they are chunked, stored and merged."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jplo._sweeps.result import SweepResult

TRIAL = np.dtype([("m", "i4"), ("k", "i4"), ("snr_db", "f8"), ("trial", "i4")])
_OUTCOME = ("error", "f8"), ("residual", "f8"), ("iterations", "i4")
RECORD = np.dtype([*TRIAL.descr, *_OUTCOME, ("revision", "i4"), ("seconds", "f8")])
TRIAL_COLUMNS, RECORD_COLUMNS = (tuple(dtype.names or ()) for dtype in (TRIAL, RECORD))


def from_columns(columns: Any, dtype: np.dtype) -> np.ndarray:
    """A record array from anything that gives equally long columns by name."""
    records = np.empty(len(columns["m"]), dtype)
    for name in dtype.names or ():
        records[name] = columns[name]
    return records


def grid_trials(m: Sequence[int], k: Sequence[int], snr_db: Sequence[float], n: int) -> np.ndarray:
    """Each trial of a grid once, trial 0 of every cell first: any prefix is a fair sample."""
    axes = np.meshgrid(np.arange(n), np.unique(m), np.unique(k), np.unique(snr_db), indexing="ij")
    names = ("trial", "m", "k", "snr_db")
    return from_columns({name: axis.ravel() for name, axis in zip(names, axes, strict=True)}, TRIAL)


def is_among(trials: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of `trials` occur in `others`. Either may hold outcomes too."""
    raw = np.dtype((np.void, TRIAL.itemsize))
    return np.isin(from_columns(trials, TRIAL).view(raw), from_columns(others, TRIAL).view(raw))


def to_result(
    records: np.ndarray,
    axes: Sequence[Sequence[float]],
    trials: int,
    settings: dict[str, Any],
    label: str,
) -> SweepResult:
    """The records that lie on the grid `axes` = (m, k, snr_db), with NaN in its gaps."""
    distinct = [np.unique(axis, return_inverse=True) for axis in axes]
    on_grid = records["trial"] < trials
    for name, (values, _) in zip(TRIAL_COLUMNS, distinct, strict=False):
        on_grid &= np.isin(records[name], values)
    records = records[on_grid]
    places = [
        np.searchsorted(v, records[n]) for n, (v, _) in zip(TRIAL_COLUMNS, distinct, strict=False)
    ]

    def spread(column: Any, gap: Any, dtype: Any) -> np.ndarray:
        array = np.full((*(len(values) for values, _ in distinct), trials), gap, dtype)
        array[(*places, records["trial"])] = column
        return array[np.ix_(*(order for _, order in distinct))]

    seconds = np.ma.masked_invalid(spread(records["seconds"], np.nan, float))
    m, k, snr_db = (np.asarray(axis) for axis in axes)
    return SweepResult(
        error=spread(records["error"], np.nan, float),
        residual=spread(records["residual"], np.nan, float),
        iterations=spread(records["iterations"], 0, np.int32),
        finished=spread(True, False, bool),
        m=m,
        k=k,
        snr_db=snr_db,
        d=settings["d"],
        field=settings["field"],
        method=label,
        revision=spread(records["revision"], 0, np.int32),
        seconds=seconds.mean(-1).filled(np.nan),
        settings=settings,
    )
