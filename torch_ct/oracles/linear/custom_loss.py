"""A loss per row that the user wrote."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_ct.oracles.linear.row_losses import RowLoss
from torch_ct.oracles.promotion import Promote
from torch_ct.problem.losses import Proof


class CustomLoss(RowLoss):
    """The user's `loss(outputs, targets)`, run in float64. Outputs are rows x outputs.

    One output against a vector of targets is a vector too, unless the function turns out to index a column.
    """

    proof = Proof(convex=False)
    smooth = runs_in_float32 = has_curvature = False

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
        """Rows are evaluated in chunks, so a loss that looks across them would not be the one that the user means."""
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
