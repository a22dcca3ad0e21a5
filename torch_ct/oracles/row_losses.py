"""Losses per row and their derivatives in the logits, by hand. Logits are outputs x rows, which vectorizes better."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torch_ct.oracles.promotion import Promote


class RowLoss(ABC):
    """`targets` have their rows along the first dimension."""

    built_in = True
    relative = False  # only differences between a row's logits matter, so its slopes sum to zero

    @abstractmethod
    def evaluate(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's loss, and its gradient in the row's logits."""

    def curvature(self, logits: Tensor) -> tuple[Tensor, Tensor | None]:
        """Each row's Hessian in its logits, as d and p in diag(d) - p p^T."""
        raise NotImplementedError


class CrossEntropy(RowLoss):
    """Targets are class indices, to which `smoothing` applies, or probabilities as rows x outputs."""

    relative = True

    def __init__(self, smoothing: float = 0.0) -> None:
        self.smoothing = smoothing

    def evaluate(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        logs, index = logits.log_softmax(0), targets[None]
        if targets.dim() == 2:
            return -(logs * targets.T).sum(0), logs.exp() * targets.sum(1) - targets.T
        losses = logs.gather(0, index)[0].neg_()
        slopes = logs.exp().scatter_add_(0, index, logs.new_full((1, 1), self.smoothing - 1).expand_as(index))
        if self.smoothing:
            losses = (1 - self.smoothing) * losses - self.smoothing * logs.mean(0)
            slopes -= self.smoothing / len(logits)
        return losses, slopes

    def curvature(self, logits: Tensor) -> tuple[Tensor, Tensor | None]:
        probabilities = logits.softmax(0)
        return probabilities, probabilities


class Logistic(RowLoss):
    """Targets are probabilities, rows x outputs. The loss is the mean over the outputs."""

    def evaluate(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        positive = targets.T
        # With the sign's part split off, a confident row's small loss is not a difference of large terms.
        losses = logits.abs().neg_().exp_().log1p_().addcmul_(logits, (logits > 0).to(logits.dtype) - positive)
        return losses.mean(0), (logits.sigmoid() - positive) / len(logits)

    def curvature(self, logits: Tensor) -> tuple[Tensor, Tensor | None]:
        return logits.sigmoid() * logits.neg().sigmoid() / len(logits), None


class SquaredError(RowLoss):
    """Targets are rows x outputs. The loss is the mean over the outputs."""

    def evaluate(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        residuals = logits - targets.T
        return residuals.square().mean(0), residuals * (2 / len(logits))

    def curvature(self, logits: Tensor) -> tuple[Tensor, Tensor | None]:
        return torch.full_like(logits, 2 / len(logits)), None


class CustomLoss(RowLoss):
    """The user's `loss(outputs, targets)`, run in float64. Outputs are rows x outputs.

    One output against a vector of targets is a vector too, unless the function turns out to index a column.
    """

    built_in = False

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.function = function
        self._checked = False

    def evaluate(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = logits.detach().requires_grad_()
            losses = self._call(leaf, targets)
            if not losses.requires_grad:
                raise ValueError("loss is detached from the outputs. Compute it without detach() or no_grad().")
            slopes = torch.autograd.grad(losses.sum(), leaf)[0]
        if not self._checked:
            self._check_rows_are_independent(logits, targets)
        return losses.detach(), slopes

    def _call(self, logits: Tensor, targets: Tensor) -> Tensor:
        with Promote({}, None):
            try:
                losses = self.function(logits[0] if len(logits) == 1 == targets.dim() else logits.T, targets)
            except IndexError:
                losses = self.function(logits.T, targets)
        return per_row(losses, len(targets), "loss")

    def _check_rows_are_independent(self, logits: Tensor, targets: Tensor) -> None:
        """Rows are swept in chunks, so a loss that looks across them would not be the one that the user means."""
        logits = logits + torch.arange(logits.numel(), device=logits.device).view(logits.shape).sin() / 10
        whole, few = self._call(logits, targets)[:2], self._call(logits[:, :2], targets[:2])
        if not torch.allclose(whole, few, rtol=1e-10, atol=0, equal_nan=True):
            raise ValueError("loss is random, or mixes rows (as broadcasting can): a row's loss must be its own alone")
        self._checked = True


def per_row(losses: object, rows: int, name: str) -> Tensor:
    """What a user's loss function returned, as a vector with one loss per row."""
    if not isinstance(losses, Tensor) or losses.shape not in ((rows,), (rows, 1)):
        got = f"shape {tuple(losses.shape)}" if isinstance(losses, Tensor) else type(losses).__name__
        raise ValueError(f"{name} must return one loss per row, as with reduction='none'; got {got} for {rows} rows")
    return losses.reshape(rows)
