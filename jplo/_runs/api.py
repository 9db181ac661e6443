"""`sweep` and `find_boundary`."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax import Array

from jplo._api.registry import resolve_method
from jplo._compile.cached_jit import is_tracing
from jplo._foundations.metrics import RECOVERY_ERROR
from jplo._foundations.pytree import with_fields
from jplo._methods.policy import refines
from jplo._methods.protocol import Method, name_of
from jplo._runs.chunks import check_program, program_of
from jplo._runs.manifest import settings_of
from jplo._runs.progress import progress_bar
from jplo._runs.runner import Runner
from jplo._runs.store import open_store
from jplo._solve.inputs.convert import whole_number
from jplo._sweeps.boundary import Boundary, budget_per_k, search_boundary
from jplo._sweeps.grid import solve_grid
from jplo._sweeps.plan import Plan, make_plan
from jplo._sweeps.result import SweepResult, check_tolerance


def label_of(method: str | Method, label: str | None) -> str:
    """The caller's label, or else the name by which the method was asked for."""
    if label is None:
        return method if isinstance(method, str) else name_of(method)
    if not isinstance(label, str) or not label.strip() or not label.isprintable():
        raise ValueError(f"A label must be one line of printable text, not {label!r}.")
    return label


def warn_if_untold(plan: Plan, method: Method) -> None:
    """A comparison must show which methods ran without what the others knew."""
    is_told = {
        "x ≥ 0": plan.recipe.signal == "nonnegative",
        "there are outliers": plan.recipe.outliers is not None and plan.layout.tell_noise,
    }
    if any(is_told.values()) and not refines(method):
        facts = " or that ".join(fact for fact, holds in is_told.items() if holds)
        warnings.warn(
            f"The method {name_of(method)!r} cannot use that {facts}, and runs as it always does.",
            stacklevel=3,
        )


@contextlib.contextmanager
def open_runners(
    plan: Plan,
    methods: dict[str, Method],
    out: str | os.PathLike[str] | None,
    client: Any,
    chunk_size: int | None,
    progress: Callable[[int], object] | None,
) -> Iterator[list[Runner]]:
    """A runner for each labelled method, all on one store."""
    if is_tracing():
        raise TypeError(
            "A sweep that runs in chunks (with out, client, progress or chunk_size, or a boundary "
            "search) cannot be traced. Call it outside jit and vmap."
        )
    if client is not None and not hasattr(client, "submit"):
        raise TypeError(f"client must be a dask.distributed.Client, not {client!r}.")
    size = None if chunk_size is None else whole_number(chunk_size, "chunk_size")
    for method in methods.values():
        warn_if_untold(plan, method)
        check_program(program_of(plan, method), runs_here=client is None)
    with open_store(out, plan, methods) as store:
        yield [
            Runner(plan, m, label, store, client, size, progress) for label, m in methods.items()
        ]


@contextlib.contextmanager
def _open_runner(
    plan: Plan,
    methods: dict[str, Method],
    out: Any,
    client: Any,
    chunk_size: Any,
    progress: Any,
    total: int | None = None,
) -> Iterator[Runner]:
    """For one method, with a bar if `progress` is True, up to `total` or what is missing."""
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(
            f"progress must be True, or a function of each chunk's trials, not {progress!r}."
        )
    with progress_bar(desc=next(iter(methods)), disable=progress is not True) as bar:
        report = progress if callable(progress) else bar.update
        with open_runners(plan, methods, out, client, chunk_size, report) as (runner,):
            bar.reset(total or len(runner.missing()))
            yield runner


