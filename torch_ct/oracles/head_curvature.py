"""The Hessian of a linear head: exact where it is narrow, and otherwise the best estimate that is worth its cost."""

from dataclasses import dataclass
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_ct.oracles.blocks import Rows

_EXACT_UP_TO = 1024  # parameters
_FACTOR_UP_TO = 2048  # features or outputs
_FLOPS_PER_VALUE = 60  # multiply-adds that a square product makes in the time that a sweep spends on one value


@dataclass(frozen=True)
class CurvaturePlan:
    """`cost` is that of one estimate, in sweeps."""

    kind: Literal["exact", "kronecker", "diagonal"]
    shapes: list[tuple[int, ...]]
    cost: float
    bias: bool

    @classmethod
    def choose(
        cls, outputs: int, features: int, bias: bool, rows: int, values_per_row: float, is_sparse: bool
    ) -> "CurvaturePlan | None":
        width = features + bias
        size = outputs * width
        sweep = _FLOPS_PER_VALUE * (1e5 + rows * values_per_row * (1 + outputs / 4) * (1 + 3 * is_sparse))
        exact = 1 + (rows + size) * size**2 / sweep
        if size <= _EXACT_UP_TO and exact <= 30:
            return cls("exact", [(size, size)], exact, bias)
        factored = 1 + (rows * width**2 + 30 * (width**3 + outputs**3)) / sweep
        if max(width, outputs) <= _FACTOR_UP_TO and not is_sparse:
            return cls("kronecker", [(outputs, outputs), (width, width)], factored, bias)
        return cls("diagonal", [(size,)], 2.0, bias)

    def terms(self, rows: Rows, importance: Tensor, diagonal: Tensor, outer: Tensor | None) -> list[Tensor]:
        """A chunk's share, given each row's weight and its Hessian diag(diagonal) - outer outer^T in the logits."""
        own = (diagonal if outer is None else diagonal - outer.square()).clamp(min=0) * importance
        if self.kind == "diagonal":
            squares = rows.squares(own)
            return [(torch.cat([squares, own.sum(1, keepdim=True)], 1) if self.bias else squares).flatten()]
        features = F.pad(rows.dense(), (0, 1), value=1.0) if self.bias else rows.dense()
        if self.kind == "kronecker":
            left = torch.diag((diagonal * importance).sum(1))
            return [left if outer is None else left - (outer * importance) @ outer.T, _gram(features, own.sum(0))]
        hessian = torch.block_diag(*(_gram(features, weights) for weights in diagonal * importance))
        if outer is not None:
            hessian -= _gram((outer.T[:, :, None] * features[:, None]).flatten(1), importance)
        return [hessian]


def _gram(features: Tensor, weights: Tensor) -> Tensor:
    return (features * weights[:, None]).T @ features
