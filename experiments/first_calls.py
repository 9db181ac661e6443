"""What a new process waits for, timed from after `import jax`. Run as a script, by `start_up`.

It uses only names that 0.1.0 has, so that it can time that release too.
"""

import json
import os
import sys
import time
from typing import Any

import jax
import numpy as np

SEED = 2026


def _problem(m: int, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng([SEED, m, k])
    A, x = (
        rng.standard_normal((m, 50)),
        rng.permutation(rng.standard_normal(50) * (np.arange(50) < k)),
    )
    return A, (A @ x) ** 2, x


def solves(sizes: list[int], k: int, noise: float = 0.0) -> dict[str, Any]:
    """Seconds for one `solve` at each m."""
    problems, began = [_problem(m, k) for m in sizes], time.perf_counter()
    import jplo

    answers = []
    for A, b, _ in problems:
        b = b + noise * np.random.default_rng(SEED).standard_normal(len(b))
        answers.append(np.asarray(jplo.solve(A, b, k).x))
    seconds = time.perf_counter() - began
    for answer, (_, _, x) in zip(answers, problems, strict=True):
        assert min(np.linalg.norm(answer - x), np.linalg.norm(answer + x)) < 1e-6 + noise
    return {"cold": seconds, "package": jplo.__file__}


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
    return {"cold": cold, "warm": min(warm), "recovered": recovered, "package": jplo.__file__}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    name, *arguments = json.loads(sys.argv[1])
    print(json.dumps({"solves": solves, "example_1": example_1}[name](*arguments)))
