"""Time sweeps at d = 50. A script, so that any installed jplo can run it."""

import json
import os
import sys
import time
from typing import Any

import jax
import numpy as np

import jplo


def timed_sweep(seed: int, grid: dict[str, Any]) -> dict[str, Any]:
    """The seconds once compiled, and the errors."""
    key = jax.random.key(seed)
    sweep = jax.jit(lambda key: jplo.sweep(key, 50, **grid).error)
    compiled = sweep.lower(key).compile()
    began = time.perf_counter()
    errors = np.ravel(compiled(key)).tolist()
    return {"seconds": time.perf_counter() - began, "errors": errors, "package": jplo.__file__}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))
    print(json.dumps(timed_sweep(*json.loads(sys.argv[1]))))
