"""Holography as plain phase retrieval: |A x + r|² is |[A, r/t]·(x, t)|², for a known t."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._foundations.arrays import is_traced
from jplo._foundations.control import standard_numerics
from jplo._foundations.data import Data
from jplo._foundations.hashing import fixed_probes
from jplo._foundations.numerics import finite_part
from jplo._foundations.pytree import unchecked, with_fields
from jplo._methods.lifted.paper import PaperDetails
from jplo._operators.base import Dense
from jplo._operators.bordered import Bordered


def _with_last(array: Any, last: Any) -> Array:
    """With one more entry along its last axis. What is concrete stays so, and can be checked."""
    xp = jnp if is_traced((array, last)) else np
    return xp.concatenate([array, xp.broadcast_to(last, array.shape[:-1])[..., None]], -1)


@standard_numerics
def with_reference(data: Data, reference: Array) -> Data:
    """The problem in one more entry, which is pinned. Its column is as strong as A's others."""
    A, d, real = data.operator, data.operator.shape[1], data.precision
    r = jnp.where((data.weights != 0).reshape(-1, len(reference)).any(0), reference, 0)
    if not is_traced(r) and not np.isfinite(r).all():
        raise ValueError(
            "reference holds NaN or infinity. Correct it, or give that row zero weight."
        )
    fields = A.apply(fixed_probes(1, d, real)[0] / d**0.5)
    ratio = jnp.divide(*(finite_part(jnp.abs(z)).mean() for z in lax.stop_gradient((r, fields))))
    # A power of two divides exactly, and stays put as the data change a little.
    t = 2 ** finite_part(jnp.round(jnp.log2(ratio))).astype(real)
    start = np.zeros(d, real) if data.start is None else data.start
    if isinstance(A, Dense):
        A = unchecked(Dense, matrix=_with_last(A.matrix, r / t))
    else:
        A = Bordered(A, r / t)
    return with_fields(
        data,
        operator=A,
        k=data.k + (data.k > 0),
        max_k=data.max_k + 1,
        start=_with_last(start, t),
        support=None if data.support is None else _with_last(data.support, np.True_),
        pinned=t,
    )


def without_reference(result: Any, data: Data) -> Any:
    """An estimate, a solution or a history, without any pinned entry."""
    if data.pinned is None:
        return result
    own = {n: getattr(result, n)[..., :-1] for n in ("x", "standard_error") if hasattr(result, n)}
    if hasattr(result, "k"):
        own["k"] = jnp.maximum(result.k - 1, 0)
    details = getattr(result, "details", None)
    if isinstance(details, PaperDetails) and details.X.shape[-1] == data.operator.shape[1]:
        own["details"] = details._replace(X=details.X[..., :-1, :-1])
    return result._replace(**own) if hasattr(result, "_replace") else with_fields(result, **own)
