"""Rounding m and k up to a few sizes, so that nearby problems share one program."""

from typing import Any, NamedTuple

import numpy as np

from jplo._foundations.metrics import largest_sought_sparsity
from jplo._foundations.pytree import with_fields
from jplo._methods.protocol import Traits
from jplo._operators.dense import Dense, unchecked_dense
from jplo._solve.data import Data


class _Tuning(NamedTuple):
    """Coarser sizes share more programs, and waste more work on each problem."""

    heights_per_octave: int = 8
    least_height_step: int = 8
    sparsities: tuple[int, ...] = (6, 12, 20, 30, 44, 60, 80, 100, 120, 160)
    """These include each k at which the fit stops factoring its normal equations."""
    sparsity_growth: float = 1.25
    most_rows: int = 4096
    most_entries: int = 2**24
    """Beyond these two, a matrix is not copied to be padded."""


_TUNING = _Tuning()


def round_up_m(m: int) -> int:
    """The next of a few heights."""
    octave = 1 << (m.bit_length() - 1)
    step = max(octave // _TUNING.heights_per_octave, _TUNING.least_height_step)
    return -(-m // step) * step


def round_up_k(k: int, d: int) -> int:
    """The next of a few static bounds on k."""
    bound = next((size for size in _TUNING.sparsities if size >= k), _TUNING.sparsities[-1])
    while bound < k:
        bound = int(bound * _TUNING.sparsity_growth)
    return min(bound, d)


def padded_height(data: Data) -> int:
    """How many rows the problem has once it is padded. Only a matrix can gain any."""
    m, d = data.operator.shape
    is_cheap = m <= _TUNING.most_rows and m * d <= _TUNING.most_entries
    return round_up_m(m) if is_cheap and isinstance(data.operator, Dense) else m


def with_rounded_k(data: Data, traits: Traits) -> Data:
    """The same problem under a rounded `max_k`."""
    d = data.operator.shape[1]
    if data.k_is_given:
        return with_fields(data, max_k=round_up_k(data.max_k, d))
    may_be_dense = traits.may_be_dense(d)
    most = largest_sought_sparsity(padded_height(data), d, data.is_complex, may_be_dense)
    return with_fields(data, k=np.int32(most), max_k=most, may_be_dense=may_be_dense)


def pad_rows(fields: dict[str, Any], m: int, height: int) -> dict[str, Any]:
    """Those of `Data`'s concrete fields that have m rows, with rows of zero weight added."""

    def pad(array: Any) -> np.ndarray:
        padded = np.zeros((*array.shape[:-1], height), array.dtype)
        padded[..., :m] = array
        return padded

    if height == m:
        return {}
    vectors = fields.keys() & {"measurements", "weights", "noise"}
    padded: dict[str, Any] = {n: pad(fields[n]) for n in vectors if fields[n].shape[-1:] == (m,)}
    if "operator" in fields:
        matrix = fields["operator"].matrix
        taller = np.zeros((*matrix.shape[:-2], height, matrix.shape[-1]), matrix.dtype)
        taller[..., :m, :] = matrix
        padded["operator"] = unchecked_dense(taller)
    return padded


def with_rounded_m(data: Data) -> Data:
    """The same concrete problem, padded."""
    m = data.operator.shape[0]
    return with_fields(data, **pad_rows(vars(data), m, padded_height(data)))
