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
from jplo._sweeps.layout import Group, own_height
from jplo._sweeps.plan import Plan
from jplo._sweeps.program import as_data
from jplo._sweeps.signals import OwnSignal
from jplo._sweeps.threefry import usual_randomness
from jplo._sweeps.trials import Cell, draw

_KEYS = 16
_TOLERANCE = 1e-5
"""Of a draw's norm. Other hardware, or another JAX, rounds differently."""

Draw = Callable[[Array, int], Array]


def own_draws(plan: Plan) -> dict[str, tuple[Draw, tuple[int, ...]]]:
    """For each function of the caller's: a vector that it draws at a size, and the plan's sizes."""
    ensemble, signal, layout = plan.recipe.ensemble, plan.recipe.signal, plan.layout
    found: dict[str, tuple[Draw, tuple[int, ...]]] = {}
    if isinstance(ensemble, Sampler):

        def fields(key: Array, m: int) -> Array:
            probe = uniform(1, 0, (layout.d,))
            return ensemble.draw(key, m, layout.d, layout.is_complex).apply(probe)

        found["ensemble"] = fields, plan.m
    if isinstance(signal, OwnSignal):
        found["signal"] = functools.partial(signal.nonzeros, is_complex=layout.is_complex), plan.k
    return found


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
def digests_of_method(method: Method, plan: Plan, m: int, k: int) -> list[str]:
    """A hash of the method's traced steps in one cell; and as 0.2.0 made it on a terminal.

    They hold for one JAX, and while the parts of jplo that the method calls stay the same.
    """
    layout, recipe = plan.layout, plan.recipe
    key, cell = Seed.of(None).key(), Cell(m, k, None, 0)
    group = Group((own_height(m, recipe.ensemble, layout.d),))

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
