"""Checks on the arguments of `solve`. Shapes and options always raise; values when concrete."""

import operator as builtin_operator
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jplo._foundations.metrics import is_complex_field, largest_unique_sparsity
from jplo._foundations.operators import Dense, Operator, Sparse
from jplo._solve.data import Data

_DENSIFY_SPARSE_BELOW = 2**24


def is_traced(value: Any) -> bool:
    """Whether `value` holds anything whose numbers are not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _is_scipy_sparse(value: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def as_array(value: Any, name: str) -> Any:
    """`value` as an array of floats or complex numbers, in a precision that JAX has enabled."""
    if _is_scipy_sparse(value):
        value = value.toarray()
    if isinstance(value, np.ma.MaskedArray):
        value = (value * 1.0).filled(np.nan)
    array: Any
    try:
        if isinstance(value, jax.Array):
            array = value
        else:
            array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must hold numbers, not {type(value).__name__} of {array.dtype}.")
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(jax.dtypes.canonicalize_dtype(float))
    is_complex = jnp.issubdtype(array.dtype, jnp.complexfloating)
    single, double = (np.complex64, np.complex128) if is_complex else (np.float32, np.float64)
    wanted = jax.dtypes.canonicalize_dtype(
        single if array.dtype.itemsize <= np.dtype(single).itemsize else double
    )
    if wanted == single and array.dtype.itemsize > wanted.itemsize:
        largest = np.abs(array[np.isfinite(array)]).max(initial=0)
        if largest and not 1e-30 < largest < 1e37:
            raise ValueError(
                f"{name} has entries of size {largest:.1e}, beyond single precision. Change its "
                'units, or call jax.config.update("jax_enable_x64", True).'
            )
    return array if array.dtype == wanted else array.astype(wanted)


def as_real(value: Any, name: str) -> Any:
    """`as_array`, for values that must be real."""
    array = as_array(value, name)
    if not jnp.iscomplexobj(array):
        return array
    # Products such as z·conj(z), and some file formats, leave real numbers in a complex type.
    if is_traced(array) or (abs(array.imag) > 1e-6 * abs(array.real)).any():
        raise ValueError(f"{name} must be real, but it is complex. Intensities are abs(A @ x)**2.")
    return array.real


def as_operator(A: Any) -> Operator:
    """An operator from a matrix in any ordinary form."""
    if isinstance(A, Operator):
        return A
    if _is_scipy_sparse(A) and A.shape[0] * A.shape[1] > _DENSIFY_SPARSE_BELOW:
        entries = A.tocoo(copy=True)
        entries.sum_duplicates()
        return Sparse(as_array(entries.data, "A"), entries.row, entries.col, A.shape)
    if callable(A):
        raise TypeError("A is a function. Wrap it with the shape of x: jplo.Function(A, shape).")
    matrix = as_array(A, "A")
    if matrix.ndim != 2 or matrix.size == 0:
        hint = " For many problems, use jplo.solve_batch." if matrix.ndim > 2 else ""
        raise ValueError(f"A must be an m × d matrix, but it has shape {matrix.shape}.{hint}")
    return unchecked_dense(matrix)


def unchecked_dense(matrix: Any) -> Dense:
    """A `Dense` around an array as it is: no copy to the device, and any batch axes."""
    dense = object.__new__(Dense)
    vars(dense)["matrix"] = matrix
    return dense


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


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    try:
        is_round = isinstance(value, float | np.floating) and float(value).is_integer()
        number = int(value) if is_round else builtin_operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return number


def as_key(key: Any) -> jax.Array:
    """A typed JAX key from a key of either style."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")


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
    level = as_real(0.0 if noise is None or isinstance(noise, str) else noise, "noise")
    return level.reshape(()) if level.size == 1 else _as_vector(level, "noise", shape)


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
) -> Data:
    """The arguments of `solve` as `Data`, with their shapes and options checked."""
    operator = as_operator(A)
    shape = operator.shape
    is_complex = bool(jnp.issubdtype(operator.dtype, jnp.complexfloating))
    is_complex = is_complex if field is None else is_complex_field(field)
    if measured not in ("intensity", "amplitude"):
        raise ValueError(f'measured must be "intensity" or "amplitude", not {measured!r}.')
    for name, flag in (("robust", robust), ("background", background)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {flag!r}.")

    measurements = _as_vector(as_real(b, "b"), "b", shape)
    is_poisson = isinstance(noise, str)
    if measured == "amplitude" and (is_poisson or background):
        raise ValueError(
            "Poisson noise and a background belong to intensities. Square b, and pass "
            'measured="intensity".'
        )
    if weights is None:
        weights = np.ones(shape[0], measurements.dtype)
    if start is not None:
        start = _as_vector(as_array(start, "start"), "start", shape, axis=1)
    bound, max_k = _sparsity(k, shape, is_complex)
    return Data(
        operator=operator,
        measurements=measurements,
        weights=_as_vector(as_real(weights, "weights"), "weights", shape),
        k=bound,
        k_is_given=np.bool_(k is not None),  # type: ignore[arg-type]
        noise=_noise(noise, shape),
        noise_is_given=np.bool_(noise is not None),  # type: ignore[arg-type]
        start=start,
        max_k=max_k,
        is_complex=is_complex,
        is_amplitude=measured == "amplitude",
        is_poisson=is_poisson,
        robust=bool(robust),
        background=bool(background),
    )


def _refuse(is_bad: Any, message: str) -> None:
    if is_bad.any():
        where = f" (first at index {np.argmax(is_bad)})" if is_bad.ndim == 1 else ""
        raise ValueError(message.format(where=where))


def check_values(data: Data) -> None:
    """Raise on a bad value among those that are concrete."""
    if is_traced(data.weights):
        return  # Any value might lie under a zero weight.
    weights = np.asarray(data.weights)
    _refuse(~(np.isfinite(weights) & (weights >= 0)), "weights must be finite and ≥ 0{where}.")
    counts = weights > 0
    if not counts.any():
        raise ValueError("All weights are zero, which leaves no measurement to fit.")
    remedy = " holds NaN or infinity{where}. Correct it, or give that measurement zero weight."
    if not is_traced(data.measurements):
        _refuse(~np.isfinite(np.asarray(data.measurements)) & counts, "b" + remedy)
    if isinstance(data.operator, Dense) and not is_traced(data.operator):
        _refuse(~np.isfinite(np.asarray(data.operator.matrix)).all(1) & counts, "A" + remedy)
    else:
        for leaf in jax.tree.leaves(data.operator):
            if not is_traced(leaf):
                _refuse(~np.isfinite(np.asarray(leaf)).all(), "A holds NaN or infinity.")
    if not is_traced(data.noise):
        noise = np.asarray(data.noise)
        noise = noise[counts] if noise.ndim else noise
        _refuse(~(np.isfinite(noise) & (noise >= 0)).all(), "noise must be finite and ≥ 0.")
        _refuse(noise.any() & ~noise.all(), "noise must be positive for all measurements, or none.")
    if data.start is not None and not is_traced(data.start):
        _refuse(~np.isfinite(np.asarray(data.start)), "start holds NaN or infinity{where}.")
