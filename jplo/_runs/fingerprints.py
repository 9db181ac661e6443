"""Recognising a caller's sampler, signal or method by what it computes."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._foundations.control import standard_numerics
from jplo._foundations.hashing import uniform
from jplo._foundations.identity import digest_of
from jplo._foundations.pytree import cast_floats, with_fields
from jplo._imaging.projections import Projections
from jplo._methods.message_passing.method import MessagePassing
from jplo._methods.policy import policy_of, refines, scaling_of
from jplo._methods.protocol import Method, result_of, run
from jplo._solve.inputs.seed import Seed
from jplo._solve.prepare.rescale import rescale
from jplo._solve.stages import as_posed
from jplo._sweeps.ensembles import Sampler
from jplo._sweeps.layout import Layout
from jplo._sweeps.plan import Plan
from jplo._sweeps.signals import OwnSignal
from jplo._sweeps.solving import as_data
from jplo._sweeps.threefry import usual_randomness
from jplo._sweeps.trials import Cell, draw

_KEYS = 16
_TOLERANCE = 1e-5
"""Of a draw's norm. Other hardware, or another JAX, rounds differently."""

Draw = Callable[[Array, int], Array]


def own_draws(plan: Plan) -> dict[str, tuple[str, Draw, tuple[int, ...]]]:
    """Each sampler or signal of the caller's, under the name of its samples.

    It comes as the setting that it is, a vector that it draws at a size, and the plan's sizes.
    """
    found: dict[str, tuple[str, Draw, tuple[int, ...]]] = {}
    for setup, layout, *_ in plan.programs:
        if isinstance(ensemble := setup.recipe.ensemble, Sampler):
            name = "ensemble" + f", d = {layout.d}" * ("d" in plan.over)
            found[name] = "ensemble", functools.partial(_fields, ensemble, layout), plan.m
        if isinstance(signal := setup.recipe.signal, OwnSignal):
            nonzeros = functools.partial(signal.nonzeros, is_complex=layout.is_complex)
            found["signal"] = "signal", nonzeros, plan.k
    return found


def _fields(sampler: Sampler, layout: Layout, key: Array, m: int) -> Array:
    return sampler.draw(key, m, layout.d, layout.is_complex).apply(uniform(1, 0, (layout.d,)))


def digests_of_function(name: str, plan: Plan) -> list[str]:
    """Hashes of the "problem" or the "metrics", as traced on the plan's grid by this JAX."""
    functions: list[Any] = [
        layout.metrics if name == "metrics" else getattr(setup.recipe.ensemble, "function", None)
        for setup, layout, *_ in plan.programs
    ]
    return sorted({function.identity.partition(" ")[0] for function in functions})


@usual_randomness()
@standard_numerics
def samples_of(draw: Draw, sizes: Iterable[int]) -> dict[str, list[float]]:
    """At each size, the norm of its draws from fixed keys, and a few projections of them."""
    each = sorted(set(sizes))

    def draws(key: Array) -> list[Array]:
        return [jax.lax.map(lambda k, n=n: draw(k, n), jax.random.split(key, _KEYS)) for n in each]

    def summary(values: np.ndarray) -> list[float]:
        parts = np.concatenate([values.real, values.imag], dtype=float).ravel()
        waves = np.cos(np.arange(1, 4)[:, None] * np.arange(len(parts)) ** 2)
        return [float(f"{n:.9g}") for n in (np.linalg.norm(parts), *waves @ parts)]

    drawn = jax.device_get(jax.jit(draws)(Seed.of(None).key()))
    return {str(size): summary(values) for size, values in zip(each, drawn, strict=True)}


def are_alike(stored: list[float], fresh: list[float]) -> bool:
    """Whether two of those samples agree, beyond rounding."""
    return np.allclose(stored, fresh, rtol=0, atol=_TOLERANCE * stored[0], equal_nan=True)


def _title_of(method: Method) -> str:
    """The text that a stored digest begins with. It is part of format 2, and must not change."""
    policy, is_ours = policy_of(method), policy_of(method).takes_padding
    return (
        f"Traits(scaling={scaling_of(method)!r}, refines={refines(method)}, "
        f"is_thorough={policy.restarts}, takes_padding={is_ours}, "
        f"has_light_steps={is_ours and getattr(method, 'has_light_steps', False)}, "
        f"finds_dense={isinstance(method, MessagePassing | Projections)}, "
        f"projects={isinstance(method, Projections)}, may_project=False)"
    )


@usual_randomness()
@standard_numerics
def digests_of_method(plan: Plan) -> list[str]:
    """A hash of the method's traced steps in a plan of one cell, and 0.2.0's on a terminal.

    They hold for one JAX, and while the parts of jplo that the method calls stay the same.
    """
    (m,), (k,), ((setup, layout, *_),) = plan.m, plan.k, plan.programs
    recipe, method, (group,) = setup.recipe, setup.method, layout.groups
    key, cell = Seed.of(None).key(), Cell(m, k, None, 0)

    def problem() -> Any:
        drawn = draw(key, recipe, cell, group, layout)
        data = as_data(*drawn, cell, recipe, layout, k, method)
        # The digest counts the problem's leaves, and those of format 2 did not include these.
        return with_fields(
            as_posed(rescale(data, scaling_of(method)), data, method)[1], measured=None
        )

    def solved(problem: Any, key: Array) -> Any:
        cast = cast_floats(method, jnp.result_type(float))
        return result_of(cast, problem, run(cast, problem, key))[:2]

    traced = jax.make_jaxpr(solved)(jax.eval_shape(problem), key)
    return [digest_of([traced], _title_of(method), in_colour) for in_colour in (False, True)]
