"""Trials as NumPy record arrays: the form in which they are chunked, stored and merged."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jplo._sweeps.axes import VARIED, Over, codes_of
from jplo._sweeps.result import SweepResult, held_axes

TRIAL = np.dtype([("m", "i4"), ("k", "i4"), ("snr_db", "f8"), ("point", "i8"), ("trial", "i4")])
"""`point` is the code of the trial's values on the axes of `over`."""
_OUTCOME = ("error", "f8"), ("residual", "f8"), ("iterations", "i4")
RECORD = np.dtype([*TRIAL.descr, *_OUTCOME, ("revision", "i4"), ("seconds", "f8")])
TRIAL_COLUMNS = tuple(TRIAL.names or ())
METRIC = "metrics."
"""This stands before the name of a metric's column."""


def from_columns(columns: Any, dtype: np.dtype) -> np.ndarray:
    """A record array from anything that gives equally long columns by name."""
    records = np.empty(len(columns["m"]), dtype)
    for name in dtype.names or ():
        records[name] = columns[name]
    return records


def as_records(columns: dict[str, Any]) -> np.ndarray:
    """Finished trials, with any metrics among the columns."""
    names = sorted(name for name in columns if name.startswith(METRIC))
    metrics = [(name, columns[name].dtype, columns[name].shape[1:]) for name in names]
    return from_columns(columns, np.dtype([*RECORD.descr, *metrics]))


def metrics_in(records: np.ndarray) -> dict[str, np.ndarray]:
    """Their columns, by the caller's names."""
    names = (name for name in records.dtype.names or () if name.startswith(METRIC))
    return {name.removeprefix(METRIC): records[name] for name in names}


def grid_trials(axes: Sequence[Any], over: Over, trials: int) -> np.ndarray:
    """Each trial of (m, k, snr_db) and `over` once, trial 0 of every cell first.

    So any prefix is a fair sample.
    """
    grid = np.meshgrid(np.arange(trials), *map(np.unique, axes), codes_of(over), indexing="ij")
    names = "trial", *TRIAL_COLUMNS[:-1]
    return from_columns({name: axis.ravel() for name, axis in zip(names, grid, strict=True)}, TRIAL)


def is_among(trials: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of `trials` occur in `others`. Either may hold outcomes too."""
    raw = np.dtype((np.void, TRIAL.itemsize))
    return np.isin(from_columns(trials, TRIAL).view(raw), from_columns(others, TRIAL).view(raw))


def to_result(
    records: np.ndarray,
    axes: Sequence[Sequence[float]],
    over: Over,
    trials: int,
    settings: dict[str, Any],
    options: dict[str, Any],
    label: str,
) -> SweepResult:
    """The records that lie on the grid of `axes` = (m, k, snr_db) and `over`. Gaps are NaN."""
    distinct = [np.unique(axis, return_inverse=True) for axis in (*axes, codes_of(over))]
    on_grid = records["trial"] < trials
    for name, (values, _) in zip(TRIAL_COLUMNS, distinct, strict=False):
        on_grid &= np.isin(records[name], values)
    records = records[on_grid]
    places = [
        np.searchsorted(v, records[n]) for n, (v, _) in zip(TRIAL_COLUMNS, distinct, strict=False)
    ]

    def spread(column: np.ndarray) -> Any:
        shape, gap = (trials, *column.shape[1:]), np.nan if column.dtype.kind in "fc" else 0
        array = np.full((*(len(values) for values, _ in distinct), *shape), gap, column.dtype)
        array[(*places, records["trial"])] = column
        array = array[np.ix_(*(order for _, order in distinct))]
        return array.reshape(*map(len, (*axes, *over.values())), *shape)

    m, k, snr_db = (np.asarray(axis) for axis in axes)
    return SweepResult(
        **{name: spread(records[name]) for name in ("error", "residual", "iterations", "revision")},
        finished=spread(np.ones(len(records), bool)),
        m=m,
        k=k,
        snr_db=snr_db,
        d=None if settings["d"] == VARIED else settings["d"],
        field=settings["field"],
        method=label,
        seconds=np.ma.masked_invalid(spread(records["seconds"])).mean(-1).filled(np.nan),
        settings=settings,
        over=held_axes(over),
        metrics={name: spread(column) for name, column in metrics_in(records).items()},
        options=options,
    )
