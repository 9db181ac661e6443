"""`jplo sweep`."""

import argparse
import contextlib
import logging
import warnings
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jplo._api.registry import METHODS
from jplo._cli.inputs import only
from jplo._cli.methods import methods_of
from jplo._cli.plot import FIGURE_NAME, draw_run
from jplo._cli.process import add_process_options, key_of_seed, set_up_process
from jplo._cli.ranges import count_list, named_values, number_list
from jplo._cli.tables import boundary_table, success_table
from jplo._cli.terminal import say
from jplo._files.budget import DEFAULT_LIMIT_GIB, Budget
from jplo._files.files import open_source
from jplo._foundations.extras import import_extra
from jplo._runs.api import open_runners
from jplo._runs.progress import progress_bar
from jplo._sweeps.boundary import budget_of, search_boundary
from jplo._sweeps.noise import NOISES
from jplo._sweeps.plan import make_plan
from jplo._sweeps.result import revisions_in
from jplo._sweeps.signals import SIGNALS


def add_options(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    parser.epilog = "A list is 2,4,8 or a range first:last:step, which includes its end."
    add = parser.add_argument
    add("--d", type=int, default=50, help="the length of x (default: 50)")
    add(
        "--m",
        type=count_list,
        default="5:200:5",
        metavar="LIST",
        help="measurements (default: 5:200:5)",
    )
    add("--k", "-k", type=count_list, default="5", metavar="LIST", help="nonzeros (default: 5)")
    add(
        "--snr-db", "--snr", type=number_list, metavar="LIST", help="SNRs in dB (default: no noise)"
    )
    add("--trials", type=int, default=40, help="trials in each cell (default: 40)")
    add("--field", choices=("real", "complex"), default="real", help="default: real")
    add(
        "--method",
        default="auto",
        metavar="NAMES",
        help=f"any of {', '.join(METHODS)}, or module:name, with commas (default: auto)",
    )
    each: Any = {"type": named_values, "action": "append"}
    add("--set", metavar="NAME=VALUE", help="an option of the methods; may be repeated", **each)
    add(
        "--over",
        metavar="NAME=LIST",
        help="an axis: an option, d or outliers; may be repeated",
        **each,
    )
    add(
        "--effort",
        type=float,
        help="scales the time that a method with restarts spends on a failure",
    )
    add("--label", action="append", help="a name for each method's results, in their order")
    add(
        "--ensemble",
        default="gaussian",
        help="gaussian, coded-diffraction, fourier, partial-fourier, or a file whose matrix A "
        "supplies rows",
    )
    add("--max-gib", type=float, default=DEFAULT_LIMIT_GIB, help="the most memory for that file")
    add("--signal", choices=SIGNALS, default="gaussian", help="the nonzeros (default: gaussian)")
    add("--noise", choices=NOISES, default="gaussian", help="at those SNRs (default: gaussian)")
    add("--outliers", type=float, default=0.0, metavar="SHARE", help="of rows with wild values")
    add("--unknown-k", action="store_true", help="do not tell the method k")
    add("--unknown-noise", action="store_true", help="do not tell the method the noise level")
    add(
        "--boundary",
        action="store_true",
        help="find m at 50%% and 90%% success, from a fifth of the trials",
    )
    add(
        "--out",
        "-o",
        type=Path,
        metavar="DIR",
        help="the run's folder, resumed if it exists (default: under runs/)",
    )
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler whose workers solve the chunks")
    add("--chunk-size", type=int, help="trials in a chunk (default: sized by time)")
    add("--lanes", type=int, help="trials that each device steps at once")
    add_process_options(parser)


def _ensemble(name: str, max_gib: float) -> Any:
    if not Path(name).exists() or Path(name).is_dir():
        return name
    source = open_source(Path(name), Budget(max_gib))
    question = f"Which variable is A? Save it in a file of its own. {source.contents()}"
    matrix = only(source.unnamed("A"), lambda reading: len(reading.shape) == 2, question)
    say(*matrix.doubts, f"Rows are drawn from {matrix}")
    return matrix.load()


def _default_folder(options: argparse.Namespace) -> Path:
    """Runs that could not share a folder get different ones."""
    parts = [f"d{options.d}", options.field, f"seed{options.seed}"]
    parts += [Path(options.ensemble).stem] * (options.ensemble != "gaussian")
    parts += [options.signal] * (options.signal != "gaussian")
    parts += [options.noise] * (options.noise != "gaussian")
    parts += [f"outliers{options.outliers}"] * (options.outliers != 0)
    parts += [options.precision] * (options.precision != "float64")
    parts += [f"effort{options.effort}"] * (options.effort is not None)
    parts += [quote(f"{name}{values[0]}", safe="") for name, values in sorted(options.set or ())]
    parts += [quote(f"over-{name}", safe="") for name in sorted(dict(options.over or ()))]
    parts += ["unknown-k"] * options.unknown_k + ["unknown-noise"] * options.unknown_noise
    return Path("runs", "-".join(parts))


def _connect(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    distributed = import_extra("distributed", "cluster")
    # The client logs a traceback for each fault that the sweep then reports in one line.
    for name in "distributed", "distributed.client", "asyncio", "tornado":
        logging.getLogger(name).setLevel(logging.CRITICAL)
    return distributed.Client(address, timeout=15)


def run(options: argparse.Namespace) -> int:
    """Run or resume the sweep, and report it."""
    set_up_process(options)
    methods, out = methods_of(options), options.out or _default_folder(options)
    if not 0 <= options.seed < 2**32:
        raise ValueError(f"--seed must be from 0 to 2³² − 1, not {options.seed}.")
    shared = {n: getattr(options, n) for n in ("d", "m", "k", "snr_db", "trials", "field", "lanes")}
    shared |= {n: getattr(options, n) for n in ("signal", "noise", "outliers")}
    shared |= {
        "key": key_of_seed(options.seed),
        "tell_k": not options.unknown_k,
        "tell_noise": not options.unknown_noise,
        "client": options.scheduler,
        "ensemble": _ensemble(options.ensemble, options.max_gib),
        **dict.fromkeys(("devices", "problem", "metrics")),
    }
    plans = [make_plan(one, label, over=over, **shared) for label, (one, over) in methods.items()]
    searched = sum(map(budget_of, plans)) if options.boundary else None
    with (
        _connect(options.scheduler) as client,
        # `disable=None` draws the bar on a terminal only, and keeps a log file quiet.
        progress_bar(disable=None, leave=False) as bar,
        open_runners(plans, out, client, options.chunk_size, bar.update) as runners,
    ):
        missing = sum(len(runner.missing()) for runner in runners)
        bar.reset(searched or missing)
        boundaries = []
        for runner in runners:
            bar.set_description(runner.plan.label)
            if options.boundary:
                boundaries.append(search_boundary(runner.plan, runner.solve))
            else:
                runner.compute()
        computed = missing - sum(len(runner.missing()) for runner in runners)
        results = [runner.result() for runner in runners]

    say(boundary_table(boundaries) if boundaries else success_table(results))
    for result in results:
        if len(mixed := revisions_in(result)) > 1:
            say(f"{result.method} mixes revisions {mixed}; cells.csv has them apart.")
    say(f"Computed {computed:,} new trials. All trials: {out / 'trials.csv'}")
    try:
        draw_run(results, out / FIGURE_NAME, boundaries)
    except ImportError as error:
        warnings.warn(f"No figure was drawn. {error} Then run: jplo plot {out}", stacklevel=2)
    return 0
