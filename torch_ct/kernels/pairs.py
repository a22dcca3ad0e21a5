"""The weighted Gram matrix of sparse rows, for a method that needs it again and again with other weights."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_ct.kernels.curvature import moments
from torch_ct.kernels.rows import SparseRows

_BLOCK_ROWS = 8192  # SciPy's product visits rows at random, and is four times slower once they leave the cache
_MOST_PAIRS = 2**22  # in a block; making them takes several arrays of that length
_BYTES_OF_A_PAIR = 12


class Pairs:
    """A block of sparse rows, prepared for many weighted Gram matrices.

    The product of each two values in a row. The Gram matrix is then a sum of these, with the rows' weights.
    """

    def __init__(self, rows: Any) -> None:
        width, ends = rows.shape[1], np.repeat(rows.indptr[1:], np.diff(rows.indptr))
        entries = np.arange(rows.nnz, dtype=ends.dtype)
        partners = ends - entries  # itself, and those after it in its row
        starts = np.append(0, partners.cumsum())
        second = np.arange(starts[-1]) - np.repeat(starts[:-1] - entries, partners)
        cells = np.repeat(rows.indices.astype(np.int64) * width, partners) + rows.indices.take(second)
        products = np.repeat(rows.data, partners) * rows.data.take(second)
        places = np.zeros(width * width, dtype=np.int32)
        places[cells] = 1
        self._cells = np.flatnonzero(places)
        places[self._cells] = np.arange(len(self._cells))
        parts = products, places.take(cells), starts[rows.indptr].astype(np.int32)
        self._products = sparse.csc_array(parts, shape=(len(self._cells), rows.shape[0]))
        first, other = np.divmod(self._cells, width)
        self._off_diagonal = np.flatnonzero(first != other)
        self._mirrors = (other * width + first)[self._off_diagonal]

    def add_to(self, matrix: np.ndarray, weights: np.ndarray) -> None:
        sums, flat = self._products @ weights, matrix.reshape(-1)
        flat[self._cells] += sums
        flat[self._mirrors] += sums[self._off_diagonal]


class SparseMoments:
    """The weighted second moments of a sparse table's rows.

    `moments` of a table's chunks. It keeps the `Pairs` of as many blocks of rows as fit in `room` bytes.
    """

    def __init__(self, bias: bool, room: float) -> None:
        self._bias, self._room = bias, room
        self._pairs: dict[tuple[int, int], Pairs | None] = {}

    def of(self, number: int, chunk: SparseRows, weights: Tensor) -> Tensor:
        """`number` names the chunk."""
        count, width = chunk.rows.shape
        matrix = np.zeros((width + self._bias,) * 2)
        for start in range(0, count, _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            if (number, start) not in self._pairs:
                self._pairs[number, start] = self._kept(chunk.rows[block])
            if (pairs := self._pairs[number, start]) is None:
                matrix += moments(SparseRows(chunk.rows[block]), weights[block], self._bias).numpy()
            else:
                pairs.add_to(matrix, weights[block].numpy())
        return torch.from_numpy(matrix)

    def _kept(self, rows: Any) -> Pairs | None:
        lengths = np.diff(rows.indptr).astype(np.int64) + self._bias
        count = lengths @ (lengths + 1) // 2
        if count > min(_MOST_PAIRS, self._room / _BYTES_OF_A_PAIR):
            return None
        self._room -= count * _BYTES_OF_A_PAIR
        return Pairs(sparse.hstack([rows, sparse.csr_array(np.ones((rows.shape[0], int(self._bias))))], format="csr"))
