"""What `GroupDROLoop` returns."""

from dataclasses import dataclass

from torch import Tensor

from torch_ct.heads.evaluation import Evaluation
from torch_ct.heads.report import GroupReport
from torch_ct.heads.result import HeadFit
from torch_ct.loop.history import History
from torch_ct.proof.certificate import Certificate


@dataclass(frozen=True, repr=False)
class LoopResult:
    """The epoch that a `GroupDROLoop` chose, with the certificate of its last layer. It prints as a summary.

    Attributes:
        epoch: The chosen epoch. 0 is the untrained model.
        history: A list with each epoch's figures, so that `history[epoch]` is the chosen one's. It prints as a table.
            If epoch 0 was close to the best, it has been scored again, with a head from the training rows.
        report: Each group's figures. `held_out` is on the validation rows, which also chose the epoch, so it is a
            little flattering. With `head=False` it is an `Evaluation` on those rows.
        certificate: Bounds for the last layer alone, on the features that the rest of the model gives in eval mode.
            None with `head=False`.
        rows: Those that the certificate is about: "training and validation", "validation", or "one draw of
            validation" if that loader is random. None with `head=False`.
        anchor: On validation rows alone, the ridge pulls toward this state dict of the head from the training rows.
            Otherwise it pulls toward zero, and this is None.
        fit: The `HeadFit` of the last layer, with its offsets, its classes and `save`. None with `head=False`.
        interrupted: Whether Ctrl-C ended `fit`.

    Examples:
        >>> import torch, torch_ct
        >>> X = torch.linspace(-1, 1, 80)[:, None]
        >>> train, validation = ([(x, (x[:, 0] > 0).long(), torch.arange(40) % 2)] for x in (X[::2], X[1::2]))
        >>> result = torch_ct.GroupDROLoop(torch.nn.Linear(1, 2), train, validation, verbose=False).finish()
        >>> result.epoch, result.rows, result.certificate.certified
        (0, 'training and validation', True)
    """

    epoch: int
    history: History
    report: GroupReport | Evaluation
    certificate: Certificate | None = None
    rows: str | None = None
    anchor: dict[str, Tensor] | None = None
    fit: HeadFit | None = None
    interrupted: bool = False

    def __repr__(self) -> str:
        chosen = f"The model holds epoch {self.epoch} of {len(self.history) - 1}" + ", untrained" * (not self.epoch)
        chosen = "Training was interrupted. " * self.interrupted + chosen
        if self.certificate is None:
            return f"{chosen}. With head=False there is no certificate. On the validation rows:\n{self.report}"
        scope = f"The certificate covers that layer alone, on the {self.rows} rows:".replace("the one", "one")
        return f"{chosen}, with a tuned last layer.\n{scope}\n{self.certificate}\n\n{self.report}"
