"""From the arguments that `estimate`, `solve` and their kin share, to what the stages take."""

from typing import Any, Literal

from jplo._api.registry import resolve_method
from jplo._compile.jaxlib_version import check_jaxlib
from jplo._foundations.data import Data
from jplo._imaging.auto import for_operator
from jplo._methods.lifted.method import Lifted
from jplo._methods.policy import refines
from jplo._methods.protocol import Method, name_of
from jplo._solve.inputs.arguments import gather
from jplo._solve.inputs.padding import with_rounded_k
from jplo._solve.inputs.seed import Seed

Measurement = Literal["intensity", "amplitude", "db"]


def request(
    method: str | Method, effort: Any, key: Any, **arguments: Any
) -> tuple[Data, Method, Seed]:
    """The problem, its method and its key. Shapes and options are checked, but no values."""
    check_jaxlib()
    data, chosen = gather(**arguments), resolve_method(method, effort)
    if (data.robust or data.background) and not refines(chosen):
        raise ValueError(
            f"The method {name_of(chosen)!r} has no robust loss and fits no background. "
            'Use a refined method, such as "auto".'
        )
    if data.nonnegative and not refines(chosen):
        raise ValueError(
            f'The method {name_of(chosen)!r} cannot keep x non-negative. Use "auto", or leave '
            "out nonnegative."
        )
    data = with_rounded_k(data, chosen)
    return data, for_operator(chosen, data), Seed.of(key)


def check_one_mode(method: Method) -> None:
    """Refuse a method whose answer the verdict cannot judge."""
    if isinstance(method, Lifted) and method.modes > 1:
        raise ValueError(
            "solve judges one signal, and Lifted(modes=…) finds several. Call jplo.estimate, and "
            "read details.X."
        )
