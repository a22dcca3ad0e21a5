"""Targets as a loss takes them, and what a head's outputs then stand for."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torch_ct.kernels.row_losses import Quantile, RowLoss

_TIE = 1e-4  # of the targets' spread; a quantile lies on a target, and a fit stops just above or below it

Kind = Literal["classes", "multilabel", "values"]


@dataclass(frozen=True)
class Targets:
    """Checked targets, with the loss that takes them.

    `values` are what `loss` takes, for a head with `outputs` outputs. Ignored rows hold placeholders.

    Attributes:
        kind: What the outputs predict: one of several "classes", a yes or no each ("multilabel"), or "values".
        classes: The name of each output, where known. One output for two classes speaks for the second.
        codes: Each row's position in `classes`, if every row has exactly one class.
        answers: For "multilabel" targets that are not probabilities, rows x outputs of 1, 0, or -1 for unknown.
        known: The share of each row's labels that its loss covers, if the loss leaves unknown ones out.
    """

    values: Tensor
    outputs: int
    loss: RowLoss
    kind: Kind
    classes: list[Hashable] | None = None
    codes: np.ndarray | None = None
    answers: np.ndarray | None = None
    known: np.ndarray | None = None

    @property
    def have_accuracy(self) -> bool:
        return self.codes is not None or self.answers is not None

    @property
    def have_coverage(self) -> bool:
        return isinstance(self.loss, Quantile)

    @property
    def two_classes(self) -> bool:
        return self.codes is not None and self.outputs <= 2

    @property
    def pair(self) -> list[Hashable] | None:
        """The labels, if there are two classes."""
        return self.classes if self.two_classes else None

    def correct(self, outputs: Tensor, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """How many labels of each of these rows the outputs (rows x outputs) get right. See `have_accuracy`."""
        expected = self.codes if self.answers is None else self.answers
        assert expected is not None
        right = decide(outputs, self.kind) == torch.from_numpy(expected[rows]).to(outputs.device)
        return (right if self.answers is None else right.sum(1)).cpu().numpy()

    def hits(self, outputs: Tensor, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """`correct` where there is an accuracy. For a quantile, the share of each row's targets that it covers."""
        if self.have_coverage:
            shortfalls = self.values[rows].cpu() - outputs.cpu()
            spread = self._spread + shortfalls.abs().nan_to_num(0.0, 0.0).mean(0)
            return (shortfalls <= _TIE * spread).numpy().mean(1)
        return self.correct(outputs, rows) if self.have_accuracy else np.zeros(len(outputs))

    @cached_property
    def _spread(self) -> Tensor:
        return self.values.cpu().std(0, correction=0)

    def label_counts(self) -> np.ndarray:
        """How many known labels each row has: what `correct` is out of."""
        return np.ones(len(self.values)) if self.answers is None else (self.answers >= 0).sum(1)


def decide(outputs: Tensor, kind: Kind) -> Tensor:
    """From rows x outputs, each row's position among the classes, or a 0 or 1 for each of its labels."""
    if kind == "multilabel":
        return (outputs > 0).to(torch.int64)
    if outputs.shape[1] > 2:
        return outputs.max(1).indices  # argmax is ten times slower on a transposed matrix
    return (outputs[:, -1] > (outputs[:, 0] if outputs.shape[1] == 2 else 0)).to(torch.int64)
