"""Every choice that the solver makes by a problem's shape. A sweep pads only where none changes."""

from collections.abc import Hashable

from jplo._fitting.support import capacity_of, is_factored
from jplo._foundations.data import Data
from jplo._foundations.pytree import with_fields
from jplo._imaging.auto import for_operator
from jplo._methods.policy import policy_of, refines
from jplo._methods.protocol import Method
from jplo._operators.blocked import is_large
from jplo._operators.structure import is_matrix


def choices_by_shape(method: Method, shapes: Data, largest_k: int) -> Hashable:
    """Equal for two shapes only if a problem gets the same answer in both.

    The method is asked at `largest_k`, since a looser bound on k must not change its answers.
    """
    (m, d), has_matrix = shapes.operator.shape, is_matrix(shapes.operator)
    is_direct = has_matrix and is_factored(m, capacity_of(shapes), d, shapes.is_complex)
    method = for_operator(method, widest := with_fields(shapes, max_k=largest_k))
    own = type(method), policy_of(method).choices(widest)
    return has_matrix, is_large(shapes.operator), is_direct and refines(method), own
