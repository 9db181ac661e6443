"""A search by itself, for a caller that has a test of its own."""

from typing import Any

from jax import Array

from jplo._compile.cached_jit import CachedJit
from jplo._foundations.data import Data
from jplo._methods.protocol import Method
from jplo._solve import stages
from jplo._solve.inputs.padding import with_rounded_k
from jplo._solve.inputs.seed import Seed


def search_alone(data: Data, method: Any, seed: Seed) -> Array:
    """The method's x in the caller's units, with no final fit and no status."""
    return _searched(with_rounded_k(data, method), method, seed)


@CachedJit
def _searched(data: Data, method: Method, seed: Seed) -> Array:
    problem = stages.prepared(data)
    return stages.search(problem, data, method, seed).fit.x * problem.signal_unit
