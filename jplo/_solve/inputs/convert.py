"""A caller's arrays, operators, numbers and keys, in the forms that jplo works on."""

import functools
import math
import operator as builtin_operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jplo._foundations.arrays import filled, is_traced, sparse_entries, to_array
from jplo._foundations.identity import is_key
from jplo._foundations.pytree import unchecked
from jplo._operators.base import Dense, Operator
from jplo._operators.linear_operator import CalledBack, to_matrix
from jplo._operators.sparse import Sparse

_LARGEST_MATRIX = 2**24
"""A sparse matrix or a LinearOperator of at most this many entries is made dense."""


@functools.cache
def resolution_of(dtype: Any) -> float:
    """The largest relative error of rounding to this dtype. Whole numbers have none."""
    return float(jnp.finfo(dtype).eps) / 2 if jnp.issubdtype(dtype, jnp.inexact) else 0.0


def to_numbers(value: Any, name: str) -> Any:
    """`to_array`, with errors that name the argument."""
    try:
        array = to_array(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc" and not jnp.issubdtype(array.dtype, jnp.number):
        raise TypeError(f"{name} must hold numbers, not {type(value).__name__} of {array.dtype}.")
    return array


def _largest_part(array: np.ndarray) -> Any:
    """Of the finite entries. Unless there are others, it makes no copy."""
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    largest = np.abs([(part.min(initial=0), part.max(initial=0)) for part in parts]).max()
    return largest if np.isfinite(largest) else _largest_part(array[np.isfinite(array)])


def as_array(value: Any, name: str, may_stay_wide: bool = False) -> Any:
    """`value` as an array of floats or complex numbers, in a precision that JAX has enabled.

    With `may_stay_wide`, doubles are left to be rounded on their way to the device.
    """
    array = filled(to_numbers(value, name))
    if not resolution_of(array.dtype):
        return array.astype(jax.dtypes.canonicalize_dtype(float))
    is_complex = array.dtype.kind == "c"
    single, double = (np.complex64, np.complex128) if is_complex else (np.float32, np.float64)
    wanted = jax.dtypes.canonicalize_dtype(
        single if array.dtype.itemsize <= np.dtype(single).itemsize else double
    )
    if wanted == single and array.dtype.itemsize > wanted.itemsize:
        largest = _largest_part(np.asarray(array))
        if largest and not 1e-30 < largest < 1e37:
            raise ValueError(
                f"{name} has entries of size {largest:.1e}, beyond single precision. Change its "
                'units, or call jax.config.update("jax_enable_x64", True).'
            )
    is_left = may_stay_wide and array.dtype == double
    return array if is_left or array.dtype == wanted else array.astype(wanted)


def as_real(value: Any, name: str) -> Any:
    """`as_array`, for values that must be real."""
    array = as_array(value, name)
    if array.dtype.kind != "c":
        return array
    # Products such as z·conj(z), and some file formats, leave real numbers in a complex type.
    if is_traced(array) or (abs(array.imag) > 1e-6 * abs(array.real)).any():
        raise ValueError(f"{name} must be real, but it is complex. Intensities are abs(A @ x)**2.")
    return array.real


def to_matrix_or_operator(A: Any) -> Any:
    """An operator, if A is one or is too large to be made dense. Else its entries, as given."""
    if isinstance(A, Operator):
        return A
    is_large = math.prod(getattr(A, "shape", ())) > _LARGEST_MATRIX
    if is_large and (entries := sparse_entries(A)) is not None:
        values, rows, columns = entries
        return Sparse(as_array(values, "A"), rows, columns, tuple(A.shape))
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        from scipy.sparse.linalg import aslinearoperator  # Whoever has one has imported it.

        return CalledBack(aslinearoperator(A)) if is_large else to_matrix(aslinearoperator(A))
    if callable(A):
        raise TypeError("A is a function. Wrap it with the shape of x: jplo.Function(A, shape).")
    return to_numbers(A, "A")


def as_operator(A: Any, may_be_stack: bool = False) -> Operator:
    """An operator from a matrix in any ordinary form, or if allowed from a stack of matrices."""
    if isinstance(A := to_matrix_or_operator(A), Operator):
        return A
    if not 2 <= A.ndim <= 2 + may_be_stack or A.size == 0:
        hint = " For many problems, use jplo.solve_batch." * (A.ndim > 2 and not may_be_stack)
        raise ValueError(f"A must be an m × d matrix, but it has shape {A.shape}.{hint}")
    return unchecked(Dense, matrix=as_array(A, "A", may_stay_wide=True))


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


def check_sparsity(k: Any, d: int) -> int:
    """k as an int from 1 to d."""
    if (k := whole_number(k, "k")) > d:
        raise ValueError(f"k = {k} exceeds d = {d}: x cannot have more nonzeros than entries.")
    return k


def as_key(key: Any) -> jax.Array:
    """A typed JAX key from a key of either style."""
    if is_key(key) and key.shape == ():
        return key
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")
