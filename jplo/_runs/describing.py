"""Options as JSON, for a run's manifest."""

import dataclasses
import hashlib
import inspect
import math
from typing import Any

import jax
import numpy as np

from jplo._foundations.tracing import Recognised, is_key


def describe(value: Any, depth: int = 0) -> Any:
    """`value` as JSON that is the same in every process, and differs when an option does."""
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, Recognised):
        return describe(value.function, depth)
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(
            jax.random.key_data(jax.numpy.asarray(value)) if is_key(value) else value
        )
        if array.ndim == 0 and not np.iscomplexobj(array):
            return describe(array.item())
        return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()}
    name = getattr(value, "__qualname__", type(value).__qualname__)
    parts: dict[Any, Any]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict") or isinstance(value, dict):
        parts = value if isinstance(value, dict) else value._asdict()
    elif isinstance(value, tuple | list):
        parts = dict(enumerate(value))
    elif hasattr(value, "func"):
        parts = {"function": value.func, "args": value.args, "keywords": value.keywords}
    else:  # A function: what it closes over holds its options, as with optax.
        parts = dict(
            enumerate(cell.cell_contents for cell in getattr(value, "__closure__", None) or ())
        )
    if depth > 12:
        return name
    return {"type": name, **{str(key): describe(part, depth + 1) for key, part in parts.items()}}


def described_defaults(options: Any) -> dict[str, Any]:
    """The default of each option of a dataclass or a NamedTuple that has one."""
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(type(options)).parameters.items()
        if parameter.default is not parameter.empty
    }
    return {name: describe(value, 1) for name, value in defaults.items()}
