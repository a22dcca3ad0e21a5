"""A loss for each row of a head's outputs, which the user wrote."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from torch_ct.problem.isolation import undisturbed
from torch_ct.problem.losses import Proof
from torch_ct.problem.repeats import repeatable
from torch_ct.proof.mixed import MixedDtypes
from torch_ct.proof.recorder import Recorder
from torch_ct.proof.tracing.prove import prove

_FEW_ROWS = 16  # a loss that draws random numbers is tried some thirty times, so on these alone
_SAME_ROW_RTOL = 1e-10  # a row's float64 loss may round differently in a batch of another size, but no more than this
_SAME_ROW_ATOL = 1e-13  # the same for a loss near zero, which may be a difference of terms near one


@dataclass(frozen=True)
class UserLoss:
    """The user's `function(outputs, targets)`. Outputs are rows x outputs.

    With `vector_outputs`, a single output is passed as a vector. With `column_targets`, a vector of targets is passed
    as a column.
    """

    function: Callable[[Tensor, Tensor], Tensor]
    vector_outputs: bool = False
    column_targets: bool = False

    def __call__(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Each row's loss, for float64 outputs. It is a replay, so that no cast in the function narrows them."""
        recorder, leaf = self._recorder(outputs)
        tape = recorder.tape(self._recorded(recorder, leaf, targets))
        if recorder.hidden or recorder.leak:
            return self.as_written(outputs, targets).to(outputs.device).double()
        return tape.replay([outputs])

    def as_written(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Each row's loss as the user would compute it from these outputs, whose dtype the targets are given."""
        narrow = targets.to(outputs.dtype) if targets.is_floating_point() else targets
        with MixedDtypes():
            return self._call(outputs, narrow.to(outputs.device))

    def prove(self, outputs: int, chunks: Iterable[Tensor]) -> Proof:
        """Try to prove the loss convex in the outputs, for these chunks of targets: their signs may matter."""
        for targets in chunks:
            recorder, leaf = self._recorder(trial_logits(outputs, len(targets), targets.device).T)
            losses = self._recorded(recorder, leaf, targets)
            if not losses.requires_grad:
                raise ValueError("loss is detached from the outputs. Compute it without detach() or no_grad().")
            self.check_rows_are_independent(leaf.detach(), targets)
            tape, obstacle = recorder.tape(losses), recorder.leak or recorder.hidden
            proof = Proof(False, obstacle) if obstacle else prove(tape, leaf.device)
            if not proof.convex:
                return proof
        return Proof(convex=True)

    def check_rows_are_independent(self, outputs: Tensor, targets: Tensor) -> None:
        """Rows are evaluated in chunks, so a loss that looks across them would not be the one that the user means."""
        few = partial(self, outputs[:_FEW_ROWS], targets[:_FEW_ROWS])
        with undisturbed(nn.Module()):  # the loss keeps its own mode, since the user's loop calls it in that one
            whole = repeatable(partial(self, outputs, targets), self._module, "loss", few)
        for part in (slice(0, 1), slice(1, None, 2)):
            if len(targets[part]):
                alone = self(outputs[part], targets[part])
                if not torch.allclose(whole[part], alone, _SAME_ROW_RTOL, _SAME_ROW_ATOL, equal_nan=True):
                    raise ValueError(
                        "loss is random, keeps state between calls, or mixes rows (as broadcasting or a mean over the "
                        "batch can): a row's loss must be its own alone. To weigh rows, pass class_weight= or "
                        "sample_weight=."
                    )

    @property
    def _module(self) -> nn.Module:
        """The module that the function is, or is a method of, whose buffers may be state."""
        owner = getattr(self.function, "__self__", self.function)
        return owner if isinstance(owner, nn.Module) else nn.Module()

    def _recorder(self, outputs: Tensor) -> tuple[Recorder, Tensor]:
        leaf = outputs.detach().clone(memory_format=torch.contiguous_format).requires_grad_()
        return Recorder([leaf]), leaf

    def _recorded(self, recorder: Recorder, leaf: Tensor, targets: Tensor) -> Tensor:
        return recorder.attempt(recorder.recording()(lambda: self._call(leaf, targets)))

    def _call(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The function gets copies, which it may change in place."""
        rows = len(targets)
        if rows == 1:  # a bare squeeze() in the function would remove the axis of the rows
            return self._call(outputs.expand(2, -1), targets.expand(2, *targets.shape[1:]))[:1]
        outputs = (outputs[:, 0] if self.vector_outputs else outputs).clone(memory_format=torch.contiguous_format)
        losses = self.function(outputs, (targets[:, None] if self.column_targets else targets).clone())
        if isinstance(losses, Tensor) and losses.dim() == 2 and losses.shape == targets.shape == outputs.shape:
            return losses.mean(1)  # a loss for each label of a row, as from nn.BCEWithLogitsLoss(reduction="none")
        return per_row(losses, rows, "loss")


def trial_logits(outputs: int, rows: int, device: torch.device) -> Tensor:
    """Small, distinct float64 values, outputs x rows, at which to try a loss. They draw no random numbers."""
    return torch.arange(1, outputs * rows + 1, dtype=torch.float64, device=device).view(outputs, rows).sin() / 10


def per_row(losses: object, rows: int, name: str) -> Tensor:
    """What a user's loss function returned, as a vector with one loss per row."""
    if not isinstance(losses, Tensor) or losses.shape not in ((rows,), (rows, 1)):
        got = f"shape {tuple(losses.shape)}" if isinstance(losses, Tensor) else type(losses).__name__
        crossed = ". Outputs of shape (rows, 1) broadcast against targets of shape (rows,): give both the same shape"
        raise ValueError(
            f"{name} must return one loss per row, as with reduction='none'; got {got} for {rows} rows"
            + crossed * (getattr(losses, "shape", None) == (rows, rows))
        )
    return losses.reshape(rows)
