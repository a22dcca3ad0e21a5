"""A feature matrix read in chunks, with its rows ordered by group. The matrix itself is never changed or widened."""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_ct.oracles.linear.rows import DenseRows, Rows, Segment, SparseRows
from torch_ct.oracles.oracle import MEMORY_BUDGET
from torch_ct.oracles.parameters import float64_device

_CHUNK_VALUES = 2**20
_SMALL_VALUES = 2**20


@dataclass(frozen=True)
class Chunk:
    """`span` is its place in the table's order."""

    span: slice
    segments: list[Segment]


class Table:
    """`features` is a tensor, a NumPy array or a SciPy CSR array. Row `rows[i]` is a member of group `groups[i]`.

    Rows are sorted by group within windows that fit in memory, so that a file is still read from front to back.
    Features are seen as `(features - shift) / scale`.
    """

    def __init__(self, features: Any, rows: np.ndarray, groups: np.ndarray, outputs: int) -> None:
        self._on_disk = isinstance(features, np.memmap)
        self.features: Any = (
            view_as_tensor(features) if isinstance(features, np.ndarray) and _viewable(features) else features
        )
        self.is_sparse = sparse.issparse(features)
        self.home = features.device if isinstance(features, Tensor) else torch.device("cpu")
        self.device = float64_device(self.home)
        self.width = features.shape[1]
        self.row_values = max(1.0, features.nnz / max(1, features.shape[0]) if self.is_sparse else self.width)
        self.shift: Tensor | None = None
        self.scale: Tensor | None = None
        self._itemsize = features.dtype.itemsize
        window = max(1, int(MEMORY_BUDGET / (self._itemsize * self.row_values)))
        keys = rows // window * (int(groups.max(initial=0)) + 1) + groups
        order = np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")
        self.rows, self.groups = rows[order], groups[order]
        length = max(64, int(_CHUNK_VALUES / max(1 if self.is_sparse else self.width, 4 * outputs)))
        if self.is_sparse:
            length = max(64, min(length, int(4 * _CHUNK_VALUES / self.row_values)))
        self.chunks = [self._chunk(start, start + length) for start in range(0, len(rows), length)]
        self._kept: dict[tuple[torch.dtype, int], Rows] = {}
        self._buffers: dict[torch.dtype, Tensor] = {}
        self._passes: Counter[torch.dtype] = Counter()

    def standardize(self, shift: Tensor | None, scale: Tensor) -> None:
        self.shift, self.scale = None if shift is None else shift.to(self.device), scale.to(self.device)
        self._kept.clear()

    def read(self, dtype: torch.dtype) -> Iterator[tuple[Chunk, Rows]]:
        """Each chunk with its rows, which last until the next. Float64 ones are on `device`, and others on `home`."""
        self._passes[dtype] += 1
        keep = self._worth_keeping(dtype)
        for index, chunk in enumerate(self.chunks):
            rows = self._kept.get((dtype, index)) or self._gather(self.rows[chunk.span], dtype, keep)
            if keep:
                self._kept[dtype, index] = rows
            yield chunk, rows

    def _worth_keeping(self, dtype: torch.dtype) -> bool:
        values = len(self.rows) * self.row_values
        if values <= _SMALL_VALUES:
            return True
        if self._on_disk or values * (dtype.itemsize + 4 * self.is_sparse) > MEMORY_BUDGET:
            return False
        # The fast path makes few float64 passes, and a sorted copy pays only after several.
        return dtype == torch.float32 or self.is_sparse or (self._itemsize == 8 and self._passes[dtype] > 10)

    def _chunk(self, start: int, stop: int) -> Chunk:
        groups = self.groups[start:stop]
        edges = [0, *(np.flatnonzero(groups[1:] != groups[:-1]) + 1).tolist(), len(groups)]
        return Chunk(slice(start, stop), [Segment(int(groups[a]), a, b) for a, b in pairwise(edges)])

    def _gather(self, index: np.ndarray, dtype: torch.dtype, keep: bool) -> Rows:
        if self.is_sparse:
            matrix = self.features[index]
            data = matrix.data if self.scale is None else matrix.data / self.scale.numpy()[matrix.indices]
            matrix.data = data.astype(np.float64 if dtype == torch.float64 else np.float32, copy=False)
            return SparseRows(matrix)
        if isinstance(self.features, Tensor):
            buffer = self._buffer(len(index), self.features.dtype, self.home)
            rows = torch.index_select(self.features, 0, torch.from_numpy(index).to(self.home), out=buffer)
        else:
            rows = view_as_tensor(self.features[index])
        if self.scale is not None:
            rows = self._converted(rows, torch.float64)
            rows = (rows if self.shift is None else rows.sub_(self.shift)).div_(self.scale)
        if keep:
            return DenseRows(self._converted(rows, dtype).clone())
        return DenseRows(self._converted(rows, dtype))

    def _device_for(self, dtype: torch.dtype) -> torch.device:
        return self.device if dtype == torch.float64 else self.home

    def _converted(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        if rows.dtype == dtype:
            return rows
        device = self._device_for(dtype)
        return self._buffer(len(rows), dtype, device).copy_(rows.to(device) if dtype == torch.float64 else rows)

    def _buffer(self, length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        """Reused from chunk to chunk: faulting in fresh pages takes several times as long as filling them."""
        if dtype not in self._buffers or len(self._buffers[dtype]) < length:
            self._buffers[dtype] = torch.empty(length, self.width, dtype=dtype, device=device)
        return self._buffers[dtype][:length]


def view_as_tensor(array: np.ndarray) -> Tensor:
    """A tensor for reading only: a view where torch can make one, and otherwise a float64 copy."""
    if not _viewable(array):
        return torch.from_numpy(array.astype(np.float64))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def _viewable(array: np.ndarray) -> bool:
    return array.dtype in (np.float16, np.float32, np.float64) and min(array.strides) >= 0 and array.flags.aligned
