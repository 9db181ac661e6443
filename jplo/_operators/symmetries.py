"""Changes of x that an operator's intensities might not show."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jplo._foundations.numerics import abs2, divide, norm
from jplo._foundations.pytree import pytree
from jplo._operators.base import Operator
from jplo._operators.shifts import nearest_by_shift


@pytree
class Symmetries:
    """Those that any matrix may have. Whether one holds is tested on the data."""

    hides_faint_copies: ClassVar[bool] = False
    """Whether faint shifted copies of x change the intensities only to second order."""

    def twins(self, x: Array) -> list[Array]:
        """Signals as sparse as x that Fourier or real rows could not tell from it."""
        return [x.conj(), x[::-1].conj(), jnp.roll(x, 1), swap_moduli(x)]

    def has_many_answers(self, x: Array) -> Array | bool:
        """Whether theory says that signals like x are never unique."""
        return False

    def nearest(self, operator: Operator, x: Array, truth: Array) -> Array:
        """x, shifted or reflected towards the truth as far as A cannot show, but for its phase."""
        return nearest_by_shift(operator, x, truth)


def swap_moduli(x: Array) -> Array:
    """For two nonzeros, x with their moduli exchanged. Entries of equal modulus in A miss that."""
    inverted = x * divide(abs2(x).max(), abs2(x))
    return inverted * divide(norm(x), norm(inverted))
