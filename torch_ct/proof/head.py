"""The program of a linear head: its objective in plain torch, on the raw features, a chunk at a time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_ct.problem.layout import HeadLayout
from torch_ct.problem.losses import Losses, Proof
from torch_ct.proof.group_means import BLOCK

Index = slice | np.ndarray
Definition = Callable[[Tensor, Tensor], Tensor]  # each row's loss, from rows x outputs and the rows' targets


def cross_entropy(outputs: Tensor, targets: Tensor, smoothing: float = 0.0) -> Tensor:
    """The classes go on the middle axis of one long example, where torch vectorizes over the rows."""
    if targets.dim() == 2:  # probabilities, which have their smoothing in them
        return F.cross_entropy(outputs.T[None], targets.T[None], reduction="none")[0]
    return F.cross_entropy(outputs.T[None], targets[None], reduction="none", label_smoothing=smoothing)[0]


def logistic(outputs: Tensor, targets: Tensor) -> Tensor:
    """A NaN target is unknown. Its output adds no loss, but still counts in the mean's denominator."""
    losses = F.binary_cross_entropy_with_logits(outputs, targets.nan_to_num(0.0), reduction="none")
    return losses.masked_fill(targets.isnan(), 0.0).mean(1)


def squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    return (outputs - targets).square().mean(1)


class TwoLines(NamedTuple):
    """The loss of each output: the larger of two lines that are zero at `knot`, with slopes `left` <= `right`."""

    knot: Tensor
    left: Tensor
    right: Tensor

    def loss(self, outputs: Tensor) -> Tensor:
        """Each row's mean over its outputs."""
        distance = outputs - self.knot
        return torch.maximum(self.left * distance, self.right * distance).mean(1)

    def below(self, outputs: Tensor, slopes: Tensor) -> Tensor:
        """The same for lines that lie under the loss: the left one where `slopes` is 0, and the right one at 1."""
        return (torch.lerp(self.left, self.right, slopes) * (outputs - self.knot)).mean(1)


def hinge(targets: Tensor) -> TwoLines:
    """relu(1 - output) for a target of 1, and relu(1 + output) for 0. A NaN target is unknown, and adds no loss."""
    positive, negative = (targets == 1).to(targets.dtype), (targets == 0).to(targets.dtype)
    return TwoLines(positive - negative, -positive, negative)


def pinball(targets: Tensor, under: float, over: float) -> TwoLines:
    """An output costs `under` for each unit that it is below its target, and `over` for each unit above."""
    return TwoLines(targets, torch.full_like(targets, -under), torch.full_like(targets, over))


@dataclass(frozen=True)
class GroupMeans:
    """The weighted mean of the rows' values in each group.

    Row `rows[i]` is in group `codes[i]`. A mean is the sum of the values times `weights`, over the mass.
    """

    rows: np.ndarray
    codes: np.ndarray
    weights: np.ndarray
    masses: np.ndarray

    @np.errstate(invalid="ignore")  # an overflow is reported by whoever asked
    def of(self, values: np.ndarray) -> np.ndarray:
        """From a value for each row."""
        groups, block = len(self.masses), max(BLOCK, len(self.masses))
        blocks = len(self.rows) // block + 1
        cells = self.codes * blocks + np.arange(len(self.rows)) // block
        sums = np.bincount(cells, (values * self.weights)[self.rows], groups * blocks).reshape(groups, blocks).sum(1)
        return sums / np.where(self.masses > 0, self.masses, 1.0)

    def coefficients(self, w: np.ndarray) -> np.ndarray:
        """The factor of each row's value in `w @ self.of(values)`."""
        shares = w / np.where(self.masses > 0, self.masses, 1.0)
        return self.weights * np.bincount(self.rows, shares[self.codes], len(self.weights))


class HeadProgram(Losses):
    """The computation from which a linear head's bounds come: its losses in float64, on the raw features.

    `chunks` gives the rows that are in any group: an index, with a tensor or a SciPy matrix.

    A loss with kinks also has `lines`, and takes a slope for each output of each row.
    """

    cheap_jacobian = False

    def __init__(
        self,
        chunks: Callable[[], Iterable[tuple[Index, Any]]],
        targets: Tensor,
        loss: Definition,
        means: GroupMeans,
        layout: HeadLayout,
        proof: Proof,
        smooth: bool,
        lines: Callable[[Tensor], TwoLines] | None = None,
    ) -> None:
        self._chunks, self._targets, self._loss, self._means, self._layout = chunks, targets, loss, means, layout
        self._proof, self._smooth, self._lines = proof, smooth, lines

    @property
    def proof(self) -> Proof:
        return self._proof

    @property
    def smooth(self) -> bool:
        return self._smooth

    def values(self, x: Tensor) -> Tensor:
        return self._pass(x, None)[0]

    def weighted(self, x: Tensor, w: np.ndarray) -> tuple[Tensor, Tensor]:
        losses, _, gradient = self._pass(x, x.new_tensor(self._means.coefficients(w)))
        return losses, gradient

    def lowered(self, x: Tensor, w: np.ndarray, slopes: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        if self._lines is None or len(slopes) != self._targets.numel():
            return super().lowered(x, w, slopes)
        return self._pass(x, x.new_tensor(self._means.coefficients(w)), x.new_tensor(slopes).view(self._targets.shape))

    def jacobian(self, x: Tensor, in_float32: bool) -> tuple[Tensor, Tensor]:
        rows = [self.weighted(x, w) for w in np.eye(len(self._means.masses))]
        return rows[0][0], torch.stack([gradient for _, gradient in rows])

    def _pass(
        self, x: Tensor, coefficients: Tensor | None, slopes: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        layout, matrix = self._layout, x.view(self._layout.outputs, -1)
        scale = 1.0 if layout.scale is None else layout.scale
        weight, bias = matrix[:, : layout.width] / scale, matrix[:, -1] if layout.bias else 0.0
        losses, gradient = x.new_zeros(len(self._targets)), torch.zeros_like(matrix)
        lowered = losses if slopes is None else losses.clone()
        for index, chunk in self._chunks():
            if isinstance(chunk, Tensor):
                chunk = chunk.to(x.device).to(torch.float64, copy=layout.shift is not None)
                chunk = chunk if layout.shift is None else chunk.sub_(layout.shift)
            with torch.set_grad_enabled(coefficients is not None):
                outputs = (_product(weight, chunk.T).T + bias).requires_grad_(coefficients is not None)
                row_losses = self._loss(outputs, targets := self._targets[index].to(x.device))
                losses[index] = row_losses.detach()
                if slopes is not None and self._lines is not None:
                    row_losses = self._lines(targets).below(outputs, slopes[index])
                    lowered[index] = row_losses.detach()
            if coefficients is not None:
                (forces,) = torch.autograd.grad(row_losses, outputs, coefficients[index])
                gradient[:, : layout.width] += _product(forces.T, chunk) / scale
                gradient[:, layout.width :] += forces.sum(0)[:, None]
        means = x.new_tensor(self._means.of(losses.cpu().numpy()))
        return (
            means,
            means if slopes is None else x.new_tensor(self._means.of(lowered.cpu().numpy())),
            gradient.flatten(),
        )


def _product(left: Tensor, right: Any) -> Tensor:
    """`right` is a tensor, or a SciPy matrix. With the thin side on the right, BLAS can take forty times as long."""
    return left @ right if isinstance(right, Tensor) else torch.from_numpy(left.cpu().numpy() @ right).to(left.device)
