"""The arguments of `solve` as `Data`. Shapes and options always raise; values when concrete."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jplo._foundations.metrics import is_complex_field, largest_unique_sparsity
from jplo._operators.dense import Dense
from jplo._solve.data import Data
from jplo._solve.inputs import (
    as_array,
    as_operator,
    as_real,
    is_traced,
    mask_of,
    resolution_of,
    whole_number,
)


def _as_vector(array: Any, name: str, shape: tuple[int, int], axis: int = 0) -> Any:
    length = shape[axis]
    if array.size == length:
        return array.reshape(length)
    hint = ""
    if array.size == shape[1 - axis]:
        hint = " Is A transposed?"
    elif array.ndim == 2 and length in array.shape:
        hint = " For many problems, use jplo.solve_batch, with one problem in each row."
    raise ValueError(
        f"A is {shape[0]} × {shape[1]}, so {name} needs {length} entries, "
        f"but it has shape {array.shape}.{hint}"
    )


def _sparsity(k: Any, shape: tuple[int, int], is_complex: bool) -> tuple[Any, int]:
    """k, and the static bound on it."""
    m, d = shape
    if k is None:
        most = largest_unique_sparsity(m, d, is_complex)
        return np.int32(most), most
    if is_traced(k):
        if jnp.ndim(k) or not jnp.issubdtype(k.dtype, jnp.integer):
            raise ValueError(f"k must be one integer, not {k.dtype} of shape {k.shape}.")
        return k.astype(jnp.int32), min(m, d)
    k = whole_number(k, "k")
    if k > d:
        raise ValueError(f"k = {k} exceeds d = {d}, the length of x. Lower k, or pass k=None.")
    return np.int32(k), k


def _noise(noise: Any, shape: tuple[int, int]) -> Any:
    if isinstance(noise, str) and noise != "poisson":
        raise ValueError(f'noise must be a standard deviation, "poisson" or None, not {noise!r}.')
    if noise is None or isinstance(noise, str):
        return np.zeros((), jax.dtypes.canonicalize_dtype(float))
    level = as_real(noise, "noise")
    return level.reshape(()) if level.size == 1 else _as_vector(level, "noise", shape)


def _support(support: Any, shape: tuple[int, int]) -> Any:
    values = _as_vector(as_real(support, "support"), "support", shape, axis=1)
    if not is_traced(values):
        if not np.isin(values, (0, 1)).all():
            raise ValueError("support must hold True or False for each entry of x, not indices.")
        if not np.any(values):
            raise ValueError("support is False everywhere, which leaves no entry to find.")
    return values != 0


def from_decibels(b: Any) -> Any:
    """The intensities. −∞ dB is a true zero."""
    if is_traced(b):
        return 10 ** (b / 10)
    b = np.asarray(b)
    peak, limit = b.max(where=np.isfinite(b), initial=-np.inf), 8 * np.log10(np.finfo(b.dtype).max)
    if limit < abs(peak) < np.inf:
        raise ValueError(
            f"b peaks at {peak:.3g} dB, beyond the range of {b.dtype}. If it does hold decibels, "
            "shift them by a constant, which only scales x."
        )
    return 10 ** (b / 10)


def without_rows(weights: Any, is_left_out: Any) -> Any:
    """The weights, with zero for these rows."""
    return (jnp if is_traced(weights) else np).where(is_left_out, 0, weights)


def gather(
    A: Any,
    b: Any,
    k: Any = None,
    *,
    field: str | None = None,
    measured: str = "intensity",
    noise: Any = None,
    weights: Any = None,
    start: Any = None,
    robust: bool = False,
    background: bool = False,
    nonnegative: bool = False,
    support: Any = None,
    resolution: float = 0.0,
) -> Data:
    """The arguments of `solve` as `Data`, with their shapes and options checked."""
    operator = as_operator(A)
    shape = operator.shape
    is_complex = np.dtype(operator.dtype).kind == "c"
    is_complex = is_complex if field is None else is_complex_field(field)
    if measured not in ("intensity", "amplitude", "db"):
        raise ValueError(f'measured must be "intensity", "amplitude" or "db", not {measured!r}.')
    for name, flag in (
        ("robust", robust),
        ("background", background),
        ("nonnegative", nonnegative),
    ):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {flag!r}.")
    if nonnegative and field == "complex":
        raise ValueError('A non-negative x is real. Leave out field="complex".')
    is_complex &= not nonnegative

    measurements = _as_vector(as_real(b, "b"), "b", shape)
    is_poisson = isinstance(noise, str)
    if measured == "amplitude" and (is_poisson or background):
        raise ValueError(
            "Poisson noise and a background belong to intensities. Square b, and pass "
            'measured="intensity".'
        )
    if measured == "db":
        if is_poisson:
            raise ValueError(
                'Poisson noise belongs to counts. Pass them, with measured="intensity".'
            )
        measurements = from_decibels(measurements)
    given = np.ones(shape[0], measurements.dtype) if weights is None else weights
    counted, level = _as_vector(as_real(given, "weights"), "weights", shape), _noise(noise, shape)
    for mask in map(mask_of, (A, b, weights, noise)):
        if mask is not None and mask.any():
            counted = without_rows(counted, mask.reshape(shape[0], -1).any(1))
    working = float(np.finfo(np.result_type(operator.dtype, measurements.dtype)).eps)
    resolution = max(resolution, resolution_of(A, b, operator))
    if start is not None:
        start = _as_vector(as_array(start, "start"), "start", shape, axis=1)
    bound, max_k = _sparsity(k, shape, is_complex)
    return Data(
        operator=operator,
        measurements=measurements,
        weights=counted,
        k=bound,
        k_is_given=np.bool_(k is not None),  # type: ignore[arg-type]
        noise=level,
        noise_is_given=np.bool_(noise is not None),  # type: ignore[arg-type]
        start=start,
        max_k=max_k,
        is_complex=is_complex,
        seeks_k=k is None,
        is_amplitude=measured == "amplitude",
        is_decibel=measured == "db",
        is_poisson=is_poisson,
        resolution=resolution if resolution > working else 0.0,
        robust=bool(robust),
        background=bool(background),
        nonnegative=bool(nonnegative),
        support=None if support is None else _support(support, shape),
    )


def _refuse(is_fine: Any, message: str) -> None:
    if not is_fine.all():
        where = f" (first at index {np.argmin(is_fine)})" if is_fine.ndim == 1 else ""
        raise ValueError(message.format(where=where))


def _concrete(array: Any) -> np.ndarray | None:
    return None if array is None or isinstance(array, jax.core.Tracer) else np.asarray(array)


def check_values(data: Data) -> None:
    """Raise on a bad value among those that are concrete."""
    if (weights := _concrete(data.weights)) is None:
        return  # Any value might lie under a zero weight.
    _refuse(np.isfinite(weights) & (weights >= 0), "weights must be finite and ≥ 0{where}.")
    left_out = weights == 0
    if left_out.all():
        raise ValueError("All weights are zero, or masked, which leaves no measurement to fit.")
    remedy = " holds NaN or infinity{where}. Correct it, or give that measurement zero weight."
    if (b := _concrete(data.measurements)) is not None:
        _refuse(np.isfinite(b) | left_out, "b" + remedy)
    for array in map(_concrete, jax.tree.leaves(data.operator)):
        if array is not None and not (is_finite := np.isfinite(array)).all():
            if not isinstance(data.operator, Dense):
                raise ValueError("A holds NaN or infinity.")
            _refuse(is_finite.all(1) | left_out, "A" + remedy)
    if (noise := _concrete(data.noise)) is not None and noise.any():
        noise = noise[~left_out] if noise.ndim else noise
        _refuse((np.isfinite(noise) & (noise >= 0)).all(), "noise must be finite and ≥ 0.")
        _refuse(noise.all() | ~noise.any(), "noise must be positive for all measurements, or none.")
    if (start := _concrete(data.start)) is not None:
        _refuse(np.isfinite(start), "start holds NaN or infinity{where}.")
