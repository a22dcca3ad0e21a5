"""What is known of each epoch, as a record, a printed table and TensorBoard's scalars."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

from torch_ct.driver.board import MAX_CURVES, bound_scalars
from torch_ct.driver.board_text import tag_names

ByGroup = dict[Hashable, float]

FLATTERED = "The validation rows also chose the epoch, so their figures are a little flattering. Test on other rows."
_TITLES = "epoch", "train loss", "valid. loss", "accuracy", "tuned loss", "tuned acc.", "head gap", "score"


@dataclass(frozen=True)
class Epoch:
    """One epoch's figures. Those that could not be measured are empty, or None.

    Attributes:
        epoch: Its number. 0 is the untrained model.
        train_losses: Each group's mean loss over the epoch's batches.
        weights: The factor of each group's rows in the training loss, at the epoch's end.
        losses, accuracies: Each group's on the validation rows, for the model as it was trained.
        tuned_losses, tuned_accuracies: The same for a head that is tuned on those rows, each scored while held out.
        lower, upper: The bounds in that head's certificate.
        score: What the epochs are compared by; the lowest wins. It is inf if the epoch could not be scored.
    """

    epoch: int = 0
    train_losses: ByGroup = field(default_factory=dict)
    weights: ByGroup = field(default_factory=dict)
    losses: ByGroup = field(default_factory=dict)
    accuracies: ByGroup = field(default_factory=dict)
    tuned_losses: ByGroup = field(default_factory=dict)
    tuned_accuracies: ByGroup = field(default_factory=dict)
    lower: float | None = None
    upper: float | None = None
    score: float = math.inf

    def cells(self) -> dict[str, str]:
        """The worst group's figures as text, by the titles of their columns."""
        figures = (
            _worst_loss(self.train_losses), _worst_loss(self.losses), _worst_accuracy(self.accuracies),
            _worst_loss(self.tuned_losses), _worst_accuracy(self.tuned_accuracies),
        )  # fmt: skip
        gap = None if self.lower is None or self.upper is None else f"{self.upper - self.lower:.1e}"
        texts = [str(self.epoch), *(None if x is None else f"{x:#.4g}" for x in figures), gap, f"{self.score:#.4g}"]
        return {title: text for title, text in zip(_TITLES, texts, strict=True) if text is not None}

    def scalars(self) -> dict[str, float]:
        """By TensorBoard tag. With many groups, only the first have curves of their own."""
        names = tag_names(list(self.losses | self.train_losses)[:MAX_CURVES])
        tables = {
            "train_loss": self.train_losses, "weight": self.weights,
            "validation_loss": self.losses, "validation_accuracy": self.accuracies,
        }  # fmt: skip
        found: dict[str, float | None] = {
            f"loop_{kind}/{name}": table.get(group) for kind, table in tables.items() for group, name in names.items()
        }
        found |= {
            "loop/worst_loss": _worst_loss(self.losses),
            "loop/worst_accuracy": _worst_accuracy(self.accuracies),
            "loop/tuned_worst_loss": _worst_loss(self.tuned_losses),
            "loop/tuned_worst_accuracy": _worst_accuracy(self.tuned_accuracies),
            "loop/score": self.score,
        }
        if self.lower is not None and self.upper is not None:
            found |= {f"loop_head/{name}": value for name, value in bound_scalars(self.lower, self.upper).items()}
        return {tag: value for tag, value in found.items() if value is not None}


class History(list[Epoch]):
    """A list with an `Epoch` for the untrained model and for each epoch after it. It prints as a table."""

    @property
    def best(self) -> Epoch:
        """The first with the lowest score."""
        return min(self, key=lambda epoch: epoch.score)

    def lines(self) -> list[str]:
        """The titles, and then a line for each epoch."""
        rows = [epoch.cells() for epoch in self]
        titles = [title for title in _TITLES if title == "train loss" or any(title in row for row in rows)]
        return [
            "  ".join(f"{row.get(title, '-'):>{max(len(title), 5 if title == 'epoch' else 9)}}" for title in titles)
            for row in [dict(zip(titles, titles, strict=True)), *rows]
        ]

    def __repr__(self) -> str:
        lines = self.lines()
        if self:
            lines[1 + self.index(self.best)] += "  <- best"
        return "\n".join([*lines, "Losses and accuracies are those of the worst group.", FLATTERED])


def _worst_loss(losses: ByGroup) -> float | None:
    return math.nan if any(map(math.isnan, losses.values())) else max(losses.values(), default=None)


def _worst_accuracy(accuracies: ByGroup) -> float | None:
    return min(accuracies.values(), default=None)
