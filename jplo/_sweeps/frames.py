"""A `SweepResult` for xarray and pandas."""

from collections.abc import Container, Iterable
from typing import Any

import numpy as np

from jplo._foundations.extras import import_extra


def free_names(names: Iterable[str], taken: Container[str]) -> list[str]:
    """The names of a caller's axes or metrics. One that is taken gets a "_" at its end."""
    found: list[str] = []
    for name in names:
        while name in taken or name in found:
            name += "_"
        found.append(name)
    return found


def of_finished(result: Any, values: Any) -> np.ma.MaskedArray:
    """One number for each trial, with those in gaps masked."""
    return np.ma.masked_array(np.asarray(values), ~np.asarray(result.finished))


def as_dataset(result: Any) -> Any:
    """With a variable for each array and metric."""
    own = "error", "residual", "iterations", "finished", "success_rate", "revision", "seconds"
    arrays = {name: getattr(result, name) for name in own if getattr(result, name) is not None}
    axes = free_names(result.axes, (*own, "method"))
    coordinates = dict(zip(axes, map(np.asarray, result.axes.values()), strict=True))
    coordinates |= {"trial": np.arange(result.error.shape[-1])}
    names = free_names(result.metrics, (*own, *coordinates, "method"))
    variables = {}
    for name, values in (*arrays.items(), *zip(names, result.metrics.values(), strict=True)):
        dimensions = *coordinates, *(f"{name}_{axis}" for axis in range(np.ndim(values)))
        variables[name] = dimensions[: np.ndim(values)], np.asarray(values)
    attributes = {"field": result.field} | ({} if result.d is None else {"d": result.d})
    dataset = import_extra("xarray", "xarray").Dataset
    return dataset(variables, coordinates | {"method": result.method}, attributes)


def as_frame(result: Any, tolerance: float) -> Any:
    """With a row for each cell."""
    pandas, errors = import_extra("pandas", "pandas"), of_finished(result, result.error)
    low, high = result.success_interval(tolerance=tolerance)
    own = {
        "trials": errors.count(-1),
        "successes": (np.asarray(result.error) < tolerance).sum(-1),
        "success_rate": result.success_rate_at(tolerance),
        "success_low": low,
        "success_high": high,
        "median_error": np.ma.median(errors, -1).filled(np.nan),
        "seconds": np.nan if result.seconds is None else result.seconds,
    }
    grid = np.meshgrid(*map(np.asarray, result.axes.values()), indexing="ij")
    shared = {"method": result.method, "field": result.field, "d": result.d}
    given = shared | (result.selected or {}) | dict(zip(result.axes, grid, strict=True))
    means = {
        name: of_finished(result, values).mean(-1).filled(np.nan)
        for name, values in result.metrics.items()
        if np.ndim(values) == errors.ndim
    }
    names = free_names([*given, *means], own)
    columns = dict(zip(names[: len(given)], given.values(), strict=True)) | own
    columns |= dict(zip(names[len(given) :], means.values(), strict=True))
    return pandas.DataFrame({n: np.broadcast_to(v, low.shape).ravel() for n, v in columns.items()})
