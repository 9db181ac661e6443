"""What `history` returns."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array

from jplo._foundations.arrays import is_concrete_array
from jplo._foundations.pytree import aside, exportable, pytree, static


@exportable
@pytree
class History:
    """A method's course, with a row for each step. It unpacks as `x, iterations, residual`.

    Attributes:
        x: shape (rows, d), in the caller's units. The last row is the x of `solve`.
        iterations: the method's inner iterations so far.
        residual: ‖|A x|² − b‖ / ‖b‖ over the rows of A that count. NaN if traced input held a
            bad value.
        objective: for a lifted method, that of Sparse PhaseLiftOff at its X. Else None.
        method: the method's name.
    """

    x: Array
    iterations: Array
    residual: Array
    objective: Array | None = None
    method: str = static("")
    _clock: Callable[[], tuple[float, float]] | None = aside()
    """The seconds until the method has its start, and until its answer."""

    @cached_property
    def seconds(self) -> np.ndarray | None:
        """The time until each row, without compiling. None after `jit`, `vmap` or `jax.tree.map`.

        The first reading runs the method again without recording, and times its start and its
        answer. The time between those is spread by the iterations.
        """
        if self._clock is None:
            return None
        (start, end), iterations = self._clock(), np.asarray(self.iterations)
        shares = iterations / iterations[-1] if iterations[-1] else np.ones(len(iterations))
        return min(start, end) + max(end - start, 0) * shares

    def __iter__(self) -> Iterator[Array]:
        return iter((self.x, self.iterations, self.residual))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle keeps the times if they were read, and never the problem."""
        return vars(self) | {"_clock": None}

    def __repr__(self) -> str:
        text = f"History of {self.method or 'a method'}: x of shape {np.shape(self.x)}"
        if not is_concrete_array(self.residual) or np.ndim(self.residual) != 1:
            return text
        residual, count = np.asarray(self.residual), np.asarray(self.iterations)[-1]
        return f"{text}, {count} iterations, residual from {residual[0]:.2g} to {residual[-1]:.2g}"
