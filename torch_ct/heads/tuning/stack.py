"""Several heads on the same rows, one for each fold, evaluated together.

The heads are stacked as folds x outputs x (features + bias), so that a pass over all of them is one pair of matrix
products for each chunk of rows.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_ct.heads.data import HeadData
from torch_ct.heads.tuning.folds import Folds
from torch_ct.oracles.linear.rows import Rows


def product_dtype(data: HeadData) -> torch.dtype:
    """The dtype of the certified fit's own fast passes, so that both use one copy of the features."""
    return torch.float32 if data.losses.float32_streak else torch.float64


def stacked_logits(data: HeadData, heads: Tensor) -> Iterator[tuple[slice, Rows, Tensor]]:
    """Each chunk's span, its rows, and its logits as outputs x heads x rows."""
    table, dtype = data.losses.table, product_dtype(data)
    matrix = heads.transpose(0, 1).flatten(0, 1)
    weight = matrix[:, : table.width].to(dtype).contiguous().to(table.home if dtype == torch.float32 else table.device)
    for chunk, rows in table.read(dtype):
        logits = rows.forward(weight).to(table.device)
        if data.targets.codes is None or not data.losses.loss.runs_in_float32:
            logits = logits.double()  # a regression target can be too far from zero for float32
        if data.losses.bias:
            logits += matrix[:, -1:].to(logits.dtype)
        yield chunk.span, rows, logits.unflatten(0, (-1, len(heads)))


def back_through(data: HeadData, rows: Rows, slopes: Tensor) -> Tensor:
    """`slopes @ rows`, where the results of float64 arithmetic are kept."""
    table, dtype = data.losses.table, product_dtype(data)
    return rows.backward(slopes.to(dtype).to(table.home if dtype == torch.float32 else table.device)).to(table.device)


def row_losses(data: HeadData, span: slice, logits: Tensor) -> tuple[Tensor, Tensor]:
    """The losses and slopes of logits that are outputs x heads x rows."""
    targets = data.losses.targets[span]
    targets = targets.to(logits.dtype) if targets.is_floating_point() else targets
    values, slopes = data.losses.loss.evaluate(logits.flatten(1), torch.cat([targets] * logits.shape[1]))
    return values.view(logits.shape[1:]), slopes.reshape(logits.shape)


class Stack:
    """Head k is trained on the rows of the table that are not in fold k. Construction is a collective."""

    def __init__(self, data: HeadData, folds: Folds) -> None:
        self.data = data
        table, shares = data.losses.table, data.losses.coefficients.cpu().numpy()
        self._folds = torch.from_numpy(folds.ids).to(table.device)
        seen = [np.bincount(table.groups, shares * (folds.ids != k), len(data.names)) for k in range(folds.count)]
        whole = np.bincount(table.groups, shares, len(data.names))
        kept = data.ranks.sum_array(np.array(seen)) / data.ranks.sum_array(whole)
        # A group's loss is the mean over the rows that the head sees. It may see none of a tiny group.
        self._stretch = torch.from_numpy(np.divide(1, kept, np.zeros_like(kept), where=kept > 0)).to(table.device)

    def evaluate(self, heads: Tensor, weights: np.ndarray) -> tuple[Tensor, Tensor]:
        """Each head's loss on each group, and the gradient of its weighted loss. A collective, and one pass."""
        ranks = self.data.ranks
        losses, gradient = ranks.together(lambda: self._evaluate_own_rows(heads, heads.new_tensor(weights)))
        return ranks.sum(losses), ranks.sum(gradient).unflatten(0, (-1, len(heads))).transpose(0, 1).contiguous()

    def _evaluate_own_rows(self, heads: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        head, width, weights = self.data.losses, self.data.losses.table.width, weights * self._stretch
        losses, gradient = torch.zeros_like(weights), heads.new_zeros(head.outputs * len(heads), heads.shape[2])
        each_head = torch.arange(len(heads), device=heads.device)[:, None]
        for span, rows, logits in stacked_logits(self.data, heads):
            members, shares = head.members[span], head.coefficients[span] * (self._folds[span] != each_head)
            values, slopes = row_losses(self.data, span, logits)
            losses.index_add_(1, members, values * shares)
            slopes = slopes.mul((shares * weights[:, members]).to(slopes.dtype)).flatten(0, 1)
            gradient[:, :width] += back_through(self.data, rows, slopes)
            if head.bias:
                gradient[:, -1] += slopes.sum(1)
        return losses * self._stretch, gradient
