"""Speed and success. Run it on an idle Linux machine.

Each probe runs in a fresh process, pinned to one core or two. All are warm; see `start_up`.
"""

import json
import os
import subprocess
import sys
from typing import Any

import jplo
from experiments.common import KEY, outside, panels, publish, run_parts, save


def probe(core_count: int, name: str, *arguments: Any, module: str = "experiments.probes") -> Any:
    """What a function of `module` returns in a process of its own."""
    pinned = ",".join(map(str, sorted(os.sched_getaffinity(0))[:core_count]))
    program = f"import json, {module} as m; print(json.dumps(m.{name}(*{arguments!r})))"
    # Overrides of OpenBLAS's kernel would slow the NumPy baseline, and flatter every ratio.
    ignored = ("OPENBLAS_", "JAX_COMPILATION_CACHE")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(ignored)}
    command = ["taskset", "-c", pinned, sys.executable, "-c", program]
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def reference() -> None:
    """The 80 reference problems, against the NumPy loop."""
    outside("reference")
    found = probe(1, "reference_problems")
    rows = [["NumPy baseline", f"{found['baseline']:.0f} s", "1×", 74]]
    for way, seconds, recovered in found["ways"]:
        ratio = f"{found['baseline'] / seconds:,.0f}×"
        rows.append([way, f"{1e3 * seconds:.0f} ms", ratio, recovered])
    publish("reference", ["method", "time", "speed", "recovered of 80"], rows)


def success() -> None:
    """Success rates of `auto` with default options."""
    rows = []
    for field, d, k, m in [
        ("real", 50, 5, 25),
        ("complex", 50, 5, 30),
        ("real", 1000, 10, 130),
        ("real", 1000, 10, 200),
        ("real", 3000, 30, 600),
    ]:
        trials = 200 if d < 1000 else 50
        rate = jplo.sweep(KEY, d, m, k, None, trials, field).success_rate.item()
        rows.append([field, d, k, m, trials, f"{rate:.2f}"])
    publish("success", ["field", "d", "k", "m", "trials", "success"], rows)


def sweeps() -> None:
    """A sweep against its alternatives, and with more trials."""
    one = probe(1, "scheduling")
    sweep = one.pop("sweep")
    rows = [
        [f"against {name}", f"{seconds / sweep:.2f}× as fast: {sweep:.2f} s, not {seconds:.2f} s"]
        for name, seconds in one.items()
    ]
    (few, less), (many, more) = (probe(2, "transition_sweep", trials) for trials in (100, 1000))
    time = f"{many / few:.1f}× the time: {many:.2f} s, not {few:.2f} s"
    rows.append(["with ten times the trials", f"{time}; {more / less:.2f}× the peak memory"])
    alone, both = probe(2, "core_scaling").values()
    rows.append(["on two devices", f"{alone / both:.2f}× as fast: {both:.2f} s, not {alone:.2f} s"])
    publish("sweep-costs", ["a sweep", "measured"], rows)


def lanes() -> None:
    """Lanes against the method and the size, across each transition, on two devices."""
    rows = []
    for case in [
        ("auto", "real", 50, [16, 20, 24, 32], 5, 48),
        ("auto", "complex", 50, [24, 28, 32], 5, 48),
        ("auto", "real", 50, [40, 50, 60], 16, 48),
        ("auto", "real", 50, [100, 128], 5, 200),
        ("auto", "real", 200, [40, 48, 64], 8, 24),
        ("sparta", "real", 50, [40, 60], 5, 200),
        ("lifted", "real", 50, [20, 32], 5, 24),
    ]:
        method, field, d, m, k, _ = case
        times = (f"{1e3 * seconds:.0f} ms" for seconds in probe(2, "lane_counts", *case))
        rows.append([f"`{method}`", field, d, f"{m[0]} to {m[-1]}", k, *times])
    header = ["method", "field", "d", "m", "k", "1 lane", "4 lanes", "8 lanes"]
    publish("lanes", header, rows)


def heat_map() -> None:
    """A 50 × 25 grid with 40 trials a cell."""
    result = jplo.sweep(KEY, 50, range(2, 101, 2), range(1, 26))
    figure, (ax,) = panels(1, width=6.0)
    jplo.plots.heat_map(result, ax)
    save(figure, "heat_map")


def effort() -> None:
    """Success against effort, down to the uniqueness counts."""
    figure, axes = panels(2)
    for ax, (field, m) in zip(
        axes, {"real": range(10, 27, 2), "complex": range(18, 35, 2)}.items(), strict=True
    ):
        result = jplo.sweep(KEY, 50, m, 5, None, 50, field, over={"effort": [0.01, 0.1, 1, 10]})
        jplo.plots.success_curves(result, ax)
    save(figure, "effort")


def inner_step() -> None:
    """One descent step against its two matrix products."""
    rows = [
        [*case, *(f"{1e6 * seconds:,.1f} µs" for seconds in times), f"{times[0] / times[1]:.1f}×"]
        for case, times in probe(1, "inner_steps")
    ]
    publish(
        "inner-step",
        ["field", "d", "m", "step", "products alone", "step / products"],
        rows,
    )


if __name__ == "__main__":
    run_parts(reference, success, sweeps, lanes, inner_step, heat_map, effort)
