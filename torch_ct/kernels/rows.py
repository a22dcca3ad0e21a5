"""The feature rows of a chunk, dense or sparse, and their products."""

import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_ct.kernels.chunk import Chunk
from torch_ct.kernels.products import Factor, add_over_rows, gram, sum_of_rows, with_each_row
from torch_ct.kernels.storage import compressed

_MKL_FROM = 2**18  # stored values; from here MKL's product with a vector beats SciPy's
_BAGGED_UP_TO = 256  # columns times outputs; one call then beats a product for each segment
_BAGGED_FROM = 3  # outputs of a sparse product


class Rows(ABC):
    """A chunk of feature rows, with the matrix products that a pass needs."""

    @abstractmethod
    def forward(self, weight: Tensor) -> Tensor:
        """`weight @ rows.T`."""

    @abstractmethod
    def backward(self, slopes: Tensor) -> Tensor:
        """`slopes @ rows`."""

    @abstractmethod
    def backward_by_group(self, slopes: Tensor, chunk: Chunk, out: Tensor) -> None:
        """Add each segment's `slopes @ rows` to its group's entry of `out`."""

    @abstractmethod
    def sum_by_group(self, weights: Tensor, members: Tensor, out: Tensor) -> None:
        """Add each row, times its weight, to the row of `out` that `members` names."""

    @abstractmethod
    def gram(self, weights: Tensor) -> Tensor:
        """`rows.T @ diag(weights) @ rows`."""

    @abstractmethod
    def squared(self) -> "Rows":
        """The rows with each value squared."""

    @abstractmethod
    def take(self, index: Tensor) -> "Rows": ...

    @abstractmethod
    def columns(self, index: np.ndarray) -> "Rows": ...

    @abstractmethod
    def dense(self) -> Tensor: ...


class DenseRows(Rows):
    """A chunk of rows in a dense tensor.

    With `may_copy`, the rows will serve many passes, and there is room for two more copies of them.
    """

    def __init__(self, rows: Tensor, may_copy: bool = False) -> None:
        self.rows, self._may_copy = rows, may_copy
        self._columns, self._rows = Factor(rows.T), Factor(rows)
        self._segments: list[DenseRows] = []

    def forward(self, weight: Tensor) -> Tensor:
        if self._may_copy and self._columns.suits(weight):
            return self._columns.after(weight)
        return with_each_row(weight, self.rows)

    def backward(self, slopes: Tensor) -> Tensor:
        return self._add_backward(slopes.new_zeros(len(slopes), self.rows.shape[1]), slopes)

    def backward_by_group(self, slopes: Tensor, chunk: Chunk, out: Tensor) -> None:
        if slopes.is_cpu and slopes.dtype == torch.float32 and out[0].numel() <= _BAGGED_UP_TO:
            index, starts, groups = chunk.bags
            sums = [sum_of_rows(index, starts, own, self.rows) for own in slopes.contiguous()]
            out.index_add_(0, groups, torch.stack(sums, 1))
            return
        self._segments = self._segments or [DenseRows(rows, self._may_copy) for rows in self.rows.split(chunk.sizes)]
        for group, own, segment in zip(chunk.groups, slopes.split(chunk.sizes, 1), self._segments, strict=True):
            segment._add_backward(out[group], own)

    def sum_by_group(self, weights: Tensor, members: Tensor, out: Tensor) -> None:
        out.index_add_(0, members, self.rows * weights[:, None])

    def gram(self, weights: Tensor) -> Tensor:
        return gram(self.rows, weights)

    def squared(self) -> Rows:
        return DenseRows(self.rows.square())

    def take(self, index: Tensor) -> Rows:
        return DenseRows(self.rows.index_select(0, index))

    def columns(self, index: np.ndarray) -> Rows:
        return DenseRows(self.rows.index_select(1, torch.from_numpy(index).to(self.rows.device)))

    def dense(self) -> Tensor:
        return self.rows

    def _add_backward(self, out: Tensor, slopes: Tensor) -> Tensor:
        if self._may_copy and self._rows.suits(slopes):
            return out.add_(self._rows.after(slopes))
        return add_over_rows(out, slopes, self.rows)


