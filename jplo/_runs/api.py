"""`sweep` and `find_boundary`."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from jax import Array

from jplo._api.registry import resolve_method
from jplo._compile.cached_jit import is_tracing
from jplo._foundations.metrics import RECOVERY_ERROR, Field
from jplo._foundations.pytree import with_fields
from jplo._foundations.solution import Solution
from jplo._methods.policy import refines
from jplo._methods.protocol import Method, name_of
from jplo._runs.chunks import check_program
from jplo._runs.progress import progress_bar
from jplo._runs.runner import Runner
from jplo._runs.store import open_store
from jplo._solve.inputs.convert import whole_number
from jplo._sweeps.boundary import Boundary, budget_of, search_boundary
from jplo._sweeps.grid import solve_grid
from jplo._sweeps.noise import Noise
from jplo._sweeps.plan import Plan, make_plan
from jplo._sweeps.problems import Trial
from jplo._sweeps.result import SweepResult, check_tolerance
from jplo._sweeps.settings import described_options, settings_of


def label_of(method: str | Method, label: str | None) -> str:
    """The caller's label, or else the name by which the method was asked for."""
    if label is None:
        return method if isinstance(method, str) else name_of(method)
    if not isinstance(label, str) or not label.strip() or not label.isprintable():
        raise ValueError(f"A label must be one line of printable text, not {label!r}.")
    return label


def warn_if_untold(plan: Plan) -> None:
    """A comparison must show which methods ran without what the others knew."""
    untold = {
        fact: None
        for setup, layout, *_ in plan.programs
        for fact, is_told in (
            ("x ≥ 0", setup.recipe.signal == "nonnegative"),
            ("there are outliers", setup.recipe.outliers is not None and layout.tell_noise),
        )
        if is_told and not refines(setup.method)
    }
    if untold:
        warnings.warn(
            f"The method {name_of(plan.method)!r} cannot use that {' or that '.join(untold)}, and "
            "runs as it always does.",
            stacklevel=3,
        )


@contextlib.contextmanager
def open_runners(
    plans: list[Plan],
    out: str | os.PathLike[str] | None,
    client: Any,
    chunk_size: int | None,
    progress: Callable[[int], object] | None,
) -> Iterator[list[Runner]]:
    """A runner for each plan, all on one store. The plans must draw the same problems."""
    if is_tracing():
        raise TypeError(
            "A sweep that runs in chunks (with out, client, progress or chunk_size, or a boundary "
            "search) cannot be traced. Call it outside jit and vmap."
        )
    if client is not None and not hasattr(client, "submit"):
        raise TypeError(f"client must be a dask.distributed.Client, not {client!r}.")
    size = None if chunk_size is None else whole_number(chunk_size, "chunk_size")
    for plan in plans:
        warn_if_untold(plan)
        for program in plan.programs:
            check_program(program, runs_here=client is None)
    with open_store(out, plans) as store:
        yield [Runner(plan, store, client, size, progress) for plan in plans]


@contextlib.contextmanager
def _open_runner(
    plan: Plan, out: Any, client: Any, chunk_size: Any, progress: Any, total: int | None = None
) -> Iterator[Runner]:
    """For one method, with a bar if `progress` is True, up to `total` or what is missing."""
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(
            f"progress must be True, or a function of each chunk's trials, not {progress!r}."
        )
    with progress_bar(desc=plan.label, disable=progress is not True) as bar:
        report = progress if callable(progress) else bar.update
        with open_runners([plan], out, client, chunk_size, report) as (runner,):
            bar.reset(total or len(runner.missing()))
            yield runner


def _planned(method: str | Method, effort: Any, label: str | None, **arguments: Any) -> Plan:
    """From all the arguments of `sweep` or `find_boundary`."""
    for name in "out", "chunk_size", "progress", "tolerance":
        arguments.pop(name, None)
    return make_plan(resolve_method(method, effort), label_of(method, label), **arguments)


def sweep(
    key: Array,
    d: int = 50,
    m: Any = tuple(range(5, 201, 5)),
    k: Any = 5,
    snr_db: Any = None,
    trials: int = 40,
    field: Field = "real",
    method: str | Method = "auto",
    *,
    over: Mapping[str, Any] | None = None,
    problem: Callable[..., Trial] | None = None,
    metrics: Callable[[Trial, Solution], Mapping[str, Any]] | None = None,
    effort: float | None = None,
    ensemble: Any = "gaussian",
    signal: Any = "gaussian",
    noise: Noise = "gaussian",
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
    """Draw and solve the grid m × k × SNR × `over` × trials of random problems, as one program.

    It works under `jit` and `vmap`, in JAX's default precision. With any of the last four
    arguments it runs the program in chunks instead, and cannot be traced.

    Args:
        key: a JAX key. With field, d, m, k, SNR and its number, it fixes each trial.
        d: the length of x.
        m: the numbers of measurements.
        k: the numbers of nonzeros.
        snr_db: the SNRs, in dB. None is no noise.
        trials: how many in each cell.
        field: "real" or "complex".
        method: a name or a method object, as in `solve`.
        over: further axes, as a dictionary from names to values. A name is an option of the
            method, "effort", "outliers", "d", or a keyword of `problem`. Values that change a
            shape compile apart; the others cost no compile.
        problem: a function `(key, d, m, k, snr_db, **keywords)` that returns a `Trial`, in place
            of `ensemble`, `signal`, `noise` and `outliers`. d, m, k and keywords that are whole
            numbers come as Python ints. Floats are traced, and no noise is an infinite SNR.
        metrics: a function `(trial, solution)` that returns a dictionary of arrays, which are
            kept for each trial. What it does not read of the `Solution` is not computed.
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

    Example:
        >>> import jax, jplo
        >>> key = jax.random.key(0)
        >>> result = jplo.sweep(key, d=20, m=[8, 16, 32], k=[2, 3], trials=10, method="sparta")
        >>> result.error.shape  # m, k, SNR, trial
        (3, 2, 1, 10)
    """
    plan = _planned(**locals())
    if all(option is None for option in (out, client, chunk_size)) and progress in (None, False):
        warn_if_untold(plan)
        if is_tracing():
            return solve_grid(plan)
        return with_fields(
            solve_grid(plan), settings=settings_of(plan), options=described_options(plan)
        )
    with _open_runner(plan, out, client, chunk_size, progress) as runner:
        runner.compute()
        return runner.result()


def find_boundary(
    key: Array,
    d: int = 50,
    m: Any = tuple(range(5, 201, 5)),
    k: Any = 5,
    snr_db: float | None = None,
    trials: int = 40,
    field: Field = "real",
    method: str | Method = "auto",
    *,
    over: Mapping[str, Any] | None = None,
    problem: Callable[..., Trial] | None = None,
    metrics: Callable[[Trial, Solution], Mapping[str, Any]] | None = None,
    effort: float | None = None,
    ensemble: Any = "gaussian",
    signal: Any = "gaussian",
    noise: Noise = "gaussian",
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

    The arguments are those of `sweep`, with m rising and at most one SNR. Each point of `over`
    gets a boundary of its own. A trial is a success if its error is below `tolerance`.
    """
    plan = _planned(**locals())
    check_tolerance(tolerance)
    with _open_runner(plan, out, client, chunk_size, progress, budget_of(plan)) as runner:
        return search_boundary(plan, runner.solve, tolerance)
