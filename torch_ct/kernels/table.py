"""A feature matrix read in chunks, with its rows ordered by group. The matrix itself is never changed or widened."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_ct.kernels.chunk import Chunk
from torch_ct.kernels.rows import DenseRows, Rows, SparseRows
from torch_ct.kernels.storage import is_viewable, view_as_tensor, without_zeros
from torch_ct.problem.memory import memory_of
from torch_ct.problem.parameters import float64_device
from torch_ct.proof.oracle import MEMORY_BUDGET

_CHUNK_VALUES = 2**21  # features or logits: a CPU's cache holds the chunk from one product to the next
_DEVICE_CHUNK_VALUES = 2**29  # on an accelerator, where each chunk costs some thirty launches
_DEVICE_CHUNK_SHARE = 1 / 16  # of its memory for a chunk in float64; a pass holds about three such arrays
_DEVICE_COPY_SHARE = 1 / 4  # of its memory for a sorted copy of the features, and as much for their slopes
_SMALL_VALUES = 2**20  # a table this small is kept in every dtype
_SAMPLED_ROWS = 128  # enough to tell a table of mostly zeros
# SciPy spends about ten times as long on a stored value as a dense product, and twice that with many outputs.
_SPARSE_DENSITY = 0.1
_SPARSE_DENSITY_OF_MANY_OUTPUTS = 0.04


class Table:
    """A feature matrix that is read in chunks, group by group.

    `features` is a tensor, a NumPy array or a SciPy CSR array. Row `rows[i]` is a member of group `groups[i]`.

    Rows are sorted by group within windows that fit in memory, so that a file is still read from front to back.
    `in_order` says that they are sorted already. Features are seen as `(features - shift) / scale`.
    """

    def __init__(
        self, features: Any, rows: np.ndarray, groups: np.ndarray, outputs: int, in_order: bool = False
    ) -> None:
        self._on_disk, self._outputs = isinstance(features, np.memmap), outputs
        self.features: Any = (
            view_as_tensor(features) if isinstance(features, np.ndarray) and is_viewable(features) else features
        )
        self.is_sparse = sparse.issparse(features)
        self.home = features.device if isinstance(features, Tensor) else torch.device("cpu")
        self.device = float64_device(self.home)
        self.width = features.shape[1]
        self.row_values = max(1.0, features.nnz / max(1, features.shape[0]) if self.is_sparse else self.width)
        self.shift: Tensor | None = None
        self.scale: Tensor | None = None
        self._itemsize = features.dtype.itemsize
        order = slice(None) if in_order else self._order(rows, groups)
        self.rows, self.groups = rows[order], groups[order]
        length = self._chunk_length()
        spans = (slice(start, start + length) for start in range(0, len(rows), length))
        self.chunks = [Chunk(span, self.groups[span]) for span in spans]
        self._kept: dict[tuple[torch.dtype, int], Rows] = {}
        self._buffers: dict[torch.dtype, Tensor] = {}

    def standardize(self, shift: Tensor | None, scale: Tensor) -> None:
        self.shift, self.scale = None if shift is None else shift.to(self.device), scale.to(self.device)
        self._kept.clear()
        vars(self).pop("_sparse_copy", None)

    def compact(self) -> "Table":
        """This table, or one with the same rows in the same order that skips their zeros, if that is faster."""
        return self._sparse_copy or self

    def read(self, dtype: torch.dtype) -> Iterator[tuple[Chunk, Rows]]:
        """Each chunk with its rows, which last until the next. Float64 ones are on `device`, and others on `home`."""
        is_small = len(self.rows) * self.row_values <= _SMALL_VALUES
        keep = is_small or (not self._on_disk and self._bytes(dtype) <= self.room(dtype))
        for index, chunk in enumerate(self.chunks):
            rows = self._kept.get((dtype, index)) or self._gather(chunk, dtype, keep)
            if keep:
                self._kept[dtype, index] = rows
            yield chunk, rows

    def device_for(self, dtype: torch.dtype) -> torch.device:
        return self.device if dtype == torch.float64 else self.home

    def room(self, dtype: torch.dtype) -> float:
        """The bytes that one array may keep from pass to pass, where passes in `dtype` run."""
        device = self.device_for(dtype)
        return MEMORY_BUDGET if device.type == "cpu" else _DEVICE_COPY_SHARE * memory_of(device)

    def _order(self, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        window, keys = max(1, int(MEMORY_BUDGET / (self._itemsize * self.row_values))), groups
        if self.home.type == "cpu" and self.features.shape[0] > window:
            keys = rows // window * (int(groups.max(initial=0)) + 1) + groups
        return np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")

    def _chunk_length(self) -> int:
        if self.is_sparse:
            return max(64, int(min(_CHUNK_VALUES / self._outputs, 2 * _CHUNK_VALUES / self.row_values)))
        values = _CHUNK_VALUES
        if self.home.type != "cpu":
            values = min(_DEVICE_CHUNK_VALUES, int(_DEVICE_CHUNK_SHARE * memory_of(self.home) / 8))
        return max(64, values // max(self.width, 2 * self._outputs))

    def _bytes(self, dtype: torch.dtype) -> float:
        return len(self.rows) * self.row_values * (dtype.itemsize + 8 * self.is_sparse)

    @cached_property
    def _sparse_copy(self) -> "Table | None":
        if self.is_sparse or self._on_disk or self.shift is not None or self.home.type != "cpu":
            return None
        if len(self.rows) * self.width <= _SMALL_VALUES / 4:
            return None
        sample = self.features[self.rows[:: max(1, len(self.rows) // _SAMPLED_ROWS)]]
        density = float((sample != 0).sum()) / (len(sample) * self.width)
        most = _SPARSE_DENSITY if self._outputs <= 2 else _SPARSE_DENSITY_OF_MANY_OUTPUTS
        if density > most or 16 * density * self.features.shape[0] * self.width > MEMORY_BUDGET:
            return None
        table = Table(without_zeros(self.features), self.rows, self.groups, self._outputs, in_order=True)
        table.scale = self.scale
        return table

    @cached_property
    def _index(self) -> Tensor:
        return torch.from_numpy(self.rows).to(self.home)

    def _gather(self, chunk: Chunk, dtype: torch.dtype, keep: bool) -> Rows:
        may_copy = keep and self._bytes(dtype) <= self.room(dtype) / 2
        if self.is_sparse:
            matrix = self.features[self.rows[chunk.span]]
            data = matrix.data if self.scale is None else matrix.data / self.scale.numpy()[matrix.indices]
            matrix.data = data.astype(np.float64 if dtype == torch.float64 else np.float32, copy=False)
            return SparseRows(matrix, may_copy)
        if isinstance(self.features, Tensor):
            index = self._index[chunk.span]
            if keep and self.features.dtype == dtype and self.scale is None:
                return DenseRows(self.features.index_select(0, index), may_copy)
            buffer = self._buffer(len(index), self.features.dtype, self.home)
            rows = torch.index_select(self.features, 0, index, out=buffer)
        else:
            rows = view_as_tensor(self.features[self.rows[chunk.span]])
        if self.scale is not None:
            rows = self._converted(rows, torch.float64)
            rows = (rows if self.shift is None else rows.sub_(self.shift)).div_(self.scale)
        return DenseRows(self._converted(rows, dtype, keep), may_copy)

    def _converted(self, rows: Tensor, dtype: torch.dtype, keep: bool = False) -> Tensor:
        if rows.dtype == dtype and not keep:
            return rows
        device = self.device_for(dtype)
        out = torch.empty(rows.shape, dtype=dtype, device=device) if keep else self._buffer(len(rows), dtype, device)
        return out.copy_(rows.to(device) if dtype == torch.float64 else rows)  # MPS must move, and then cast

    def _buffer(self, length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        """Reused from chunk to chunk: faulting in fresh pages takes several times as long as filling them."""
        if dtype not in self._buffers or len(self._buffers[dtype]) < length:
            self._buffers[dtype] = torch.empty(length, self.width, dtype=dtype, device=device)
        return self._buffers[dtype][:length]
