"""The benchmark's timings, each meant for a process of its own."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jplo._solve.pipeline import prepare

import jplo
from experiments.common import FIELDS, KEY, draw_many, outside, peak_mib, timed
from experiments.numpy_baseline import ADMM_ITERATIONS, seconds_per_iteration
from jplo._fitting.evidence import refine
from jplo._methods.factored.descent import descend
from jplo._methods.factored.method import _round_settings
from jplo._solve.inputs import gather

TRANSITION = (16, 20, 24, 32)


def reference_problems() -> dict[str, Any]:
    """The baseline's seconds, and each method's seconds and recoveries through plain `solve`."""
    runs = [dict(np.load(path)) for path in sorted(outside("reference").glob("*.npz"))]

    def solve_all(run: dict[str, Any], method: str) -> list[Any]:
        return [jplo.solve(A, b, 5, method).x for A, b in zip(run["A"], run["b"], strict=True)]

    methods, recovered, turns = ("auto", "lifted"), [], []
    for run in runs:
        works = [functools.partial(solve_all, run, method) for method in methods]
        errors = [jplo.relative_error(np.array(work()), run["x"]) for work in works]
        recovered.append(np.sum(np.array(errors) < 1e-3, axis=1))
        iterations = ADMM_ITERATIONS * run["dca_steps"].sum()

        def turn(run: Any = run, works: Any = works, iterations: int = iterations) -> list[float]:
            baseline = seconds_per_iteration(run["A"][0], run["b"][0]) * iterations
            return [baseline, *(timed(work, repeats=5)[0] for work in works)]

        # Each size's best of ten, taken in turns, so that a noisy machine treats all alike.
        turns.append(np.minimum(turn(), turn()))
    baseline, *seconds = np.sum(turns, axis=0).tolist()
    counts = np.sum(recovered, axis=0).tolist()
    return {"baseline": baseline} | {m: (seconds[i], counts[i]) for i, m in enumerate(methods)}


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
        "itself with 8 lanes": functools.partial(sweep, lanes=8),
    }
    jax.block_until_ready([way() for way in ways.values()])
    # Taking turns lets a noisy machine slow every way alike.
    turns = [[timed(way)[0] for way in ways.values()] for _ in range(3)]
    return dict(zip(ways, np.min(turns, axis=0), strict=True))


def core_scaling() -> float:
    """The median ratio of one device's time to two devices', over seven turns."""
    sweep = functools.partial(jplo.sweep, KEY, 50, TRANSITION, 5, None, 200)
    ways = [functools.partial(sweep, devices=count) for count in (1, 2)]
    jax.block_until_ready([way() for way in ways])
    return float(np.median([np.divide(*(timed(way)[0] for way in ways)) for _ in range(7)]))


def transition_sweep(trials: int) -> tuple[float, float]:
    """Warm seconds, and the peak memory in MiB."""
    sweep = functools.partial(jplo.sweep, KEY, 50, TRANSITION, 5, None, trials)
    return timed(sweep, repeats=4)[0], peak_mib()


def cold_and_warm() -> dict[str, tuple[float, float]]:
    """Seconds for a first call, and for a later one."""
    trial = jplo.draw_trial(KEY, 50, 100, 5)
    works = {
        "Example 1, both fields, 3,200 trials, `auto`": lambda: [
            jplo.sweep(KEY, field=f) for f in FIELDS
        ],
        "one `solve`, real, d = 50, m = 100": lambda: jplo.solve(trial.A, trial.b, 5),
    }
    return {name: (timed(work)[0], timed(work, repeats=3)[0]) for name, work in works.items()}


def _inner_step(field: str, d: int, m: int) -> list[float]:
    trial, method, steps = jplo.draw_trial(KEY, d, m, 5, field=field), jplo.Factored(), 500
    problem = jax.jit(prepare)(gather(trial.A, trial.b, 5), method).problem
    space = jax.jit(method.init)(problem, KEY).space
    factor = jax.random.normal(KEY, method._shape(space, m), jnp.float32) / d**0.5
    settings, _ = _round_settings(problem, jnp.int32(0), jnp.int32(steps))
    single = jax.tree.map(
        lambda a: a.astype("f4") if a.dtype == "f8" else a, (problem.amplitudes, settings)
    )

    def products(space: Any, v: Any) -> Any:
        return jax.lax.fori_loop(0, steps, lambda _, v: space.adjoint(space.apply(v)), v)

    def refinements(problem: Any, starts: Any) -> Any:
        return jax.lax.map(lambda x: refine(problem, x).x, starts)

    rough = trial.x + jax.random.normal(KEY, (steps, d)) * 0.2 / d**0.5
    works = (
        functools.partial(
            jax.jit(descend, static_argnums=4), space, single[0], factor, single[1], False
        ),
        functools.partial(jax.jit(products), space, 0 * factor),
        functools.partial(jax.jit(refinements), problem, rough),
    )
    return [timed(work, repeats=8)[0] / steps for work in works]


def inner_steps() -> list[Any]:
    """Seconds for a descent step, for its products alone, and for a refinement."""
    cases = [("real", 50, 30), ("complex", 50, 40), ("real", 1000, 200)]
    return [(case, _inner_step(*case)) for case in cases]
