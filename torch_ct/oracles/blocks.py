"""A chunk of feature rows, dense or sparse, and its products. Segments are runs of rows from one group."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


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
    def squares(self, weights: Tensor) -> Tensor:
        """`weights @ rows**2`."""

    @abstractmethod
    def dense(self) -> Tensor: ...


class DenseRows(Rows):
    def __init__(self, rows: Tensor) -> None:
        self.rows = rows

    def forward(self, weight: Tensor) -> Tensor:
        return weight @ self.rows.T

    def backward(self, slopes: Tensor) -> Tensor:
        return slopes @ self.rows

    def backward_by_group(self, slopes: Tensor, segments: list[Segment], out: Tensor) -> None:
        for group, start, stop in segments:
            out[group].add_((slopes[:, start:stop] @ self.rows[start:stop]).to(out.device))

    def squares(self, weights: Tensor) -> Tensor:
        return weights @ self.rows.square()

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