class SparseRows(Rows):
    """A SciPy CSR matrix on the host. Its transpose is a free view there, where torch would rebuild it every time."""

    def __init__(self, rows: Any, may_copy: bool = False) -> None:
        self.rows, self._may_copy = rows, may_copy
        self._spread: Any = None

    def forward(self, weight: Tensor) -> Tensor:
        if _suits_bags(weight):
            return _bagged(self.rows, weight).contiguous()
        if len(weight) == 1 and self.rows.nnz >= _MKL_FROM and torch.backends.mkl.is_available():
            return (self._tensor @ weight[0])[None]
        return torch.from_numpy(np.ascontiguousarray((self.rows @ weight.numpy().T).T))

    def backward(self, slopes: Tensor) -> Tensor:
        if self._may_copy and _suits_bags(slopes):
            return _bagged(self._columns, slopes)
        return torch.from_numpy((self._transposed @ slopes.numpy().T).T)

    def backward_by_group(self, slopes: Tensor, chunk: Chunk, out: Tensor) -> None:
        if self._spread is None:
            self._spread = self._spread_by_segment(chunk.sizes)
        sums = torch.from_numpy(self._spread @ slopes.numpy().T).view(len(chunk.sizes), -1, len(slopes))
        chunk.add_segments(out, sums.mT)

    def sum_by_group(self, weights: Tensor, members: Tensor, out: Tensor) -> None:
        shape = len(out), len(weights)
        picks = sparse.csc_array((weights.numpy(), members.numpy(), np.arange(len(weights) + 1)), shape=shape)
        out += torch.from_numpy((picks.tocsr() @ self.rows).toarray())

    def gram(self, weights: Tensor) -> Tensor:
        columns = self._columns
        weighted = _with_values(columns, columns.data * weights.numpy().take(columns.indices))
        return torch.from_numpy((weighted @ self.rows).toarray())

    def squared(self) -> Rows:
        return SparseRows(_with_values(self.rows, self.rows.data**2))

    def take(self, index: Tensor) -> Rows:
        return SparseRows(self.rows[index.numpy()])

    def columns(self, index: np.ndarray) -> Rows:
        return SparseRows(self.rows[:, index])

    def dense(self) -> Tensor:
        return torch.from_numpy(self.rows.toarray())

    @cached_property
    def _tensor(self) -> Tensor:
        rows = self.rows
        parts = rows.indptr.astype(np.int32, copy=False), rows.indices.astype(np.int32, copy=False), rows.data
        pointers, indices, values = map(torch.from_numpy, parts)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return torch.sparse_csr_tensor(pointers, indices, values, rows.shape, check_invariants=False)

    @cached_property
    def _transposed(self) -> Any:
        return compressed(sparse.csc_array, self.rows.shape[::-1], self.rows.data, self.rows.indices, self.rows.indptr)

    @cached_property
    def _columns(self) -> Any:
        return self._transposed.tocsr()

    def _spread_by_segment(self, sizes: list[int]) -> Any:
        """The transpose, with a copy of the columns for each segment, so that one product serves all the segments."""
        rows, (count, width) = self.rows, self.rows.shape
        indices = rows.indices.astype(np.result_type(rows.indptr, np.min_scalar_type(-len(sizes) * width - 1)))
        for segment, (start, stop) in enumerate(pairwise(rows.indptr[list(accumulate(sizes, initial=0))])):
            indices[start:stop] += segment * width
        return sparse.csc_array((rows.data, indices, rows.indptr), shape=(len(sizes) * width, count))


def _suits_bags(dense: Tensor) -> bool:
    return dense.dtype == torch.float32 and len(dense) >= _BAGGED_FROM


def _bagged(matrix: Any, dense: Tensor) -> Tensor:
    """`dense @ matrix.T`, for a CSR matrix."""
    index, starts, weights = map(torch.from_numpy, (matrix.indices, matrix.indptr[:-1], matrix.data))
    return sum_of_rows(index, starts, weights, dense.T.contiguous()).T


def _with_values(matrix: Any, values: np.ndarray) -> Any:
    return compressed(type(matrix), matrix.shape, values, matrix.indices, matrix.indptr)
