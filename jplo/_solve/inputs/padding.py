"""Rounding m and k up to a few sizes, so that nearby problems share one program."""

import math
from typing import Any

import jax
import numpy as np

from jplo._foundations.data import Data
from jplo._foundations.metrics import largest_sought_sparsity
from jplo._foundations.pytree import unchecked, with_fields
from jplo._methods.policy import policy_of
from jplo._methods.protocol import Method
from jplo._operators.base import Dense
from jplo._operators.blocked import is_large

# Coarser sizes share more programs, and waste more work on each problem.
_HEIGHTS = (8, 8)
_SWEEP_HEIGHTS = (4, 32)
"""How many there are in an octave, and the least step. A sweep takes longer to compile."""
_SPARSITIES = (6, 12, 20, 30, 44, 60, 80, 100, 120, 160)
"""These include each k at which the fit stops factoring its normal equations."""
_SPARSITY_GROWTH = 1.25
_MOST_ROWS = 4096
_MOST_ENTRIES = 2**24
_MOST_ENTRIES_IN_BATCH = 2**26
"""Beyond these three, a matrix is not copied to be padded."""
_ALIGNMENT = 64
"""In bytes. XLA uses such an array where it lies, and copies any other at each call."""


def round_up_m(m: int, for_sweep: bool = False) -> int:
    """The next of a few heights."""
    per_octave, least_step = _SWEEP_HEIGHTS if for_sweep else _HEIGHTS
    step = max((1 << (m.bit_length() - 1)) // per_octave, least_step)
    return -(-m // step) * step


def round_up_k(k: int, d: int) -> int:
    """The next of a few static bounds on k."""
    bound = next((size for size in _SPARSITIES if size >= k), _SPARSITIES[-1])
    while bound < k:
        bound = int(bound * _SPARSITY_GROWTH)
    return min(bound, d)


def _padded_height(data: Data) -> int:
    """Only a matrix can gain rows."""
    m, d = data.operator.shape
    is_cheap = m <= _MOST_ROWS and m * d <= _MOST_ENTRIES
    return round_up_m(m) if is_cheap and isinstance(data.operator, Dense) else m


def with_rounded_k(data: Data, method: Method) -> Data:
    """The same problem under a rounded `max_k`, if the method allows that."""
    if not policy_of(method).takes_padding:
        return data
    d = data.operator.shape[1]
    if not data.seeks_k:
        return with_fields(data, max_k=round_up_k(data.max_k, d))
    may_be_dense = d >= policy_of(method).dense_from
    most = largest_sought_sparsity(_padded_height(data), d, data.is_complex, may_be_dense)
    return with_fields(data, k=np.int32(most), max_k=most, may_be_dense=may_be_dense)


def with_rounded_m(data: Data, method: Method) -> Data:
    """The same concrete problem or batch with rows of zero weight added, if the method allows.

    A large matrix is copied once, on its way to the device. One that is there stays as it is.
    """
    (m, _), height, operator = data.operator.shape, _padded_height(data), data.operator
    if (
        not isinstance(operator, Dense)
        or is_large(operator)
        and isinstance(operator.matrix, jax.Array)
    ):
        return data
    entries = max(operator.matrix.size, data.measurements.size)
    if not policy_of(method).takes_padding or entries > _MOST_ENTRIES_IN_BATCH:
        height = m
    if height == m and not is_large(operator):
        return data

    rows = {name: getattr(data, name) for name in ("measurements", "weights", "noise")}
    rows = {
        name: _padded(row, -1, height, row.dtype)
        for name, row in rows.items()
        if row.shape[-1:] == (m,)
    }
    matrix = _padded(operator.matrix, -2, height, operator.dtype)
    matrix = jax.device_put(matrix) if is_large(operator) else matrix
    return with_fields(data, **rows, operator=unchecked(Dense, matrix=matrix))


def _padded(array: Any, axis: int, height: int, dtype: np.dtype) -> Any:
    """One copy converts the array, adds zeros along an axis, and aligns it."""
    shape = (*array.shape[:axis], height, *array.shape[axis:][1:])
    memory = np.empty(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    padded = np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)
    rows, m = padded.swapaxes(0, axis), array.shape[axis]
    rows[:m], rows[m:] = np.asarray(array).swapaxes(0, axis), 0
    return padded
