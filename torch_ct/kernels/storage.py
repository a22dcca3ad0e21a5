"""The forms in which a feature matrix can be held."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

_SCAN_VALUES = 2**18  # a block that the cache holds while its nonzeros are found and read


def view_as_tensor(array: np.ndarray) -> Tensor:
    """A tensor for reading only: a view where torch can make one, and otherwise a float64 copy."""
    if not is_viewable(array):
        return torch.from_numpy(array.astype(np.float64))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def is_viewable(array: np.ndarray) -> bool:
    return array.dtype in (np.float16, np.float32, np.float64) and min(array.strides) >= 0 and array.flags.aligned


def without_zeros(matrix: Tensor | np.ndarray) -> Any:
    """A dense matrix on the host as a float64 CSR array. SciPy's own conversion takes several times as long."""
    count, width = matrix.shape
    step, values, places = max(1, _SCAN_VALUES // width), [], []
    index = np.result_type(np.int32, np.min_scalar_type(-count * width - 1))
    for start in range(0, count, step):
        block = _as_array(matrix[start : start + step]).ravel()
        found = (block != 0).nonzero()[0]
        values.append(block.take(found))
        places.append(found.astype(index) + start * width)
    flat = np.concatenate(places)
    pointers = np.searchsorted(flat, np.arange(count + 1, dtype=index) * width).astype(index)
    columns = flat - flat // width * width  # NumPy vectorizes a quotient, and not a remainder
    return compressed(sparse.csr_array, (count, width), np.concatenate(values, dtype=np.float64), columns, pointers)


def rows_of(matrix: Any, index: slice | np.ndarray) -> Any:
    """`matrix[index]`, for reading only. A run of a CSR array's rows is a view, where SciPy would copy it."""
    if not (sparse.issparse(matrix) and isinstance(index, slice)):
        return matrix[index]
    pointers = matrix.indptr[index.start : index.stop + 1]
    span, shape = slice(*pointers[[0, -1]]), (len(pointers) - 1, matrix.shape[1])
    # Transposing copies a slice of a much larger array, but not one that hides its owner behind a memoryview.
    values, indices = (np.asarray(part[span].data) for part in (matrix.data, matrix.indices))
    return compressed(sparse.csr_array, shape, values, indices, pointers - pointers[0])


def compressed(
    kind: type, shape: tuple[int, int], values: np.ndarray, indices: np.ndarray, pointers: np.ndarray
) -> Any:
    """A CSR or CSC array on these very parts. The constructor would check them, and copy slices of larger arrays."""
    matrix = kind(shape, dtype=values.dtype)
    matrix.data, matrix.indices, matrix.indptr = values, indices, pointers
    return matrix


def _as_array(matrix: Tensor | np.ndarray) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return matrix
    return (matrix if matrix.dtype in (torch.float32, torch.float64) else matrix.double()).numpy()