def sweep(
    key: Array,
    d: int = 50,
    m: Any = tuple(range(5, 201, 5)),
    k: Any = 5,
    snr_db: Any = None,
    trials: int = 40,
    field: str = "real",
    method: str | Method = "auto",
    *,
    effort: float | None = None,
    ensemble: Any = "gaussian",
    signal: Any = "gaussian",
    noise: str = "gaussian",
    outliers: float = 0.0,
    tell_k: bool = True,
    tell_noise: bool = True,
    lanes: int | None = None,
    devices: int | Sequence[Any] | None = None,
    label: str | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    progress: bool | Callable[[int], object] | None = None,
) -> SweepResult:
    """Draw and solve the grid m × k × SNR × trials of random problems, as one compiled program.

    It works under `jit`, in JAX's default precision. With any of the last four arguments it
    runs the program in chunks instead, and cannot be traced.

    Args:
        key: a JAX key. With field, d, m, k, SNR and its number, it fixes each trial.
        d: the length of x.
        m: the numbers of measurements.
        k: the numbers of nonzeros.
        snr_db: the SNRs, in dB. None is no noise.
        trials: how many in each cell.
        field: "real" or "complex".
        method: a name or a method object, as in `solve`.
        effort: as in `solve`.
        ensemble: "gaussian", "coded-diffraction", "fourier", "partial-fourier" for m rows of the
            DFT, `RandomMasks`, a matrix to draw rows from, or a function `(key, m, d)` that
            returns a matrix or an operator.
        signal: the nonzeros: "gaussian"; "flat", of equal moduli; "decaying", as 1, ½, ⅓…;
            "nonnegative", which the method is told; or a function `(key, k)` that returns them.
        noise: "gaussian" or "poisson" on b; or "amplitude", Gaussian on |A x|, to which the SNR
            then refers.
        outliers: the share of rows that are replaced by wild values.
        tell_k: whether the method is given each trial's k.
        tell_noise: whether it is given the noise's kind and size, and that there are outliers.
        lanes: how many trials each device steps at once. Memory follows this. By default 1 on
            a CPU, and 64 on other devices.
        devices: how many devices to use, or which. By default all local ones.
        label: the name of these results. By default the method's.
        out: a folder that keeps each finished chunk. Trials already there are not run again.
        client: a `dask.distributed.Client` that solves the chunks.
        chunk_size: trials in a chunk, at most 2,048. By default chunks are sized by time.
        progress: True shows a bar. A function is called after each chunk, with its trials' number.
    """
    chosen, label = resolve_method(method, effort), label_of(method, label)
    plan = make_plan(
        *(key, d, m, k, snr_db, trials, field),
        tell_k=tell_k,
        tell_noise=tell_noise,
        lanes=lanes,
        devices=devices,
        client=client,
        ensemble=ensemble,
        signal=signal,
        noise=noise,
        outliers=outliers,
    )
    if all(option is None for option in (out, client, chunk_size)) and progress in (None, False):
        warn_if_untold(plan, chosen)
        result = solve_grid(plan, chosen, label)
        return result if is_tracing() else with_fields(result, settings=settings_of(plan))
    with _open_runner(plan, {label: chosen}, out, client, chunk_size, progress) as runner:
        runner.compute()
        return runner.result()


def find_boundary(
    key: Array,
    d: int = 50,
    m: Any = tuple(range(5, 201, 5)),
    k: Any = 5,
    snr_db: float | None = None,
    trials: int = 40,
    field: str = "real",
    method: str | Method = "auto",
    *,
    effort: float | None = None,
    ensemble: Any = "gaussian",
    signal: Any = "gaussian",
    noise: str = "gaussian",
    outliers: float = 0.0,
    tell_k: bool = True,
    tell_noise: bool = True,
    lanes: int | None = None,
    devices: int | Sequence[Any] | None = None,
    label: str | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    progress: bool | Callable[[int], object] | None = None,
    tolerance: float = RECOVERY_ERROR,
) -> Boundary:
    """For each k, the m at 50% and at 90% success, from a fifth of the trials that `sweep` runs.

    The arguments are those of `sweep`, with m rising and at most one SNR. A trial is a success
    if its error is below `tolerance`.
    """
    check_tolerance(tolerance)
    methods = {label_of(method, label): resolve_method(method, effort)}
    plan = make_plan(
        *(key, d, m, k, snr_db, trials, field),
        tell_k=tell_k,
        tell_noise=tell_noise,
        lanes=lanes,
        devices=devices,
        client=client,
        ensemble=ensemble,
        signal=signal,
        noise=noise,
        outliers=outliers,
    )
    total = budget_per_k(plan) * len(plan.k)
    with _open_runner(plan, methods, out, client, chunk_size, progress, total) as runner:
        return search_boundary(plan, runner.solve, tolerance)
