"""The two routes through the stages: one by one on concrete input, or as one traced function."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jplo._compile.cached_jit import in_stages, is_concrete
from jplo._foundations.batching import without_derivative
from jplo._foundations.control import standard_numerics
from jplo._foundations.data import Data
from jplo._foundations.pytree import T
from jplo._methods.policy import policy_of, refines
from jplo._methods.protocol import Method, name_of
from jplo._solve.derivative import differentiate, differentiate_model, refuse_derivative
from jplo._solve.devices import choose_lanes
from jplo._solve.driver import Found
from jplo._solve.inputs.padding import with_rounded_m
from jplo._solve.inputs.seed import Seed

Driver = Callable[[Data, Method, Seed], tuple[T, Found]]
"""`driver.estimate` or `driver.solve`."""


def run_driver(driver: Driver[T], data: Data, method: Method, seed: Seed) -> tuple[T, Found | None]:
    """The result for one problem, by the route that its arrays allow; if concrete, also its fit."""
    if is_concrete((data, method, seed)):
        return in_stages(driver, with_rounded_m(data, method), method, seed)
    return run_traced(driver, data, method, seed, choose_lanes(None, jax.default_backend())), None


@functools.partial(jax.jit, static_argnames=("driver", "lanes"))
@standard_numerics
def run_traced(driver: Driver[Any], data: Data, method: Method, seed: Seed, lanes: int) -> Any:
    """All stages as one pure function, with its derivative. `lanes` applies under `vmap`."""
    if not refines(method) and not policy_of(method).following:
        data, method = refuse_derivative(
            (data, method),
            f"The answer of the method {name_of(method)!r} is not a stationary point on its "
            "support, so it has no derivative here. Use a refined method, such as "
            '"auto", or for the paper\'s model "lifted-unrefined".',
        )
    result, found = without_derivative(driver, lanes, data, method, seed)
    if refines(method):
        return differentiate(data, found, result)
    return differentiate_model(data, method, result) if policy_of(method).following else result
