"""A thresholded gradient method whose step is an optax optimiser."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
from jax import Array

from jplo._foundations.identity import Recognised
from jplo._foundations.numerics import abs2, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import pytree, static
from jplo._methods.baselines.flow import Flow, FlowState, keep_k


def _update(optimiser: Any, loss: Callable[[Array], Array], x: Array, memory: Any) -> Any:
    import optax  # Late: it is slow to import, and whoever has an optimiser has paid already.

    value, gradient = jax.value_and_grad(loss)(x)
    # JAX's gradient by a complex x is the conjugate of the direction of steepest ascent.
    gradient = gradient.conj()
    return optax.with_extra_args_support(optimiser).update(
        gradient, memory, x, value=value, grad=gradient, value_fn=loss
    )


class _Optimiser(Recognised):
    """It still serves as the optimiser, for a caller who reads it back."""

    def init(self, *arguments: Any) -> Any:
        return self.function.init(*arguments)

    def update(self, *arguments: Any, **extras: Any) -> Any:
        return self.function.update(*arguments, **extras)


def _recognised(optimiser: Any) -> Recognised:
    """Known by its trace for an x of any length, so that an equal one compiles nothing."""
    if isinstance(optimiser, _Optimiser):
        return optimiser

    def first_update(x: Array) -> Any:
        return _update(optimiser, lambda x: abs2(x).sum(), x, optimiser.init(x))

    try:
        with jax.enable_x64(True):
            length, trace = jax.export.symbolic_shape("d"), jax.make_jaxpr(first_update)
            jaxprs = [trace(jax.ShapeDtypeStruct(length, dtype)) for dtype in (float, complex)]
    except Exception:  # It needs a certain length or field, and is only equal to itself.
        return _Optimiser(optimiser, id(optimiser))
    return _Optimiser.of(optimiser, jaxprs)


@pytree
class OptaxFlow(Flow):
    """An optax optimiser on ‖|A x| − √b‖², from SPARTA's start. Each step keeps k entries of x.

    Args:
        optimiser: an optax transformation, such as `optax.adam(0.05)`. Static.
        max_iterations: the most steps.
        tolerance: it stops once a step moves x by this share.
    """

    optimiser: Any = static(None)

    name: ClassVar[str] = "optax-flow"

    def __init__(
        self, optimiser: Any, max_iterations: int | Array = 1000, tolerance: float | Array = 1e-7
    ) -> None:
        if not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
            raise TypeError(
                f"OptaxFlow needs an optimiser such as optax.adam(0.05), not {optimiser!r}."
            )
        known = _recognised(optimiser)
        vars(self).update(optimiser=known, max_iterations=max_iterations, tolerance=tolerance)
        self.__post_init__()

    def _first_memory(self, problem: ScaledProblem, x: Array) -> Any:
        return self.optimiser.init(x)

    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        def loss(x: Array) -> Array:
            amplitudes = sqrt(abs2(problem.operator.apply(x)))
            return abs2(amplitudes - problem.amplitudes).sum() / (2 * problem.m)

        updates, memory = _update(self.optimiser.function, loss, state.x, state.memory)
        return keep_k(problem, problem.to_field(state.x + updates)), memory
