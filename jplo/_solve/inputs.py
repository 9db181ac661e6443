"""A caller's arrays, operators, numbers and keys, in the forms that jplo works on."""

import math
import operator as builtin_operator
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jplo._operators.base import Operator
from jplo._operators.dense import unchecked_dense
from jplo._operators.linear_operator import CalledBack, to_matrix
from jplo._operators.sparse import Sparse

_LARGEST_MATRIX = 2**24
"""A sparse matrix or a LinearOperator of at most this many entries is made dense."""


def is_traced(value: Any) -> bool:
    """Whether `value` holds anything whose numbers are not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _is_scipy_sparse(value: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def _holds_masks(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_masks(part) for part in value if not isinstance(part, int | float))
    return isinstance(value, np.ma.MaskedArray)


def _with_masks(value: Any) -> np.ma.MaskedArray:
    """One masked array. NumPy's own conversion of a nested list drops the masks."""
    if isinstance(value, list | tuple):
        return np.ma.stack([_with_masks(part) for part in value])
    return np.ma.asarray(value)


def mask_of(value: Any) -> np.ndarray | None:
    """Which entries of a masked array, or of a list of them, are masked. None for anything else."""
    return np.ma.getmaskarray(_with_masks(value)) if _holds_masks(value) else None


def resolution_of(*values: Any) -> float:
    """The largest relative rounding error of these arrays or operators, as they were given."""
    dtypes = (getattr(value, "dtype", None) for value in values)
    rounded = (t for t in dtypes if t is not None and jnp.issubdtype(t, jnp.inexact))
    return max((float(jnp.finfo(dtype).eps) / 2 for dtype in rounded), default=0.0)


def _enabled_floats() -> str:
    return "fFdD" if jax.config.jax_enable_x64 else "fF"  # type: ignore[attr-defined]


def as_array(value: Any, name: str) -> Any:
    """`value` as an array of floats or complex numbers, in a precision that JAX has enabled."""
    if type(value) is np.ndarray and value.dtype.isnative and value.dtype.char in _enabled_floats():
        return value
    if _is_scipy_sparse(value):
        value = value.toarray()
    array: Any
    try:
        if _holds_masks(value):
            value = (_with_masks(value) * 1.0).filled(np.nan)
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
    if array.dtype.kind != "c":
        return array
    # Products such as z·conj(z), and some file formats, leave real numbers in a complex type.
    if is_traced(array) or (abs(array.imag) > 1e-6 * abs(array.real)).any():
        raise ValueError(f"{name} must be real, but it is complex. Intensities are abs(A @ x)**2.")
    return array.real


def as_operator(A: Any) -> Operator:
    """An operator from a matrix in any ordinary form."""
    if isinstance(A, Operator):
        return A
    if _is_scipy_sparse(A) and A.shape[0] * A.shape[1] > _LARGEST_MATRIX:
        entries = A.tocoo(copy=True)
        entries.sum_duplicates()
        return Sparse(as_array(entries.data, "A"), entries.row, entries.col, A.shape)
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        from scipy.sparse.linalg import aslinearoperator  # Whoever has one has imported it.

        linear = aslinearoperator(A)
        if math.prod(linear.shape) > _LARGEST_MATRIX:
            return CalledBack(linear)
        A = to_matrix(linear)
    if callable(A):
        raise TypeError("A is a function. Wrap it with the shape of x: jplo.Function(A, shape).")
    matrix = as_array(A, "A")
    if matrix.ndim != 2 or matrix.size == 0:
        hint = " For many problems, use jplo.solve_batch." if matrix.ndim > 2 else ""
        raise ValueError(f"A must be an m × d matrix, but it has shape {matrix.shape}.{hint}")
    return unchecked_dense(matrix)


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
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")
