"""Calls to time on an installed jplo. It uses only released names, so that it can time a release.

As a script it answers each line of JSON, `[function, *arguments]`, with one line.
"""

import functools
import json
import os
import sys
import time
from typing import Any

import jax
import numpy as np

SEED = 2028


def _gaussian(rng: np.random.Generator, field: str, *shape: int) -> np.ndarray:
    real, imaginary = rng.standard_normal((2, *shape))
    return (real + 1j * imaginary) / 2**0.5 if field == "complex" else real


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
    return {"cold": seconds}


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
    return {"cold": seconds}


def example_1(warm_runs: int) -> dict[str, Any]:
    """Seconds for both fields, at first and at best after that, with a device on each core."""
    jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))
    times = [time.perf_counter()]
    import jplo

    for _ in range(1 + warm_runs):
        results = [jplo.sweep(jax.random.key(SEED), field=field) for field in ("real", "complex")]
        recovered = sum(int((np.asarray(result.error) < 1e-3).sum()) for result in results)
        times.append(time.perf_counter())
    cold, *warm = np.diff(times).tolist()
    return {"cold": cold, "warm": min(warm), "recovered": recovered}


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
    one, one_slope = jax.jit(solve), jax.jit(slope)
    return {
        "jit(solve)": lambda A, b: one(A[0], b[0]),
        "jit(grad(…))": lambda A, b: one_slope(A[0], b[0]),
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
    if way not in ("jit(vmap(solve))", "solve_batch"):
        return {"seconds": seconds}
    return {"seconds": seconds, "recovered": int((jplo.relative_error(found.x, x) < 1e-3).sum())}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        answer = {f.__name__: f for f in (solves, large_solve, example_1, batch)}[name](*arguments)
        print(json.dumps(answer | {"package": sys.modules["jplo"].__file__}), flush=True)
