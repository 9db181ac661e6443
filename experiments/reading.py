"""Reading a large CSV file, against `numpy.loadtxt`. It needs an idle Linux machine."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from experiments.common import SEED, publish, run_parts

_READ = """
import json, pathlib, re, sys, time, numpy
from jplo._files.budget import Budget
from jplo._files.files import open_source

def peak():
    return int(re.findall(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[0]) / 1024

path, before, began = pathlib.Path(sys.argv[2]), peak(), time.perf_counter()
if sys.argv[1] == "jplo":
    values = open_source(path, Budget()).unnamed("A")[0].load()
else:
    values = numpy.loadtxt(path, delimiter=",")
print(json.dumps([time.perf_counter() - began, peak() - before, values.sum()]))
"""


def _best_of_turns(path: Path) -> np.ndarray:
    """Seconds and MiB for jplo, then for NumPy. Each read is in a new process."""
    commands = [[sys.executable, "-c", _READ, reader, path] for reader in ("jplo", "numpy")]
    turns = np.array([[json.loads(subprocess.check_output(c)) for c in commands] for _ in range(2)])
    np.testing.assert_allclose(turns[..., 2], turns[0, 1, 2])
    return turns.min(0)[:, :2]


def large_tables() -> None:
    """Gaussian numbers with four decimals."""
    rows = []
    for height, width in (20_000, 1000), (200_000, 1000), (200, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "A.csv")
            with open(path, "w") as stream:
                np.savetxt(
                    stream, np.random.default_rng(SEED).standard_normal((50, width)), "%.4f", ","
                )
            text = path.read_bytes()
            with open(path, "ab") as stream:
                stream.writelines([text] * (height // 50 - 1))
            (seconds, mib), (their_seconds, their_mib) = _best_of_turns(path)
        times = f"{seconds:.2f} s / {their_seconds:.2f} s = {seconds / their_seconds:.2f}"
        sizes = f"{mib:,.0f} MiB / {their_mib:,.0f} MiB = {mib / their_mib:.2f}"
        rows.append([f"{height:,} × {width:,}", times, sizes])
    publish("reading", ["table", "time, jplo / NumPy", "peak memory, jplo / NumPy"], rows)


if __name__ == "__main__":
    run_parts(large_tables)
