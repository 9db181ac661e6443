"""Arrays of other libraries, as NumPy's or JAX's. None of those libraries is imported here."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def is_traced(value: Any) -> bool:
    """Whether `value` holds anything whose numbers are not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _is_from(value: Any, module: str, *classes: str) -> bool:
    """Whether it is of one of a module's classes. Whoever has such a value has imported that."""
    found = sys.modules.get(module)
    return found is not None and isinstance(value, tuple(getattr(found, c) for c in classes))


def _from_torch(tensor: Any) -> np.ndarray:
    if _is_from(tensor, "torch.masked", "MaskedTensor"):  # Its mask marks the entries that count.
        return np.ma.array(_from_torch(tensor.get_data()), mask=~_from_torch(tensor.get_mask()))
    tensor = tensor.detach().to_dense()
    if str(tensor.dtype) == "torch.bfloat16":
        return tensor.float().numpy(force=True).astype(jnp.bfloat16)
    return tensor.numpy(force=True)


def _from_pandas(table: Any) -> np.ndarray:
    if table.ndim == 2:
        return to_array([_from_pandas(column) for _, column in table.items()]).T
    dtype = np.dtype(getattr(table.dtype, "numpy_dtype", object))
    if isinstance(table.dtype, np.dtype) or dtype.kind not in "biuf":
        return np.asarray(table)
    return np.ma.array(table.to_numpy(dtype, na_value=dtype.type(0)), mask=np.asarray(table.isna()))


def native(value: Any) -> Any:
    """A NumPy array in this machine's byte order, the only one that JAX takes. All else stays."""
    is_swapped = isinstance(value, np.ndarray) and not value.dtype.isnative
    return value.astype(value.dtype.newbyteorder("=")) if is_swapped else value


def to_array(value: Any) -> Any:
    """A dense JAX or NumPy array of the same type; a masked one if entries are missing."""
    return native(_as_array(value))


def _as_array(value: Any) -> Any:
    if isinstance(value, jax.Array) or type(value) is np.ndarray:
        return value
    if isinstance(value, list | tuple) and not all(isinstance(v, int | float) for v in value):
        parts = [to_array(part) for part in value]
        # NumPy's own conversion of a list drops the masks.
        if any(isinstance(part, np.ma.MaskedArray) for part in parts):
            return np.ma.stack(parts)
        return jnp.asarray(parts) if is_traced(parts) else np.asarray(parts)
    if _is_from(value, "torch", "Tensor"):
        return _from_torch(value)
    if _is_from(value, "pandas", "DataFrame", "Series", "Index") or _is_from(
        value, "pandas.api.extensions", "ExtensionArray"
    ):
        return _from_pandas(value)
    if hasattr(value, "todense"):
        return to_array(value.todense())
    if _is_from(value, "astropy.nddata", "NDData"):
        numbers, mask = value.data, value.mask
    elif _is_from(value, "astropy.utils.masked", "Masked"):
        numbers, mask = value.unmasked, value.mask
    else:
        numbers = np.asanyarray(value)
        mask = np.ma.getmaskarray(numbers) if np.ma.isMaskedArray(numbers) else None
    return np.asarray(numbers) if mask is None else np.ma.array(np.asarray(numbers), mask=mask)


def sparse_entries(matrix: Any) -> tuple[Any, ...] | None:
    """The values, rows and columns of a sparse matrix, each position once. None for all else."""
    if len(matrix.shape) != 2:
        return None
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocoo(copy=True)
        entries.sum_duplicates()
        return entries.data, entries.row, entries.col
    if _is_from(matrix, "torch", "Tensor") and "sparse" in str(matrix.layout):
        entries = matrix.detach().to_sparse_coo().coalesce()
        return _from_torch(entries.values()), *_from_torch(entries.indices())
    if _is_from(matrix, "jax.experimental.sparse", "BCOO", "BCSR"):
        entries = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        entries = entries.update_layout(n_batch=0, n_dense=0)
        entries = entries.sum_duplicates(entries.nse)
        is_inside = (entries.indices < np.array(matrix.shape)).all(1)  # Padding lies outside A.
        return jnp.where(is_inside, entries.data, 0), *(is_inside * entries.indices.T)
    return None


def filled(array: Any) -> Any:
    """The array, with NaN for any masked entry."""
    return (array * 1.0).filled(np.nan) if np.ma.isMaskedArray(array) else array


def inexact_array(values: Any) -> Array:
    """`values` as a JAX array of floats or complex numbers, in at least single precision."""
    array = jnp.asarray(filled(to_array(values)))
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(float)
    return array.astype(jnp.float32) if array.dtype.itemsize < 4 else array


def is_concrete_array(value: Any) -> bool:
    """Whether it is an array whose numbers can be read: no tracer, and no placeholder."""
    return isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value)


def as_flag(value: Any, name: str) -> bool:
    """`value` as a plain bool, if it is one of Python's or NumPy's."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
