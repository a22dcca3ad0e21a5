"""Exact checksums of a loader's rows, which tell a pass that shuffles them from one that changes them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ct.problem.hashing import bits_of
from torch_ct.rows.nested import leaves


class RowSums:
    """A checksum of the rows that a loader gave in one pass.

    For each column of the batches' tensors, the sum of its bits as integers. No order of the rows changes that.

    Attributes:
        batches: How many were added.
        order: A value that depends on which rows were in which batch.
    """

    def __init__(self) -> None:
        self.batches = self.order = 0
        self._sums: dict[int, Tensor | None] = {}  # None for a tensor whose columns change, as when it is padded

    def add(self, inputs: Any, targets: Any) -> None:
        self.batches += 1
        for place, tensor in _by_row(inputs, targets):
            sums = bits_of(tensor).sum(0, dtype=torch.int64)
            self.order = hash((self.order, len(tensor), int(sums.sum())))
            earlier = self._sums.get(place, torch.zeros_like(sums))
            self._sums[place] = earlier + sums if earlier is not None and earlier.shape == sums.shape else None

    def differ_from(self, other: "RowSums") -> bool:
        """Whether the rows are known to be others."""
        pairs = ((sums, other._sums.get(place)) for place, sums in self._sums.items())
        return any(a is not None and b is not None and a.shape == b.shape and not a.equal(b) for a, b in pairs)


def _by_row(inputs: Any, targets: Any) -> Iterator[tuple[int, Tensor]]:
    """The dense tensors that have an entry for each row, with their places in the batch."""
    for place, part in enumerate([*leaves(inputs), *leaves(targets)]):
        if isinstance(part, np.ndarray) and part.dtype.kind in "biuf" and part.dtype.isnative:
            part = torch.from_numpy(part.copy())
        is_dense = (
            isinstance(part, Tensor) and part.layout == torch.strided and not (part.is_nested or part.is_quantized)
        )
        if is_dense and part.shape[:1] == (len(targets),):
            yield place, part
