import ctypes
import gc
import os
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ["MPLBACKEND"] = "Agg"

import jax  # noqa: E402
import psutil  # noqa: E402
import pytest  # noqa: E402

from jplo._compile import programs  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
# A program holds some 40 MB, and loads again from the shared cache in a fraction of a second.
programs._MOST_IN_MEMORY = 32
MOST_BYTES = 2 * 10**9


@pytest.fixture(scope="session", autouse=True)
def compile_cache(tmp_path_factory):
    """One cache for all workers and subprocesses, for JAX and jplo, and not the user's own."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache")
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
    jax.config.update("jax_compilation_cache_dir", folder)


@pytest.fixture(autouse=True)
def room_for_programs():
    """Those under the tests' own `jit` are held by JAX, where jplo cannot let go of them."""
    count, limit = programs.memory_mappings()
    if count > 0.8 * limit or psutil.Process().memory_info().rss > MOST_BYTES:
        jax.clear_caches()
        gc.collect()
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
            trim(0)  # glibc keeps what the compiler's threads have freed.


@pytest.fixture
def shared():
    """Finds outside data beside the checkout, or skips the test."""

    def find(name):
        path = Path(__file__).parents[2] / "shared" / name
        if not path.exists():
            pytest.skip(f"the outside file shared/{name} is not beside the checkout")
        return path

    return find
