"""A thresholded gradient method whose step is an optax optimiser."""

from typing import Any, ClassVar

import jax
from jax import Array

from jplo._foundations.numerics import abs2, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import pytree, static
from jplo._methods.baselines import Flow, FlowState, keep_k


@pytree
class OptaxFlow(Flow):
    """An optax optimiser on the amplitude loss, with H_k after each update, from SPARTA's start.

    Args:
        optimiser: an optax transformation, such as `optax.adam(0.05)`. Static.
        max_iterations: the most steps.
        tolerance: it stops once a step moves x by this share.
    """

    optimiser: Any = static(None)

    name: ClassVar[str] = "optax-flow"

    def __init__(self, optimiser: Any, max_iterations: int = 1000, tolerance: float = 1e-7) -> None:
        if not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
            raise TypeError(
                f"OptaxFlow needs an optimiser such as optax.adam(0.05), not {optimiser!r}."
            )
        vars(self).update(optimiser=optimiser, max_iterations=max_iterations, tolerance=tolerance)
        self.__post_init__()

    def _first_memory(self, problem: ScaledProblem, x: Array) -> Any:
        return self.optimiser.init(x)

    def _move(self, problem: ScaledProblem, state: FlowState) -> tuple[Array, Any]:
        import optax  # Late: it is slow to import, and whoever has an optimiser has paid already.

        def loss(x: Array) -> Array:
            amplitudes = sqrt(abs2(problem.operator.apply(x)))
            return abs2(amplitudes - problem.amplitudes).sum() / (2 * problem.m)

        value, gradient = jax.value_and_grad(loss)(state.x)
        # JAX's gradient by a complex x is the conjugate of the direction of steepest ascent.
        gradient = gradient.conj()
        updates, memory = optax.with_extra_args_support(self.optimiser).update(
            gradient, state.memory, state.x, value=value, grad=gradient, value_fn=loss
        )
        return keep_k(problem, problem.to_field(state.x + updates)), memory
