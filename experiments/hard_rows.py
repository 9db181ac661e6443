"""Solve fresh problems of one kind. A script, so that any installed jplo can run it."""

import json
import sys
import time
from typing import Any

import jax
import numpy as np

import jplo


def draw(seed: Any, field: str, d: int, m: int, k: int, is_flat: bool) -> tuple[Any, Any, Any]:
    """A Gaussian A, its intensities, and an x with Gaussian nonzeros or equal moduli."""
    rng = np.random.default_rng(seed)

    def gaussian(*shape: int) -> np.ndarray:
        values = rng.standard_normal((2, *shape))
        return (values[0] + 1j * values[1]) / 2**0.5 if field == "complex" else values[0]

    A, values = gaussian(m, d), gaussian(k)
    x = np.zeros(d, A.dtype)
    x[rng.choice(d, k, replace=False)] = values / abs(values) if is_flat else values
    return A, abs(A @ x) ** 2, x


def rate_and_time(
    row: list[Any], trials: int, seed: int, tell_k: bool, method: str = "auto"
) -> dict[str, Any]:
    """The share that the method recovers, and its mean time once compiled."""
    recovered, seconds = [], []
    for trial in [0, *range(trials)]:
        A, b, x = draw([seed, trial], *row)
        began = time.perf_counter()
        found = np.asarray(jplo.solve(A, b, row[3] if tell_k else None, method).x)
        seconds.append(time.perf_counter() - began)
        turn = np.exp(1j * np.angle(np.vdot(found, x)))
        recovered.append(np.linalg.norm(turn * found - x) < 1e-3 * np.linalg.norm(x))
        if (
            len(seconds) == 1 and method == "auto"
        ):  # An inexact fit has stages of its own to compile.
            jax.block_until_ready(jplo.solve(A, b[::-1], row[3] if tell_k else None, effort=0.01).x)
    return {
        "rate": np.mean(recovered[1:]),
        "seconds": np.mean(seconds[1:]),
        "package": jplo.__file__,
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(rate_and_time(*json.loads(sys.argv[1]))))
