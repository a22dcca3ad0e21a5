"""A chunk of feature rows, dense or sparse, and its products. Segments are runs of rows from one group."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_PART_VALUES = 2**16


class Segment(NamedTuple):
    group: int
    start: int
    stop: int


class Rows(ABC):
    @abstractmethod
    def forward(self, weight: Tensor) -> Tensor:
        """`weight @ rows.T`."""

    @abstractmethod
    def backward(self, slopes: Tensor) -> Tensor:
        """`slopes @ rows`."""

    @abstractmethod
    def backward_by_group(self, slopes: Tensor, segments: list[Segment], out: Tensor) -> None:
        """Add each segment's `slopes @ rows` to its group's entry of `out`."""

    @abstractmethod
    def dense(self) -> Tensor: ...


def over_rows(left: Tensor, rows: Tensor) -> Tensor:
    """`left @ rows`."""
    parts, even = _split(rows)
    if parts == 1:
        return left @ rows
    shares = torch.bmm(left[:, :even].unflatten(1, (parts, -1)).transpose(0, 1), rows[:even].unflatten(0, (parts, -1)))
    return shares.sum(0).addmm_(left[:, even:], rows[even:])


def _split(rows: Tensor) -> tuple[int, int]:
    """A part for each thread, and the rows that they cover. BLAS may leave a skinny product on one thread."""
    parts = max(1, min(torch.get_num_threads(), len(rows), rows.numel() // _PART_VALUES)) if rows.is_cpu else 1
    return parts, len(rows) - len(rows) % parts


class DenseRows(Rows):
    def __init__(self, rows: Tensor) -> None:
        self.rows = rows

    def forward(self, weight: Tensor) -> Tensor:
        parts, even = _split(self.rows)
        if parts == 1:
            return weight @ self.rows.T
        shares = torch.bmm(weight.expand(parts, -1, -1), self.rows[:even].unflatten(0, (parts, -1)).mT)
        return torch.cat([*shares, weight @ self.rows[even:].T], 1)

    def backward(self, slopes: Tensor) -> Tensor:
        return over_rows(slopes, self.rows)

    def backward_by_group(self, slopes: Tensor, segments: list[Segment], out: Tensor) -> None:
        for group, start, stop in segments:
            out[group].add_(over_rows(slopes[:, start:stop], self.rows[start:stop]).to(out.device))

    def dense(self) -> Tensor:
        return self.rows


class SparseRows(Rows):
    """A SciPy CSR matrix on the host. Its transpose is a free view there, where torch would rebuild it every time."""

    def __init__(self, rows: Any) -> None:
        self.rows = rows
        self._transposed: dict[Segment, Any] = {}

    def forward(self, weight: Tensor) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray((self.rows @ weight.numpy().T).T))

    def backward(self, slopes: Tensor) -> Tensor:
        return torch.from_numpy((self.rows.T @ slopes.numpy().T).T)

    def backward_by_group(self, slopes: Tensor, segments: list[Segment], out: Tensor) -> None:
        columns, totals = np.ascontiguousarray(slopes.numpy().T), out.numpy()
        for segment in segments:
            totals[segment.group] += (self._transpose(segment) @ columns[segment.start : segment.stop]).T

    def squares(self, weights: Tensor) -> Tensor:
        """`weights @ rows**2`."""
        rows = self.rows
        return SparseRows(type(rows)((rows.data**2, rows.indices, rows.indptr), shape=rows.shape)).backward(weights)

    def dense(self) -> Tensor:
        return torch.from_numpy(self.rows.toarray())

    def _transpose(self, segment: Segment) -> Any:
        if segment not in self._transposed:
            rows = self.rows
            pointers = rows.indptr[segment.start : segment.stop + 1]
            # An empty matrix is filled in, since the constructor would copy slices of larger arrays.
            view = type(rows.T)((rows.shape[1], len(pointers) - 1), dtype=rows.dtype)
            span = slice(pointers[0], pointers[-1])
            view.data, view.indices, view.indptr = rows.data[span], rows.indices[span], pointers - pointers[0]
            self._transposed[segment] = view
        return self._transposed[segment]
