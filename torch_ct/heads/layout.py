"""The solver's flat vector as an `nn.Linear`, with any standardization folded in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.oracles.distributed.ranks import Ranks
from torch_ct.oracles.linear.rows import SparseRows
from torch_ct.oracles.linear.table import Table
from torch_ct.problem.objective import read_point


@dataclass(frozen=True)
class HeadLayout:
    """The solver's weights act on `(features - shift) / scale`, and the head's on the features themselves."""

    outputs: int
    width: int
    bias: bool
    dtype: torch.dtype
    shift: Tensor | None = None
    scale: Tensor | None = None

    def read(self, head: Any, argument: str, device: torch.device) -> Tensor:
        """A head, its state dict or its tensors as the solver's vector; zero for None."""
        if head is None:
            return torch.zeros(self.outputs * (self.width + self.bias), dtype=torch.float64, device=device)
        shapes = {"weight": torch.Size([self.outputs, self.width])}
        shapes |= {"bias": torch.Size([self.outputs])} if self.bias else {}
        weight, bias = read_point(head, shapes, argument).to(device).tensor_split([self.outputs * self.width])
        return self._unfold(torch.cat([weight.view(self.outputs, -1), bias.view(self.outputs, int(self.bias))], 1))

    def build(self, x: Tensor, device: torch.device) -> nn.Linear:
        head = nn.Linear(self.width, self.outputs, self.bias, device="meta")  # draws no random numbers
        matrix = self._fold(x).to(device)
        head.weight = nn.Parameter(matrix[:, : self.width].clone(memory_format=torch.contiguous_format))
        if self.bias:
            head.bias = nn.Parameter(matrix[:, -1].clone(memory_format=torch.contiguous_format))
        return head

    def round(self, x: Tensor) -> Tensor:
        if self.dtype == torch.float64:
            return x
        rounded = self._unfold(self._fold(x).double())
        if self.scale is None:
            return rounded
        # Folding and unfolding are inverses only up to float64 rounding, and a stored point must map to itself.
        return torch.where((rounded - x).abs().max() <= 2.0**-48 * x.abs().max(), x, rounded)

    def _fold(self, x: Tensor) -> Tensor:
        """The head's matrix, in its dtype. The bias is folded last, so that it makes up for the weights' rounding."""
        matrix = x.view(self.outputs, -1).clone()
        if self.scale is not None:
            matrix[:, : self.width] /= self.scale
        if self.shift is not None:
            matrix[:, -1] -= matrix[:, :-1].to(self.dtype).double() @ self.shift
        return matrix.to(self.dtype)

    def _unfold(self, matrix: Tensor) -> Tensor:
        if self.shift is not None:
            matrix[:, -1] += matrix[:, :-1] @ self.shift
        if self.scale is not None:
            matrix[:, : self.width] *= self.scale
        return matrix.flatten()


def column_statistics(table: Table, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """Each column's mean and population standard deviation, the latter 1 for a constant column. A collective."""
    # A row that is in several groups counts once.
    shares = torch.from_numpy(1 / np.bincount(table.rows)[table.rows]).to(table.device)
    rows = ranks.sum_array(len(np.unique(table.rows)))
    mean, variance = shares.new_zeros(2, table.width)
    for chunk, block in table.read(torch.float64):
        mean += block.backward(shares[None, chunk.span])[0] / rows
    ranks.sum(mean)
    for chunk, block in table.read(torch.float64):
        weights = shares[None, chunk.span] / rows
        if isinstance(block, SparseRows):
            variance += block.squares(weights)[0]
        else:
            variance += (weights @ (block.dense() - mean).square())[0]
    variance = ranks.sum(variance) - (mean.square() if table.is_sparse else 0.0)
    constant = variance <= (1e-13 if table.is_sparse else 1e-26) * mean.square()
    return mean, torch.where(constant, 1.0, variance.sqrt())
