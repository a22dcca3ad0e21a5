"""The Hessian of a linear head: exact where it is narrow, and Kronecker-factored where it is dense and not too wide.

Wide sparse heads get none. A diagonal estimate there took two to three times as many passes as the identity.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_ct.oracles.linear.rows import Rows, over_rows

_EXACT_UP_TO = 1024  # parameters
_EXACT_COST = 30  # passes
_FACTOR_UP_TO = 4096  # features or outputs
_FLOPS_PER_VALUE = 60  # multiply-adds that a square product makes in the time that a pass spends on one value
_ROWS_PER_COLUMN = 8  # the least in the sample behind the features' factor, which may also cost half a pass


@dataclass(frozen=True)
class CurvaturePlan:
    """`shapes` are those of the Hessian or of its two factors, `cost` is in passes, and `share` of the rows is used."""

    shapes: list[tuple[int, ...]]
    cost: float
    bias: bool
    share: float = 1.0

    @classmethod
    def choose(
        cls, groups: int, outputs: int, features: int, bias: bool, rows: int, values_per_row: float, is_sparse: bool
    ) -> "CurvaturePlan | None":
        width = features + bias
        size = outputs * width
        one_pass = _FLOPS_PER_VALUE * (1e5 + rows * values_per_row * (1 + outputs / 4) * (1 + 3 * is_sparse))
        cost = 1 + (rows * max(1, outputs * (outputs - 1) / 2) * width**2 + size**3) / one_pass
        if size <= _EXACT_UP_TO and cost <= _EXACT_COST:
            return cls([(size, size)], cost, bias)
        # With few rows, applying the factors to each group's gradient would cost several passes a step.
        if is_sparse or max(features, outputs) > _FACTOR_UP_TO or groups * width > 4 * rows:
            return None
        share = min(1.0, max(_ROWS_PER_COLUMN * width, one_pass / (2 * width**2)) / rows)
        cost = 2 + (share * rows * width**2 + 20 * (width**3 + outputs**3)) / one_pass
        return cls([(outputs, outputs), (width, width)], cost, bias, share)

    def terms(self, rows: Rows, importance: Tensor, diagonal: Tensor, outer: Tensor | None) -> list[Tensor]:
        """A chunk's part, given each row's weight and its Hessian diag(diagonal) - outer outer^T in the logits."""
        weights = diagonal * importance
        if len(self.shapes) == 1:
            features = self._with_bias(rows.dense())
            if outer is None:
                return [torch.block_diag(*(_gram(features, row_weights) for row_weights in weights))]
            return [_softmax_hessian(features, importance, outer)]
        left, traces = torch.diag(weights.sum(1)), weights.sum(0)
        if outer is not None:
            left -= (outer * importance) @ outer.T
            traces = (traces - outer.square().sum(0) * importance).clamp(min=0)
        return [left, self._sampled_gram(rows, traces)]

    def _sampled_gram(self, rows: Rows, weights: Tensor) -> Tensor:
        if self.share == 1:
            return _gram(self._with_bias(rows.dense()), weights)
        features = rows.dense()
        # Sampling by a row's share of each column keeps the rows of rare columns, which would otherwise look flat.
        squares = features.square()
        leverage = squares @ (weights @ squares).reciprocal().nan_to_num(0.0, 0.0) + 1 / weights.sum()
        count, cumulative = math.ceil(self.share * len(weights)), (weights * leverage).nan_to_num(0.0).cumsum(0)
        marks = (torch.arange(count, device=weights.device) + 0.5) * (cumulative[-1] / count)
        chosen = torch.searchsorted(cumulative, marks).clamp(max=len(weights) - 1)
        return _gram(self._with_bias(features[chosen]), cumulative[-1] / count / leverage[chosen])

    def _with_bias(self, features: Tensor) -> Tensor:
        return F.pad(features, (0, 1), value=1.0) if self.bias else features


def _softmax_hessian(features: Tensor, importance: Tensor, p: Tensor) -> Tensor:
    """Each row of diag(p) - p p^T sums to zero, so the blocks above the diagonal give all the others."""
    classes, width = len(p), features.shape[1]
    blocks = features.new_zeros(classes, classes, width, width)
    for a in range(classes - 1):
        weighted = ((importance * p[a] * p[a + 1 :]).T[:, :, None] * features[:, None]).flatten(1)
        blocks[a, a + 1 :] = blocks[a + 1 :, a] = -over_rows(weighted.T, features).view(-1, width, width)
    blocks.diagonal().copy_(-blocks.sum(1).permute(1, 2, 0))
    return blocks.permute(0, 2, 1, 3).reshape(classes * width, -1)


def _gram(features: Tensor, weights: Tensor) -> Tensor:
    return over_rows((features * weights[:, None]).T, features)
