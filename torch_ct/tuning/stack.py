"""Several heads on the same rows, one for each fold, fitted together.

The heads are stacked as folds x (features + bias) x logits, which is how a sparse product reads them, and one pass over
the rows serves them all. The sum of their objectives is minimized by whitened L-BFGS.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from torch_ct.driver.ledger import Ledger
from torch_ct.kernels.rows import Rows
from torch_ct.methods.method import Stalled
from torch_ct.methods.quasi_newton.descent import LBFGS, Ray
from torch_ct.methods.quasi_newton.memory import Memory
from torch_ct.rows.data import HeadData
from torch_ct.tuning.splits import DEFAULT_FOLDS
from torch_ct.tuning.whitening import Whitening, heads_per_product, product_dtype

BIAS_DECAY = 1e-8  # the bias is almost free; a certificate needs some ridge on every parameter
_PAIRS = 4  # each holds two float32 copies of the heads
_PARAMETERS = 2**21  # more folds than the default share their passes only if they have so few in all
_ROUNDING = 1e-6  # a relative rise in the objective that float32 products can explain
_FLATTENING = 0.5  # the curvature's estimate falls no faster, or one flat direction would make the next step overshoot


class Stack:
    """The heads of all folds, which are fitted together in shared passes.

    Head k counts row i of the table `training[k, i]` times. Construction and `load` are collectives.

    Attributes:
        heads: Where the next fit starts. It is replaced, never changed. Two classes have one logit, their difference.
    """

    def __init__(
        self,
        data: HeadData,
        whitening: Whitening,
        ledger: Ledger,
        training: np.ndarray,
        anchor: Tensor | None = None,
        bias_decay: float = BIAS_DECAY,
    ) -> None:
        head, table = data.losses, data.losses.table
        self._whitening, self._ledger, self._training, self._bias_decay = whitening, ledger, training, bias_decay
        self._counted = torch.from_numpy(training).to(table.device)
        self.load(data)
        shape = head.outputs, table.width + head.bias
        self._whole_anchor = head.coefficients.new_zeros(shape) if anchor is None else anchor.view(shape)
        # A regression target can be too far from zero for float32.
        dtype = torch.float32 if data.targets.have_accuracy and head.loss.runs_in_float32 else torch.float64
        self._anchor = (
            (self._whole_anchor.diff(dim=0) if self._mirrored else self._whole_anchor).T.to(dtype).contiguous()
        )
        self.heads = self._anchor.expand(len(training), -1, -1)
        self._curvature = 1 / (1 + head.outputs)

    def load(self, data: HeadData) -> None:
        """Go on with the weights and targets of `data`, which has the same rows."""
        self._data, head = data, data.losses
        difference = head.loss.on_difference(head.targets) if head.outputs == 2 else None
        self._mirrored, (self._loss, self._targets) = difference is not None, difference or (head.loss, head.targets)
        shares = head.coefficients.cpu().numpy()
        sums = [np.bincount(head.table.groups, shares * counted, len(data.names)) for counted in (1, *self._training)]
        whole, *seen = data.ranks.sum_array(np.array(sums))
        # A group's loss is the mean over the rows that the head sees. It may see none of a tiny group.
        stretch = np.divide(whole, seen, np.zeros_like(seen), where=np.array(seen) > 0)
        self._stretch = torch.from_numpy(stretch).to(head.table.device)

    def fit(self, weights: np.ndarray, decay: float, precision: float, steps: int) -> np.ndarray:
        """Minimize each head's weighted loss and ridge, until a step moves the logits by under the share `precision`.

        Returns each group's training loss, as a mean over the heads. A collective.
        """
        count = max(DEFAULT_FOLDS, _PARAMETERS // self._anchor.numel())
        batches = (slice(start, start + count) for start in range(0, len(self.heads), count))
        heads, losses = zip(*[self._fit(folds, weights, decay, precision, steps) for folds in batches], strict=True)
        self.heads = torch.cat(heads)
        return torch.cat(losses).mean(0).cpu().numpy()

    def evaluate(self, heads: Tensor, weights: np.ndarray, folds: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Each head's loss on each group, and the gradient of its weighted loss. A collective, and one pass."""
        ranks, stretch = self._data.ranks, self._stretch[folds]
        stretched = (stretch.new_tensor(weights) * stretch).to(heads.dtype)
        losses, gradient = ranks.together(lambda: self._evaluate_own_rows(heads, stretched, self._counted[folds]))
        return ranks.sum(losses * stretch), ranks.sum(gradient)

    def logits(self, ids: np.ndarray, data: HeadData) -> Iterator[tuple[slice, Tensor]]:
        """Spans of the table of `data`, with their logits x rows. Row i is given to head `ids[i]`."""
        device = data.losses.table.device
        for span, _, blocks in _products(data, self.heads.to(device)):
            own, found = torch.from_numpy(ids[span]).to(device).long(), None
            for block, logits in blocks:
                places = (own - block.start).clamp(0, logits.shape[1] - 1).expand(len(logits), 1, -1)
                picked = logits.gather(1, places)[:, 0]
                found = picked if found is None else picked.where(own >= block.start, found)
            assert found is not None
            yield span, found

    def whole(self, logits: Tensor) -> Tensor:
        """Logits x anything, with a row for each of the head's outputs."""
        return torch.cat([-logits, logits]) / 2 if self._mirrored else logits

    def head(self, stacked: Tensor) -> Tensor:
        """One of `heads` as the flat vector that the certified problem takes."""
        return (self._whole_anchor + self.whole((stacked - self._anchor).T.double())).flatten()

    def _fit(
        self, folds: slice, weights: np.ndarray, decay: float, precision: float, steps: int
    ) -> tuple[Tensor, Tensor]:
        whitening, leaders, heads = self._whitening, self._ledger.ranks.leaders, self.heads[folds].contiguous()
        half = 0.5 if self._mirrored else 1.0  # two outputs share their difference equally
        decays = heads.new_full((heads.shape[1], 1), half * self._bias_decay)
        decays[: len(whitening.mean)] = half * decay

        def objective(trial: Tensor) -> tuple[Tensor, float, Tensor]:
            self._ledger.start_pass(gradient=True)
            (losses, gradient), away = self.evaluate(trial, weights, folds), trial - self._anchor
            gradient.addcmul_(away, decays)
            value = losses.sum(0) @ losses.new_tensor(weights) + away.square_().mul_(decays).sum() / 2
            return losses, leaders(float(value)), gradient.float().flatten()

        def whitened(gradient: Tensor) -> Tensor:
            return whitening.solve(gradient.float().view_as(heads), self._curvature, half * decay).flatten()

        losses, value, gradient = objective(heads)
        search = LBFGS(heads, Memory.like(gradient, _PAIRS), gradient)
        with suppress(Stalled):
            for _ in range(steps):
                if (ray := search.ray) is None:
                    search.memory.scale = 1.0  # the whitening has its own
                    ray = search.aim(value, whitened)
                    ray.decrease, moved = leaders(ray.decrease), whitening.mean_square(ray.direction)
                    if leaders(bool(search.memory.slots) and moved <= precision**2 * whitening.variance(search.x)):
                        return ray.trial(), losses
                new_losses, new_value, gradient = objective(trial := ray.trial())
                if search.takes(trial, new_value, gradient, _ROUNDING * abs(value)):
                    self._curvature = max(_FLATTENING * self._curvature, _bend(ray, gradient, decays) / (moved or 1.0))
                    losses, value = new_losses, new_value
                    search.restart()
        return search.x, losses

    def _evaluate_own_rows(self, heads: Tensor, weights: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
        head, table, dtype = self._data.losses, self._data.losses.table, product_dtype(self._data)
        losses, gradient = torch.zeros_like(weights, dtype=torch.float64), heads.new_zeros(heads.shape)
        for span, rows, blocks in _products(self._data, heads):
            targets, coefficients = self._targets[span], head.coefficients[span].to(heads.dtype)
            targets = targets.to(heads.dtype) if targets.is_floating_point() else targets
            for block, logits in blocks:
                count = logits.shape[1]
                values, slopes = self._loss.evaluate(logits.flatten(1), torch.cat([targets] * count))
                shares, members = coefficients * counted[block, span], head.members[span].expand(count, -1)
                losses[block].scatter_add_(1, members, (values.view(count, -1) * shares).double())
                slopes = slopes.reshape(logits.shape) * shares.mul_(weights[block].gather(1, members))
                sums = rows.backward(slopes.flatten(0, 1).to(dtype).to(table.device_for(dtype))).to(heads.device)
                gradient[block, : table.width] += sums.unflatten(0, (-1, count)).permute(1, 2, 0)
                if head.bias:
                    gradient[block, -1] += slopes.sum(2).T
        return losses, gradient


def _bend(ray: Ray, gradient: Tensor, decays: Tensor) -> float:
    """The losses' second derivative along the ray, given the gradient where its search ended."""
    rise_of_slope = float(ray.direction.flatten() @ gradient) + ray.decrease
    return rise_of_slope / ray.length - float(ray.direction.square().mul_(decays).sum())


def _products(data: HeadData, heads: Tensor) -> Iterator[tuple[slice, Rows, Iterator[tuple[slice, Tensor]]]]:
    """Each chunk's span and rows, with blocks of the heads and their logits, as logits x heads x rows."""
    table, dtype = data.losses.table.compact(), product_dtype(data)

    def blocks(rows: Rows, count: int) -> Iterator[tuple[slice, Tensor]]:
        for start in range(0, len(heads), count):
            block = heads[start : start + count].permute(2, 0, 1)
            weight = block[..., : table.width].to(dtype).flatten(0, 1).to(table.device_for(dtype))
            logits = rows.forward(weight if table.is_sparse else weight.contiguous())
            logits = logits.to(table.device).to(heads.dtype).unflatten(0, block.shape[:2])
            yield slice(start, start + count), logits.add_(block[..., -1:]) if data.losses.bias else logits

    for chunk, rows in table.read(dtype):
        yield chunk.span, rows, blocks(rows, heads_per_product(data, sum(chunk.sizes), heads.shape[2]))
