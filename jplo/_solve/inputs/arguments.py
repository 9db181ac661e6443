"""The arguments of `solve` as `Data`. Shapes and options always raise; values when concrete."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jplo._foundations.arrays import as_flag, is_traced
from jplo._foundations.data import Data
from jplo._foundations.metrics import is_complex_field, largest_sought_sparsity
from jplo._operators.base import Dense
from jplo._solve.inputs.convert import (
    as_array,
    as_operator,
    as_real,
    check_sparsity,
    resolution_of,
    to_matrix_or_operator,
    to_numbers,
    whole_number,
)
from jplo._solve.inputs.reference import with_reference


class _Sizes(NamedTuple):
    m: int
    d: int
    problems: int | None
    """How many there are in a batch."""

    def check_count(self, array: Any, name: str) -> None:
        if len(array) != self.problems:
            raise ValueError(f"b holds {self.problems} problems, but {name} holds {len(array)}.")

    def vector(self, array: Any, name: str, *lengths: int) -> Any:
        """`array` with one of the `lengths`. In a batch, a matrix holds one for each problem."""
        leading = array.shape[:1] if self.problems and array.ndim == 2 else ()
        if leading:
            self.check_count(array, name)
        size = array.size // math.prod(leading)
        if size in lengths:
            return array.reshape(*leading, size)
        hint = ""
        if size in (self.m, self.d):
            hint = " Is A transposed?"
        elif array.ndim == 2 and lengths[0] in array.shape and not leading:
            hint = " For many problems, use jplo.solve_batch, with one problem in each row."
        raise ValueError(
            f"A is {self.m} × {self.d}, so {name} needs {lengths[0]} entries, "
            f"but it has shape {array.shape[len(leading) :]}.{hint}"
        )


def _sparsity(k: Any, max_k: Any, sizes: _Sizes, is_complex: bool) -> tuple[Any, int]:
    """k, and the static bound on it."""
    m, d, problems = sizes
    if is_traced(max_k):
        raise TypeError(
            "max_k sets the program's shapes, so it must be concrete. Only k may be traced."
        )
    if k is None and max_k is not None:
        raise ValueError("max_k bounds a traced k. To bound the nonzeros, pass k itself.")
    if k is None:
        most = largest_sought_sparsity(m, d, is_complex)
        return np.int32(most), most
    limit = min(m, d) if max_k is None else min(whole_number(max_k, "max_k"), d)
    if has_one_each := problems is not None and np.ndim(k) == 1:
        sizes.check_count(k, "k")
    if is_traced(k):
        if k.ndim > has_one_each or not jnp.issubdtype(k.dtype, jnp.integer):
            raise ValueError(f"k must be one integer, not {k.dtype} of shape {k.shape}.")
        # A k beyond the caller's own bound is a bad value, as one below 1 is.
        return jnp.where(max_k is None or k <= max_k, k, 0).astype(jnp.int32), limit
    bounds = [check_sparsity(one, d) for one in (k if has_one_each else [k])]
    if (most := max(bounds)) > limit and max_k is not None:
        raise ValueError(f"k = {most} exceeds max_k = {max_k}. Raise max_k, or leave it out.")
    return np.array(bounds if has_one_each else most, np.int32), most


def _noise(noise: Any, sizes: _Sizes) -> Any:
    if isinstance(noise, str) and noise != "poisson":
        raise ValueError(f'noise must be a standard deviation, "poisson" or None, not {noise!r}.')
    if noise is None or isinstance(noise, str):
        return np.zeros((), jax.dtypes.canonicalize_dtype(float))
    level = as_real(noise, "noise")
    return level.reshape(()) if level.size == 1 else sizes.vector(level, "noise", sizes.m, 1)


def _support(support: Any, sizes: _Sizes) -> Any:
    values = sizes._replace(problems=None).vector(as_real(support, "support"), "support", sizes.d)
    if not is_traced(values):
        if not np.isin(values, (0, 1)).all():
            raise ValueError("support must hold True or False for each entry of x, not indices.")
        if not np.any(values):
            raise ValueError("support is False everywhere, which leaves no entry to find.")
    return values != 0


def _from_decibels(b: Any) -> Any:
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
    max_k: int | None = None,
    reference: Any = None,
    is_batch: bool = False,
) -> Data:
    """The arguments of `solve` or `solve_batch` as `Data`, with shapes and options checked."""
    A, b = to_matrix_or_operator(A), to_numbers(b, "b")
    weights = weights if weights is None else to_numbers(weights, "weights")
    noise = noise if noise is None or isinstance(noise, str) else to_numbers(noise, "noise")
    if is_batch and (b.ndim < 2 or len(b) == 0):
        raise ValueError(f"b must have shape (n, m), one problem in each row, not {b.shape}.")
    operator, b = as_operator(A, is_batch), b.reshape(len(b), -1) if is_batch else b
    sizes = _Sizes(*operator.shape, len(b) if is_batch else None)
    if isinstance(operator, Dense) and operator.matrix.ndim == 3:
        sizes.check_count(operator.matrix, "A")
    is_complex = np.dtype(operator.dtype).kind == "c"
    is_complex = is_complex if field is None else is_complex_field(field)
    if measured not in ("intensity", "amplitude", "db"):
        raise ValueError(f'measured must be "intensity", "amplitude" or "db", not {measured!r}.')
    if as_flag(nonnegative, "nonnegative") and field == "complex":
        raise ValueError('A non-negative x is real. Leave out field="complex".')
    is_complex &= not nonnegative

    measurements = sizes.vector(as_real(b, "b"), "b", sizes.m)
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
        measurements = _from_decibels(measurements)
    given = np.ones(sizes.m, measurements.dtype) if weights is None else as_real(weights, "weights")
    counted, level = sizes.vector(given, "weights", sizes.m), _noise(noise, sizes)
    masks = [A.mask.any(-1)] if np.ma.is_masked(A) else []
    for array, as_rows in (b, measurements), (weights, counted), (noise, level):
        masks += [array.mask.reshape(as_rows.shape)] if np.ma.is_masked(array) else []
    for mask in masks:
        counted = (jnp if is_traced(counted) else np).where(mask, 0, counted)
    working = float(np.finfo(np.result_type(operator.dtype, measurements.dtype)).eps)
    resolution = max(resolution_of(part.dtype) for part in (A, b, operator))
    if start is not None:
        start = sizes.vector(as_array(start, "start"), "start", sizes.d)
    bound, max_k = _sparsity(k, max_k, sizes, is_complex)
    data = Data(
        operator=operator,
        measurements=measurements,
        weights=counted,
        k=bound,
        noise=level,
        noise_is_given=np.bool_(noise is not None),  # type: ignore[arg-type]
        start=start,
        max_k=max_k,
        is_complex=is_complex,
        is_weighted=weights is not None,
        seeks_k=k is None,
        is_amplitude=measured == "amplitude",
        is_decibel=measured == "db",
        is_poisson=is_poisson,
        resolution=resolution if resolution > working else 0.0,
        robust=as_flag(robust, "robust"),
        background=as_flag(background, "background"),
        nonnegative=bool(nonnegative),
        support=None if support is None else _support(support, sizes),
    )
    if reference is None:
        return data
    shared = sizes._replace(problems=None)
    return with_reference(
        data, shared.vector(as_array(reference, "reference"), "reference", sizes.m)
    )


def _refuse(is_fine: Any, message: str) -> None:
    if not is_fine.all():
        where = f" (first at index {np.argmin(is_fine)})" if is_fine.ndim == 1 else ""
        raise ValueError(message.format(where=where))


def _concrete(array: Any) -> np.ndarray | None:
    return None if array is None or isinstance(array, jax.core.Tracer) else np.asarray(array)


def check_values(data: Data, in_operator: bool = True) -> None:
    """Raise on a bad value among those that are concrete, and if asked, among A's."""
    if (weights := _concrete(data.weights)) is None:
        return  # Any value might lie under a zero weight.
    _refuse(np.isfinite(weights) & (weights >= 0), "weights must be finite and ≥ 0{where}.")
    left_out = weights == 0
    if left_out.all():
        raise ValueError("All weights are zero, or masked, which leaves no measurement to fit.")
    remedy = " holds NaN or infinity{where}. Correct it, or give that measurement zero weight."
    if (b := _concrete(data.measurements)) is not None:
        _refuse(np.isfinite(b) | left_out, "b" + remedy)
    for array in map(_concrete, jax.tree.leaves(data.operator) if in_operator else []):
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
