"""The benchmark's timings, each meant for a process of its own."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jplo
from experiments.common import FIELDS, KEY, draw_many, outside, peak_mib, timed
from experiments.numpy_baseline import ADMM_ITERATIONS, seconds_per_iteration
from jplo._methods.factored.descent import descend
from jplo._methods.factored.method import _round_settings
from jplo._methods.refinement.evidence import refine
from jplo._solve.inputs import gather
from jplo._solve.pipeline import prepare

TRANSITION = (16, 20, 24, 32)


def reference_problems() -> dict[str, Any]:
    """The baseline's seconds, and each method's seconds and recoveries through plain `solve`."""
    runs = [dict(np.load(path)) for path in sorted(outside("reference").glob("*.npz"))]
    problems = [(A, b) for run in runs for A, b in zip(run["A"], run["b"], strict=True)]
    truths = [x for run in runs for x in run["x"]]

    def solve_all(method: str) -> list[Any]:
        return [jplo.solve(A, b, 5, method).x for A, b in problems]

    def baseline() -> np.ndarray:
        iteration = [seconds_per_iteration(run["A"][0], run["b"][0]) for run in runs]
        return np.array(iteration) * ADMM_ITERATIONS * [run["dca_steps"].sum() for run in runs]

    methods = {name: functools.partial(solve_all, name) for name in ("auto", "lifted")}
    errors = {name: map(jplo.relative_error, work(), truths) for name, work in methods.items()}
    # Taking turns lets a noisy machine slow the baseline and the methods alike.
    turns = [(baseline(), *(timed(work, 3)[0] for work in methods.values())) for _ in range(3)]
    slow, *fast = (np.min(times, axis=0) for times in zip(*turns, strict=True))
    found: dict[str, Any] = {"baseline": slow.sum()}
    for name, seconds in zip(methods, fast, strict=True):
        found[name] = seconds, sum(bool(error < 1e-3) for error in errors[name])
    return found


def scheduling() -> dict[str, float]:
    """Seconds for the same 400 trials across the transition, run in several ways."""
    cells = [draw_many(100, 50, m, 5, None, field="real") for m in TRANSITION]
    singles = [(c.A[i], c.b[i], c.key[i]) for c in cells for i in range(100)]

    def one(trial: tuple[Any, ...]) -> Any:
        return jplo.solve(trial[0], trial[1], 5, noise=0.0, key=trial[2]).x

    def by_cell(solve_cell: Any) -> Any:
        compiled = jax.jit(solve_cell)
        return lambda: [compiled((c.A, c.b, c.key)) for c in cells]

    sweep = functools.partial(jplo.sweep, KEY, 50, TRANSITION, 5, None, 100)
    ways = {
        "sweep": sweep,
        "`solve`, one by one": lambda: [one(trial) for trial in singles],
        "`lax.map` of `solve`": by_cell(functools.partial(jax.lax.map, one)),
        "`vmap` of `solve`": by_cell(jax.vmap(one)),
        "itself with 4 lanes": functools.partial(sweep, lanes=4),
        "itself with 16 lanes": functools.partial(sweep, lanes=16),
    }
    jax.block_until_ready([way() for way in ways.values()])
    # Taking turns lets a noisy machine slow every way alike.
    turns = [[timed(way)[0] for way in ways.values()] for _ in range(4)]
    return dict(zip(ways, np.min(turns, axis=0), strict=True))


def transition_sweep(trials: int) -> tuple[float, float]:
    """Warm seconds, and the peak memory in MiB."""
    sweep = functools.partial(jplo.sweep, KEY, 50, TRANSITION, 5, None, trials)
    return timed(sweep, repeats=5)[0], peak_mib()


def cold_and_warm() -> dict[str, tuple[float, float]]:
    """Seconds for a first call, and for a later one."""
    trial = jplo.draw_trial(KEY, 50, 100, 5)
    works = {
        "Example 1, both fields, 3,200 trials, `auto`": lambda: [
            jplo.sweep(KEY, field=f) for f in FIELDS
        ],
        "the same, `lifted`": lambda: [jplo.sweep(KEY, field=f, method="lifted") for f in FIELDS],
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
