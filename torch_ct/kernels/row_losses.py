"""Losses per row and their derivatives in the logits, by hand. Logits are outputs x rows, which vectorizes better."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torch_ct.problem.losses import Proof
from torch_ct.proof import head
from torch_ct.proof.user_loss import UserLoss


class RowLoss(ABC):
    """The base of the built-in losses: a loss for each row, with its derivatives.

    `targets` have their rows along the first dimension. The attributes declare what the loss can do.
    """

    proof = Proof(convex=True)
    smooth = True  # it has no kink, so a slow run need not look for one
    runs_in_float32 = True  # `evaluate` takes float32 logits, and is faster on them
    has_curvature = True  # `curvature` is implemented
    nonnegative = False  # it is never below zero, which gives l1 without a ridge a lower bound sooner
    relative = False  # only differences between a row's logits matter, so its slopes sum to zero

    @abstractmethod
    def definition(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Each row's loss in plain torch, from rows x outputs. The bounds rest on this, and the rest only steers."""

    @abstractmethod
    def evaluate(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's loss, and its gradient in the row's logits."""

    def curvature(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor | None]:
        """Each row's Hessian in its logits, as d and p in diag(d) - p p^T."""
        raise NotImplementedError

    def second_derivatives(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The diagonals of the rows' Hessians, and their product with a step. Without `curvature`, by autograd."""
        if self.has_curvature:
            diagonal, outer = self.curvature(logits, targets)
            if outer is None:
                return diagonal, diagonal.mul
            return diagonal - outer.square(), lambda step: diagonal * step - outer * (outer * step).sum(0)
        with torch.enable_grad():
            leaf = logits.detach().requires_grad_()
            (slopes,) = torch.autograd.grad(self.definition(leaf.T, targets).sum(), leaf, create_graph=True)

        def times(step: Tensor) -> Tensor:
            if not slopes.requires_grad:
                return torch.zeros_like(step)
            return torch.autograd.grad(slopes, leaf, step, retain_graph=True, materialize_grads=True)[0].nan_to_num(0.0)

        units = torch.eye(len(logits), dtype=logits.dtype, device=logits.device)[:, :, None]
        return torch.stack([times(unit.expand_as(logits))[k] for k, unit in enumerate(units)]).clamp(min=0), times

    def on_difference(self, targets: Tensor) -> "tuple[RowLoss, Tensor] | None":
        """With two outputs: the same loss and its targets, as a function of the second logit less the first."""
        return None

    def best_constant(self, mean: Tensor, square: Tensor) -> float | None:
        """The loss of the best constant prediction, from each output's mean target and mean squared target."""
        return None


class CrossEntropy(RowLoss):
    """The cross-entropy of a softmax over the outputs.

    Targets are class indices, to which `smoothing` applies, or probabilities as rows x outputs.
    """

    relative = nonnegative = True

    def __init__(self, smoothing: float = 0.0) -> None:
        self.smoothing = smoothing

    def definition(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return head.cross_entropy(outputs, targets, self.smoothing)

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

    def curvature(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor | None]:
        probabilities = logits.softmax(0)
        return probabilities, probabilities

    def on_difference(self, targets: Tensor) -> tuple[RowLoss, Tensor] | None:
        if targets.dim() == 2:  # these probabilities need not sum to exactly one
            return None
        return Logistic(), targets.double()[:, None] * (1 - self.smoothing) + self.smoothing / 2

    def best_constant(self, mean: Tensor, square: Tensor) -> float:
        return float(torch.special.entr(mean).sum())


class Logistic(RowLoss):
    """The binary cross-entropy of each output's sigmoid.

    Targets are probabilities, rows x outputs. The loss is the mean over the outputs.

    If `masked`, a NaN target is unknown. Its output adds no loss, but still counts in the mean's denominator.
    """

    nonnegative = True

    def __init__(self, masked: bool = False) -> None:
        self.masked = masked

    def definition(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return head.logistic(outputs, targets)

    def evaluate(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        # The large terms cancel first, so a confident row keeps its small loss. log1p would take five times as long.
        positive = targets.T
        losses = logits.relu().addcmul_(logits, positive, value=-1).sub_(logits.abs().sigmoid_().log_())
        losses, slopes = self._known(losses, targets), self._known(logits.sigmoid().sub_(positive), targets)
        return (losses[0], slopes) if len(logits) == 1 else (losses.mean(0), slopes.div_(len(logits)))

    def curvature(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor | None]:
        return self._known(logits.sigmoid().mul_(logits.neg().sigmoid_()), targets).div_(len(logits)), None

    def _known(self, terms: Tensor, targets: Tensor) -> Tensor:
        return terms.masked_fill_(targets.T.isnan(), 0.0) if self.masked else terms

    def best_constant(self, mean: Tensor, square: Tensor) -> float:
        return float((torch.special.entr(mean) + torch.special.entr((1 - mean).clamp(min=0))).mean())


class SquaredError(RowLoss):
    """The squared difference between outputs and targets.

    Targets are rows x outputs. The loss is the mean over the outputs.
    """

    nonnegative = True

    def definition(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return head.squared_error(outputs, targets)

    def evaluate(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        residuals = logits - targets.T
        return residuals.square().mean(0), residuals * (2 / len(logits))

    def curvature(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor | None]:
        return torch.full_like(logits, 2 / len(logits)), None

    def best_constant(self, mean: Tensor, square: Tensor) -> float:
        return float((square - mean.square()).mean())


class KinkedLoss(RowLoss):
    """The mean over the outputs of the larger of two lines. Targets are rows x outputs."""

    smooth = runs_in_float32 = has_curvature = False
    nonnegative = True

    @abstractmethod
    def lines(self, targets: Tensor) -> head.TwoLines:
        """The bounds rest on this."""

    def definition(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return self.lines(targets).loss(outputs)

    def evaluate(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        knot, left, right = self.lines(targets.T)
        slopes = torch.where(logits > knot, right, left) / len(logits)
        return (slopes * (logits - knot)).sum(0), slopes


class Hinge(KinkedLoss):
    """The hinge loss of a support vector machine.

    Targets are 1, 0, or NaN for unknown.
    """

    def lines(self, targets: Tensor) -> head.TwoLines:
        return head.hinge(targets)

    def best_constant(self, mean: Tensor, square: Tensor) -> float:
        return float(2 * torch.minimum(mean, 1 - mean).mean())


class Pinball(KinkedLoss):
    """The absolute error, with a price of its own for each side.

    An output costs `under` for each unit that it is below its target, and `over` for each unit above.
    """

    def __init__(self, under: float, over: float) -> None:
        self.under, self.over = under, over

    def lines(self, targets: Tensor) -> head.TwoLines:
        return head.pinball(targets, self.under, self.over)


class Quantile(Pinball):
    """The loss of quantile regression.

    Its best constant has the share `level` of the targets at or below it.
    """

    def __init__(self, level: float) -> None:
        super().__init__(level, 1 - level)


class CustomLoss(RowLoss):
    """A user's own loss, in the form of the built-in ones.

    One that the user wrote. `proof` is for whoever knows all the targets to set.
    """

    proof = Proof(convex=False)
    smooth = runs_in_float32 = has_curvature = False

    def __init__(self, own: UserLoss) -> None:
        self.own = own

    def definition(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return self.own(outputs, targets)

    def evaluate(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = logits.detach().requires_grad_()
            losses = self.own.as_written(leaf.T, targets)
            if not losses.requires_grad:
                raise ValueError("loss is detached from the outputs. Compute it without detach() or no_grad().")
            slopes = torch.autograd.grad(losses.sum(), leaf)[0]
        return losses.detach().to(logits.device).to(logits.dtype), slopes
