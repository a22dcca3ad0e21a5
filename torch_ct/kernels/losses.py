"""The group losses of a linear head on fixed features. x, once arranged, is outputs x (features + bias)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_ct.kernels.chunk import Chunk
from torch_ct.kernels.costs import Costs, float64_slowdown
from torch_ct.kernels.curvature import FACTOR_UP_TO, Bends, CurvaturePlan, moments, row_traces, sample_for
from torch_ct.kernels.row_losses import RowLoss
from torch_ct.kernels.rows import Rows
from torch_ct.kernels.table import Table
from torch_ct.problem.losses import Losses, Proof, SketchPlan, SubspacePlan

_FLOAT32_FROM = 2**18  # feature values times outputs; below this a float64 pass costs no more than a float32 one


@dataclass(frozen=True)
class _Forward:
    """What a forward pass found at x. `slopes` holds each chunk's, if there was room for them."""

    x: Tensor
    dtype: torch.dtype
    losses: Tensor
    slopes: list[Tensor]


class HeadLosses(Losses):
    """The groups' losses of a linear head, with fast derivatives that guide the search.

    The i-th row of the table's order adds `coefficients[i]` times its loss to its group.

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
        # Two classes need only the difference of their logits, which halves both products.
        difference = loss.on_difference(self.targets) if outputs == 2 else None
        self._mirrored = difference is not None
        self._row_loss, row_targets = difference or (loss, self.targets)
        self._per_row = {torch.float64: (row_targets, self.coefficients)}
        self._logits = outputs - self._mirrored
        slowdown = float64_slowdown(table.home)
        self._given = Costs(total_rows, table.width + bias, self._logits, values_per_row, table.is_sparse, slowdown)
        self._forward: _Forward | None = None
        self.constants: Tensor | float = 0.0  # a part of each group's loss that no row gives

    @property
    def proof(self) -> Proof:
        return self.loss.proof

    @property
    def smooth(self) -> bool:
        return self.loss.smooth

    @property
    def offers_float32(self) -> bool:  # type: ignore[override]
        stored = self._stored
        return stored.rows * stored.row_values * stored.outputs > _FLOAT32_FROM and self.loss.runs_in_float32

    @property
    def curvature_cost(self) -> float | None:  # type: ignore[override]
        return None if self._plan is None else self._plan.cost

    @property
    def subspace_plan(self) -> SubspacePlan | None:  # type: ignore[override]
        return None if self._plan is None else self._plan.subspace

    @property
    def sketch_plan(self) -> SketchPlan | None:  # type: ignore[override]
        given, plan = self._given, self._plan
        if not self.loss.has_curvature or self._logits == 1:
            return None
        return SketchPlan(
            outputs=given.outputs,
            width=given.width,
            has_moments=not given.is_sparse and given.width <= FACTOR_UP_TO,
            relative=self.loss.relative,
            keeps_slopes=self._has_room_for_slopes(torch.float32),
            jacobian_cost=self._stored.jacobian(self.groups, has_factors=plan is not None),
        )

    def values(self, x: Tensor) -> Tensor:
        return self.forward(x, in_float32=False)

    def weighted(self, x: Tensor, w: np.ndarray) -> tuple[Tensor, Tensor]:
        return self._weighted(x, w, torch.float64)

    def jacobian(self, x: Tensor, in_float32: bool) -> tuple[Tensor, Tensor]:
        losses, dtype = self._constants(x), _dtype(in_float32)
        jacobian = self._zeros(dtype, self.groups, self._logits, self._given.width)
        weight, bias = jacobian[:, :, : self.table.width], jacobian[:, :, -1]
        for chunk, rows, slopes in self._slopes(x, dtype, losses):
            rows.backward_by_group(slopes, chunk, weight)
            if self.bias:
                chunk.add_by_group(bias, slopes)
        return losses, self._like(x, jacobian)

    def forward(self, x: Tensor, in_float32: bool) -> Tensor:
        dtype = _dtype(in_float32)
        if self._remembered(x, dtype) is None:
            self._forward, losses, room = None, self._constants(x), self._has_room_for_slopes(dtype)
            slopes = [slopes for _, _, slopes in self._slopes(x, dtype, losses) if room]
            self._forward = _Forward(x, dtype, losses, slopes)
        assert self._forward is not None
        return self._forward.losses.clone()

    def backward(self, x: Tensor, w: np.ndarray, in_float32: bool) -> Tensor:
        return self._weighted(x, w, _dtype(in_float32))[1]

    def curvature(self, x: Tensor, w: np.ndarray, basis: Tensor | None = None) -> list[Tensor]:
        share, outputs = self._share, self._logits
        if basis is None:
            size = outputs * self._given.width
            return self._summed(x, w, lambda bends: [bends.hessian(self.bias, share)], (size, size))
        size = outputs * basis.shape[1]
        return self._summed(x, w, lambda bends: bends.along(basis, self._given.rows), (size, size), (outputs, outputs))

    def moments(self, x: Tensor, w: np.ndarray, probes: Tensor | None) -> list[Tensor]:
        share, width = self._share, self._given.width
        if probes is None:
            return self._summed(x, w, lambda bends: bends.moments(self.bias, share), (width, width), ())
        return self._summed(x, w, lambda bends: bends.moments_times(probes, self._given.rows), probes.shape, ())

    def sketch(self, x: Tensor, w: np.ndarray) -> list[Tensor]:
        plan, dtype, stored, columns = self.sketch_plan, _dtype(self.offers_float32), self._stored, self.table.width
        assert plan is not None
        second_moments = self._zeros(dtype, *[plan.width] * (1 + plan.has_moments))
        summed_slopes, summed_rows = (self._zeros(dtype, self.groups, size) for size in (plan.outputs, columns + 1))
        importance, coefficients = self._importance(w, dtype), self._rows_in(dtype)[1]
        share, members = sample_for(stored, stored.gram(), plan.width)[0], self.members.to(importance.device)
        for chunk, rows, logits, targets in self._outputs(x, dtype):
            bends = row_traces(*self._row_loss.curvature(logits, targets)) * importance[chunk.span]
            if plan.has_moments:
                second_moments += moments(rows, bends, self.bias, share)
            else:
                second_moments[:columns] += rows.squared().backward(bends[None])[0]
                second_moments[columns:] += bends.sum()
            slopes = self._row_loss.evaluate(logits, targets)[1].mul_(coefficients[chunk.span])
            sizes = slopes.abs().sum(0)
            chunk.add_by_group(summed_slopes, slopes)
            chunk.add_by_group(summed_rows[:, -1], sizes)
            rows.sum_by_group(sizes, members[chunk.span], summed_rows[:, :columns])
        totals = second_moments, summed_slopes, summed_rows[:, : plan.width], summed_rows[:, -1]
        return [total.to(x.device).double() for total in totals]

    @property
    def _stored(self) -> Costs:
        table = self.table.compact()
        return self._given if table is self.table else replace(self._given, row_values=table.row_values, is_sparse=True)

    @property
    def _plan(self) -> CurvaturePlan | None:
        if not self.loss.has_curvature:
            return None
        return CurvaturePlan.choose(self._given, self._stored, self.groups)

    @property
    def _share(self) -> float:
        """Of the rows, for a Hessian. The first rank may ask for one that this rank's device would not have planned."""
        return 1.0 if self._plan is None else self._plan.share

    def _summed(
        self, x: Tensor, w: np.ndarray, parts: Callable[[Bends], list[Tensor]], *shapes: tuple[int, ...]
    ) -> list[Tensor]:
        """The sums of the chunks' `parts`. A rank may have no chunk to tell their `shapes`."""
        dtype = _dtype(self.offers_float32)
        totals, importance = [self._zeros(dtype, *shape) for shape in shapes], self._importance(w, dtype)
        for chunk, rows, logits, targets in self._outputs(x, dtype):
            bends = Bends(rows, importance[chunk.span], *self._row_loss.curvature(logits, targets))
            for total, part in zip(totals, parts(bends), strict=True):
                total += part
        return [total.to(x.device).double() for total in totals]

    def _outputs(self, x: Tensor, dtype: torch.dtype) -> Iterator[tuple[Chunk, Rows, Tensor, Tensor]]:
        """Each chunk with its rows, logits and targets."""
        head, targets = self.arrangement.arranged(x).view(self.outputs, -1), self._rows_in(dtype)[0]
        head = (head[1:] - head[0] if self._mirrored else head).to(dtype).to(self.table.device_for(dtype))
        weight, bias = head[:, : self.table.width].contiguous(), head[:, -1:]
        for chunk, rows in self.table.compact().read(dtype):
            logits = rows.forward(weight)
            yield chunk, rows, logits.add_(bias) if self.bias else logits, targets[chunk.span]

    def _slopes(self, x: Tensor, dtype: torch.dtype, losses: Tensor) -> Iterator[tuple[Chunk, Rows, Tensor]]:
        """Add each chunk's losses to their groups, and yield the gradient of that sum in its logits."""
        last, coefficients = self._remembered(x, dtype), self._rows_in(dtype)[1]
        if last is not None and last.slopes:
            losses.copy_(last.losses)
            yield from ((*part, own) for part, own in zip(self.table.compact().read(dtype), last.slopes, strict=True))
            return
        for chunk, rows, logits, targets in self._outputs(x, dtype):
            values, slopes = self._row_loss.evaluate(logits, targets)
            chunk.add_by_group(losses, values.to(losses.device) * self.coefficients[chunk.span])
            yield chunk, rows, slopes * coefficients[chunk.span]

    def _weighted(self, x: Tensor, w: np.ndarray, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        losses, gradient = self._constants(x), self._zeros(dtype, self._logits, self._given.width)
        weight, bias, weights = gradient[:, : self.table.width], gradient[:, -1], self._of_each_row(w, dtype)
        for chunk, rows, slopes in self._slopes(x, dtype, losses):
            slopes = slopes * weights[chunk.span]
            weight += rows.backward(slopes)
            if self.bias:
                bias += slopes.sum(1)
        return losses, self._like(x, gradient[None])[0].double()

    def _like(self, x: Tensor, gradients: Tensor) -> Tensor:
        """Gradients in the logits' parameters, as rows like x."""
        gradients = gradients.to(x.device).flatten(1)
        return self.arrangement.restored(torch.cat([-gradients, gradients], 1) if self._mirrored else gradients)

    def _rows_in(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The targets and coefficients for a pass in `dtype`."""
        if dtype not in self._per_row:
            targets, coefficients = self._per_row[torch.float64]
            targets = targets.to(dtype) if targets.is_floating_point() else targets
            self._per_row[dtype] = targets.to(self.table.home), coefficients.to(dtype).to(self.table.home)
        return self._per_row[dtype]

    def _of_each_row(self, w: np.ndarray, dtype: torch.dtype) -> Tensor:
        return self.coefficients.new_tensor(w).to(dtype)[self.members].to(self.table.device_for(dtype))

    def _importance(self, w: np.ndarray, dtype: torch.dtype) -> Tensor:
        return self._of_each_row(w, dtype) * self._rows_in(dtype)[1]

    def _constants(self, x: Tensor) -> Tensor:
        return x.new_zeros(self.groups).add_(self.constants)

    def _zeros(self, dtype: torch.dtype, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=dtype, device=self.table.device_for(dtype))

    def _remembered(self, x: Tensor, dtype: torch.dtype) -> _Forward | None:
        last = self._forward
        return last if last is not None and last.dtype == dtype and (last.x is x or last.x.equal(x)) else None

    def _has_room_for_slopes(self, dtype: torch.dtype) -> bool:
        return len(self.table.rows) * self._logits * dtype.itemsize <= self.table.room(dtype)


def _dtype(in_float32: bool) -> torch.dtype:
    return torch.float32 if in_float32 else torch.float64
