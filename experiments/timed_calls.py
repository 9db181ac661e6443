"""Calls to time on an installed jplo. It uses only released names, so that it can time any commit.

As a script it answers each line of JSON, `[function, *arguments]`, with one line.
"""

import functools
import json
import os
import resource
import sys
import time
from typing import Any

import jax
import numpy as np

SEED = 2028


def _gaussian(rng: np.random.Generator, field: str, *shape: int) -> np.ndarray:
    real, imaginary = rng.standard_normal((2, *shape))
    return (real + 1j * imaginary) / 2**0.5 if field == "complex" else real


def _scored(errors: Any, seconds: float) -> dict[str, Any]:
    return {
        "seconds": seconds,
        "recovered": int(np.less(errors, 1e-3).sum()),
        "trials": len(errors),
    }


def _problem(m: int, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng([SEED, m, k])
    A, x = (
        rng.standard_normal((m, 50)),
        rng.permutation(rng.standard_normal(50) * (np.arange(50) < k)),
    )
    return A, (A @ x) ** 2, x


def solves(sizes: list[int], k: int, noise: float = 0.0) -> dict[str, Any]:
    """Seconds for one `solve` at each m, from after `import jax`."""
    problems, began = [_problem(m, k) for m in sizes], time.perf_counter()
    import jplo

    answers = []
    for A, b, _ in problems:
        b = b + noise * np.random.default_rng(SEED).standard_normal(len(b))
        answers.append(np.asarray(jplo.solve(A, b, k).x))
    seconds = time.perf_counter() - began
    for answer, (_, _, x) in zip(answers, problems, strict=True):
        assert min(np.linalg.norm(answer - x), np.linalg.norm(answer + x)) < 1e-6 + noise
    return {"seconds": seconds}


def large_solve(field: str, d: int, m: int, k: int) -> dict[str, Any]:
    """Seconds for one `solve` with A on the device, from after `import jax`."""
    rng = np.random.default_rng([SEED, d])
    A = _gaussian(rng, field, m, d)
    x = rng.permutation(_gaussian(rng, field, d) * (np.arange(d) < k))
    A, b = jax.block_until_ready(jax.device_put(A)), abs(A @ x) ** 2
    began = time.perf_counter()
    import jplo

    found = jax.block_until_ready(jplo.solve(A, b, k))
    seconds = time.perf_counter() - began
    assert jplo.relative_error(found.x, x) < 1e-3
    return {"seconds": seconds}


def example_1() -> dict[str, Any]:
    """Seconds for both fields of the paper's first example, with any compiling."""
    began = time.perf_counter()
    import jplo

    results = [jplo.sweep(jax.random.key(SEED), field=field) for field in ("real", "complex")]
    return _scored(np.ravel([result.error for result in results]), time.perf_counter() - began)


def sweep_at_50(seed: int, grid: dict[str, Any]) -> dict[str, Any]:
    """Seconds for a sweep at d = 50, once it is compiled."""
    import jplo

    key = jax.random.key(seed)
    compiled = jax.jit(lambda key: jplo.sweep(key, 50, **grid).error).lower(key).compile()
    began = time.perf_counter()
    return _scored(np.ravel(compiled(key)), time.perf_counter() - began)


def _gaussian_problem(key: jax.Array, d: int, m: int, k: int, snr_db: float) -> Any:
    """The built-in one, as a user would write it."""
    import jplo

    keys = jax.random.split(key, 4)
    A, values = jax.random.normal(keys[0], (m, d)), jax.random.normal(keys[1], (k,))
    places = jax.random.permutation(keys[2], d)[:k]
    x = jax.numpy.zeros(d).at[places].set(values / jax.numpy.linalg.norm(values))
    return jplo.Trial(A, (A @ x) ** 2, x, 0.0, keys[3])


def _sweep_ways() -> dict[str, Any]:
    import jplo

    def scores(read: Any) -> Any:
        def metrics(trial: Any, solution: Any) -> dict[str, Any]:
            found = abs(solution.x) > 1e-3
            missed = (~found & (trial.x != 0)).sum()
            return {"size": found.sum(), "missed": missed, "third": read(solution)}

        return metrics

    def errors(key: jax.Array) -> Any:
        return jplo.sweep(key, 50, range(10, 101, 10), 5, trials=20).error

    key, weights = jax.random.key(SEED), [1e-4, 3e-4, 1e-3, 3e-3, 1e-2]
    usual, keys = functools.partial(jplo.sweep, key), jax.random.split(key, 4)
    model = functools.partial(usual, 50, [40, 60, 80, 100], 5, trials=20)
    unrefined = functools.partial(model, method="lifted-unrefined")
    wide = functools.partial(usual, 50, range(20, 201, 20), [3, 5, 8])
    return {
        "one μ": lambda: model(method=jplo.Lifted(weights[0], refine=False)),
        "five μ": lambda: unrefined(over={"sparsity_weight": weights}),
        "each μ": lambda: [model(method=jplo.Lifted(mu, refine=False)) for mu in weights],
        "example 1": usual,
        "x": functools.partial(usual, metrics=scores(lambda s: abs(s.x).max())),
        "success": functools.partial(usual, metrics=scores(lambda s: s.success)),
        "model": unrefined,
        "rank": functools.partial(
            unrefined, metrics=scores(lambda s: jplo.theory.rank_gap(s.details.X))
        ),
        "built-in": wide,
        "problem": functools.partial(wide, problem=_gaussian_problem),
        "vmap": functools.partial(jax.jit(jax.vmap(errors)), keys),
        "map": functools.partial(jax.jit(functools.partial(jax.lax.map, errors)), keys),
    }


def sweep_ways(names: list[str], turns: int) -> dict[str, Any]:
    """Seconds for the first call of the first of these sweeps, and each one's best warm turn."""
    ways, seconds = _sweep_ways(), []
    for name in names * (turns + 1):
        began = time.perf_counter()
        jax.block_until_ready(ways[name]())
        seconds.append(time.perf_counter() - began)
    warm = np.reshape(seconds, (turns + 1, -1))[1:].min(0, initial=np.inf)
    return {"seconds": seconds[0], "warm": dict(zip(names, warm, strict=True))}


def draw(seed: Any, field: str, d: int, m: int, k: int, is_flat: bool) -> tuple[Any, Any, Any]:
    """A Gaussian A, its intensities, and an x with Gaussian nonzeros or equal moduli."""
    rng = np.random.default_rng(seed)
    A, values = _gaussian(rng, field, m, d), _gaussian(rng, field, k)
    x = np.zeros(d, A.dtype)
    x[rng.choice(d, k, replace=False)] = values / abs(values) if is_flat else values
    return A, abs(A @ x) ** 2, x


def fresh_problems(
    row: list[Any], trials: int, seed: int, tell_k: bool = True, method: str = "auto"
) -> dict[str, Any]:
    """The mean seconds of a `solve` from NumPy, once compiled. `row` is what `draw` takes."""
    import jplo

    k, errors, seconds = row[3] if tell_k else None, [], []
    A, b, _ = draw([seed, 0], *row)
    jax.block_until_ready(jplo.solve(A, b, k, method).x)
    if method == "auto":  # An inexact fit has stages of its own to compile.
        jax.block_until_ready(jplo.solve(A, b[::-1], k, effort=0.01).x)
    for trial in range(trials):
        A, b, x = draw([seed, trial], *row)
        began = time.perf_counter()
        found = np.asarray(jplo.solve(A, b, k, method).x)
        seconds.append(time.perf_counter() - began)
        turn = np.exp(1j * np.angle(np.vdot(found, x)))
        errors.append(np.linalg.norm(turn * found - x) / np.linalg.norm(x))
    return _scored(errors, np.mean(seconds))


def model_calls(trials: int, seed: int) -> dict[str, Any]:
    """Mean seconds of the paper's model at d = 1,000: cold, from a start, and with a gradient."""
    import jplo

    def found(A: Any, b: Any, start: Any = None, door: Any = jplo.estimate) -> Any:
        return door(A, b, 10, "lifted-unrefined", start=start).x

    def loss(A: Any, b: Any, x: Any) -> Any:
        return (found(A, b) @ x) ** 2

    value, slope, seconds, errors = jax.jit(loss), jax.jit(jax.grad(loss, 1)), [], []
    for trial in range(trials + 1):  # The first only compiles.
        (A, b, x), rng = (
            draw([seed, trial], "real", 1000, 200, 10, False),
            np.random.default_rng(trial),
        )
        A, change = jax.device_put(A), (x != 0) * rng.standard_normal(len(x))
        moved = (
            np.asarray(A @ (x + 1e-3 * change * np.linalg.norm(x) / np.linalg.norm(change))) ** 2
        )
        start = jax.block_until_ready(found(A, b))
        calls = {
            "`estimate`": (found, A, moved),
            "`estimate` from the last answer": (found, A, moved, start),
            "`solve`": (found, A, moved, None, jplo.solve),
            "`solve` from the last answer": (found, A, moved, start, jplo.solve),
            "`jit` of a loss through `estimate`": (value, A, b, x),
            "`jit` of its gradient by b": (slope, A, b, x),
        }
        for function, *arguments in calls.values():
            began = time.perf_counter()
            last = jax.block_until_ready(function(*arguments))
            seconds.append(time.perf_counter() - began)
        along = 1e-7 * b.mean() * rng.standard_normal(len(b))
        difference = (value(A, b + along, x) - value(A, b - along, x)) / 2
        errors.append(float(abs(last @ along / difference - 1)))
    means = np.reshape(seconds, (trials + 1, -1))[1:].mean(0)
    return {"seconds": means.sum(), "each": dict(zip(calls, means, strict=True)), "errors": errors}


def tall_model(m: int) -> dict[str, Any]:
    """One solve of the paper's model at d = 1,000, with its compiling; and its memory beyond A."""
    import jplo

    (A, b, x), began = draw(SEED, "real", 1000, m, 10, False), time.perf_counter()
    found = jplo.solve(A, b, 10, "lifted-unrefined")
    scored = _scored([jplo.relative_error(found.x, x)], time.perf_counter() - began)
    return scored | {"bytes": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - A.nbytes}


@functools.cache
def _batch(field: str, m: int, snr_db: float | None) -> tuple[np.ndarray, ...]:
    """128 problems at d = 50 and k = 5."""
    rng = np.random.default_rng([SEED, m])
    gaussian = functools.partial(_gaussian, rng, field)
    A, x = gaussian(128, m, 50), rng.permuted(gaussian(128, 50) * (np.arange(50) < 5), axis=1)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    b = abs(np.einsum("nmd,nd->nm", A, x)) ** 2
    if snr_db is not None:
        level = np.sqrt((b**2).mean(1, keepdims=True)) * 10 ** (-snr_db / 20)
        b = b + level * rng.standard_normal(b.shape)
    return A, b, x


@functools.cache
def _ways() -> dict[str, Any]:
    import jplo

    def solve(A: Any, b: Any) -> Any:
        return jplo.solve(A, b, 5)

    slope = jax.grad(lambda A, b: solve(A, b).x.real.sum(), argnums=1)
    estimate = getattr(jplo, "estimate", jplo.solve)
    return {
        "jit(vmap(estimate))": jax.jit(jax.vmap(lambda A, b: estimate(A, b, 5))),
        "jit(vmap(solve))": jax.jit(jax.vmap(solve)),
        "jit(vmap(grad(…)))": jax.jit(jax.vmap(slope)),
        "solve_batch": lambda A, b: jplo.solve_batch(A, b, 5),
        "a Python loop": lambda A, b: list(map(solve, A, b)),
    }


def batch(way: str, field: str, m: int, snr_db: float | None = None) -> dict[str, Any]:
    """Seconds for one call on NumPy input, with any compiling; and how many x it recovers."""
    import jplo

    (A, b, x), call, began = _batch(field, m, snr_db), _ways()[way], time.perf_counter()
    found = jax.block_until_ready(call(A, b))
    seconds = time.perf_counter() - began
    if way not in ("jit(vmap(estimate))", "jit(vmap(solve))", "solve_batch"):
        return {"seconds": seconds}
    return _scored(jplo.relative_error(found.x, x), seconds)


def compiling(form: str, door: str, m: int, d: int, k: int | None) -> dict[str, Any]:
    """Seconds to trace and compile a real problem. A commit without `estimate` uses `solve`."""
    import scipy.linalg  # noqa: F401  JAX takes LAPACK from it, and importing is no compiling.

    import jplo

    def one(A: Any, b: Any) -> Any:
        return getattr(jplo, door, jplo.solve)(A, b, k)

    forms = {
        "jit": one,
        "vmap": jax.vmap(one),
        "grad": jax.grad(lambda *a: (one(*a).x ** 2).sum(), (0, 1)),
    }
    batch = (128,) * (form == "vmap")
    A, b, began = np.ones((*batch, m, d)), np.ones((*batch, m)), time.perf_counter()
    jax.jit(forms[form]).lower(A, b).compile()
    return {"seconds": time.perf_counter() - began}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))
    calls = solves, large_solve, example_1, sweep_at_50, fresh_problems, batch, compiling
    calls += model_calls, tall_model, sweep_ways
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        answer = {f.__name__: f for f in calls}[name](*arguments)
        print(json.dumps(answer | {"package": sys.modules["jplo"].__file__}), flush=True)
