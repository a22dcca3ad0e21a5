"""The group losses of a linear head on fixed features. x is outputs x (features + bias), flattened."""

from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_ct.oracles.linear.curvature import CurvaturePlan
from torch_ct.oracles.linear.row_losses import RowLoss
from torch_ct.oracles.linear.rows import Rows
from torch_ct.oracles.linear.table import Chunk, Table
from torch_ct.problem.losses import Losses, Proof

_FLOAT32_FROM = 2**20  # feature values; below this a float64 pass costs no more than a float32 one


class HeadLosses(Losses):
    """The i-th row of the table's order adds `coefficients[i]` times its loss to its group.

    `values_per_row` and `total_rows` are over all processes, so that all plan alike.
    """

    def __init__(
        self,
        table: Table,
        targets: Tensor,
        coefficients: np.ndarray,
        loss: RowLoss,
        *,
        groups: int,
        outputs: int,
        bias: bool,
        total_rows: int,
        values_per_row: float,
    ) -> None:
        self.table, self.loss, self.groups, self.outputs, self.bias = table, loss, groups, outputs, bias
        self.targets = targets.to(table.device)[torch.from_numpy(table.rows).to(table.device)]
        self.coefficients = torch.from_numpy(coefficients).to(table.device)
        self.members = torch.from_numpy(table.groups.astype(np.int64)).to(table.device)
        # Two classes need only their difference. The first logit is then held at zero, which halves both products.
        self._pinned = int(loss.relative and outputs == 2)
        large = total_rows * values_per_row > _FLOAT32_FROM and loss.runs_in_float32
        self.float32_streak = 64 * (
            large and not table.is_sparse
        )  # sparse products wait on their indices, in any dtype
        self.plan = CurvaturePlan.choose(
            groups, outputs, table.width, bias, total_rows, values_per_row, table.is_sparse
        )
        self._curvature_dtype = torch.float32 if self.float32_streak else torch.float64
        if loss.has_curvature and self.plan is not None:
            self.curvature_cost, self.curvature_shapes = self.plan.cost, self.plan.shapes

    @property
    def proof(self) -> Proof:
        return self.loss.proof

    @property
    def smooth(self) -> bool:
        return self.loss.smooth

    def values(self, x: Tensor) -> Tensor:
        losses = x.new_zeros(self.groups)
        for chunk, _, logits in self.logits(x, torch.float64):
            self._add_losses(losses, chunk, logits)
        return losses

    def weighted(self, x: Tensor, w: np.ndarray) -> tuple[Tensor, Tensor]:
        losses, gradient = x.new_zeros(self.groups), torch.zeros_like(x).view(self.outputs, -1)
        weights, free = x.new_tensor(w), gradient[self._pinned :]
        for chunk, rows, logits in self.logits(x, torch.float64):
            slopes = self._add_losses(losses, chunk, logits) * weights[self.members[chunk.span]]
            free[:, : self.table.width] += rows.backward(slopes)
            if self.bias:
                free[:, -1] += slopes.sum(1)
        return losses, self._completed(gradient[None])[0]

    def jacobian(self, x: Tensor, in_float32: bool) -> tuple[Tensor, Tensor]:
        losses, jacobian = x.new_zeros(self.groups), x.new_zeros(self.groups, self.outputs, len(x) // self.outputs)
        free = jacobian[:, self._pinned :]
        for chunk, rows, logits in self.logits(x, torch.float32 if in_float32 else torch.float64):
            slopes = self._add_losses(losses, chunk, logits)
            rows.backward_by_group(slopes, chunk.segments, free[:, :, : self.table.width])
            if self.bias:
                self._add_by_group(free[:, :, -1], chunk, slopes)
        return losses, self._completed(jacobian)

    def curvature(self, x: Tensor, w: np.ndarray) -> list[Tensor]:
        assert self.plan is not None
        totals, weights = [x.new_zeros(shape) for shape in self.plan.shapes], x.new_tensor(w)
        for chunk, rows, logits in self.logits(x, self._curvature_dtype):
            importance = (self.coefficients[chunk.span] * weights[self.members[chunk.span]]).to(logits)
            bends = self.loss.curvature(logits, self._targets(chunk, logits))
            for total, part in zip(totals, self.plan.terms(rows, importance, *bends), strict=True):
                total += part.to(x.device)
        return totals

    def logits(self, x: Tensor, dtype: torch.dtype) -> Iterator[tuple[Chunk, Rows, Tensor]]:
        head = x.view(self.outputs, -1)
        head = head[1:] - head[0] if self._pinned else head
        head = head.to(dtype).to(x.device if dtype == torch.float64 else self.table.home)
        weight = head[:, : self.table.width].contiguous()
        for chunk, rows in self.table.read(dtype):
            logits = rows.forward(weight)
            logits = logits.add_(head[:, -1:]) if self.bias else logits
            yield chunk, rows, F.pad(logits, (0, 0, 1, 0)) if self._pinned else logits

    def _completed(self, gradients: Tensor) -> Tensor:
        if self._pinned:
            gradients[:, 0] -= gradients[:, 1]
        return gradients.flatten(1)

    def _add_losses(self, losses: Tensor, chunk: Chunk, logits: Tensor) -> Tensor:
        """Add the chunk's losses to their groups, and return the gradient of that sum in the free logits."""
        values, slopes = self.loss.evaluate(logits, self._targets(chunk, logits))
        coefficients = self.coefficients[chunk.span]
        self._add_by_group(losses, chunk, values.to(losses.device) * coefficients)
        return slopes[self._pinned :] * coefficients.to(logits.dtype).to(logits.device)

    def _targets(self, chunk: Chunk, logits: Tensor) -> Tensor:
        targets = self.targets[chunk.span]
        return (targets.to(logits.dtype) if targets.is_floating_point() else targets).to(logits.device)

    @staticmethod
    def _add_by_group(totals: Tensor, chunk: Chunk, terms: Tensor) -> None:
        """`sum` adds pairwise, where `index_add` would let rounding errors grow with the number of rows."""
        for group, start, stop in chunk.segments:
            totals[group].add_(terms[..., start:stop].sum(-1).to(totals.device))
