"""The benchmark's timings, each meant for a process of its own."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jplo
from experiments.common import KEY, draw_many, in_turns, outside, peak_mib, timed
from experiments.numpy_baseline import ADMM_ITERATIONS, seconds_per_iteration

TRANSITION = (16, 20, 24, 32)


def reference_problems() -> dict[str, Any]:
    """The baseline's seconds; and the seconds and recoveries of each way, on NumPy input."""
    runs = [dict(np.load(path)) for path in sorted(outside("reference").glob("*.npz"))]

    def in_a_loop(method: str, A: Any, b: Any) -> list[Any]:
        return [jplo.solve(*problem, 5, method).x for problem in zip(A, b, strict=True)]

    # It returns whole solutions, so that XLA cannot leave out the status.
    vmapped = jax.jit(jax.vmap(lambda A, b: jplo.solve(A, b, 5)))
    ways = {
        "`auto`, under `jit(vmap)`": lambda A, b: vmapped(A, b).x,
        "`auto`, in a Python loop": functools.partial(in_a_loop, "auto"),
        "`lifted`, in a Python loop": functools.partial(in_a_loop, "lifted"),
    }

    def recoveries(run: dict[str, Any], way: Any) -> int:
        return int((jplo.relative_error(np.array(way(run["A"], run["b"])), run["x"]) < 1e-3).sum())

    def turn(run: dict[str, Any]) -> list[float]:
        iterations = ADMM_ITERATIONS * run["dca_steps"].sum()
        ours = (timed(functools.partial(way, run["A"], run["b"]), 3)[0] for way in ways.values())
        return [seconds_per_iteration(run["A"][0], run["b"][0]) * iterations, *ours]

    counts = [sum(recoveries(run, way) for run in runs) for way in ways.values()]
    # Many turns of like length, so that both sides meet the noisy machine's quiet moments.
    turns = [[turn(run) for run in runs] for _ in range(20)]
    baseline, *seconds = np.min(turns, axis=0).sum(0).tolist()
    return {"baseline": baseline, "ways": list(zip(ways, seconds, counts, strict=True))}


def lane_counts(method: str, field: str, d: int, m: list[int], k: int, trials: int) -> list[float]:
    """Seconds for a sweep with 1, 4 and 8 lanes."""
    sweep = functools.partial(jplo.sweep, KEY, d, m, k, None, trials, field, method)
    ways = {str(lanes): functools.partial(sweep, lanes=lanes) for lanes in (1, 4, 8)}
    return list(in_turns(ways, 7).values())


def scheduling() -> dict[str, float]:
    """Seconds for the same 200 trials across the transition, run in several ways."""
    cells = [draw_many(100, 50, m, 5, None, field="real") for m in (16, 24)]
    stacked = [(cell.A, cell.b, cell.key) for cell in cells]
    singles = [trial for cell in stacked for trial in zip(*cell, strict=True)]

    def one(trial: tuple[Any, ...]) -> Any:
        return jplo.solve(trial[0], trial[1], 5, noise=0.0, key=trial[2]).x

    sweep = functools.partial(jplo.sweep, KEY, 50, (16, 24), 5, None, 100)
    vmapped = jax.jit(jax.vmap(one))
    ways = {
        "sweep": sweep,
        "`solve`, one by one": lambda: [one(trial) for trial in singles],
        "`vmap` of `solve`": lambda: [vmapped(cell) for cell in stacked],
    }
    return in_turns(ways, 3)


def core_scaling() -> dict[str, float]:
    """Seconds on one device and on two."""
    sweep = functools.partial(jplo.sweep, KEY, 50, TRANSITION, 5, None, 200)
    return in_turns({str(n): functools.partial(sweep, devices=n) for n in (1, 2)}, 7)


def transition_sweep(trials: int) -> tuple[float, float]:
    """Warm seconds, and the peak memory in MiB."""
    sweep = functools.partial(jplo.sweep, KEY, 50, TRANSITION, 5, None, trials)
    return timed(sweep, repeats=4)[0], peak_mib()


def _inner_step(field: str, d: int, m: int) -> list[float]:
    trial, steps, parts = jplo.draw_trial(KEY, d, m, 5, field=field), 2000, 1 + (field == "complex")

    def one_round(count: int) -> Any:
        return jplo.solve(trial.A, trial.b, 5, jplo.Factored(effort=1e-3, steps=count)).x

    @jax.jit
    def products(matrix: Any, transposed: Any, v: Any) -> Any:
        return jax.lax.fori_loop(0, steps, lambda _, v: v @ transposed @ matrix, v)

    # A round holds 16 columns, and a complex A as one real matrix.
    matrix, v = jnp.ones((parts * m, parts * d), "f4"), jnp.zeros((16, parts * d), "f4")
    ways = {
        "short": functools.partial(one_round, steps),
        "long": functools.partial(one_round, 2 * steps),
        "products": functools.partial(products, matrix, matrix.T, v),
    }
    short, long, alone = in_turns(ways, 15).values()
    return [(long - short) / steps, alone / steps]


def inner_steps() -> list[Any]:
    """Seconds for a descent step, and for its products alone."""
    cases = [("real", 50, 32), ("complex", 50, 40), ("real", 1000, 208)]
    return [(case, _inner_step(*case)) for case in cases]
