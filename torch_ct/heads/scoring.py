"""Run a finished head on the raw features, as its user would, and score it in each group."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from torch_ct.heads.data import HeadData
from torch_ct.oracles.linear.custom_loss import CustomLoss


@dataclass(frozen=True)
class Scores:
    """A value for each group, over all ranks. The head's outputs are in its own dtype, and are scored in float64.

    Attributes:
        losses: The mean loss.
        accuracies: The share of labels that are right, if targets are labels.
        slopes: How much the loss moves, at most and to first order, if every output moves by one.
        relative_slopes: The same if every output moves by its own size.
        as_written: The user's own loss function without any promotion to float64; None for a built-in loss.
        written_epsilon: The precision of that function's results.
    """

    losses: np.ndarray
    accuracies: np.ndarray | None
    slopes: np.ndarray
    relative_slopes: np.ndarray
    as_written: np.ndarray | None
    written_epsilon: float


def score(data: HeadData, head: nn.Linear) -> Scores:
    """A collective, and one forward pass. Rows are read in their own order, and are not split by group."""
    (correct, *figures), epsilon = data.ranks.together(lambda: _score_rows(data, head))
    masses = np.where(data.masses > 0, data.masses, 1.0)
    with np.errstate(invalid="ignore"):  # a head that overflows is reported by the caller
        means = [data.group_sums(figure * data.row_weights) / masses for figure in figures]
    accuracies = None
    if data.targets.have_accuracy:
        counts = data.sizes if data.targets.answers is None else data.group_sums(data.targets.label_counts())
        accuracies = data.group_sums(correct) / np.maximum(counts, 1)
    losses, slopes, relative_slopes, *written = means
    as_written = written[0] if written else None
    return Scores(losses, accuracies, slopes, relative_slopes, as_written, max(data.ranks.gather(epsilon)))


def _score_rows(data: HeadData, head: nn.Linear) -> tuple[np.ndarray, float]:
    """For each row, its number of correct labels and then the figures of `Scores`; and the user's loss's epsilon."""
    targets, loss, device = data.targets, data.targets.loss, data.losses.table.device
    # One array, filled in: a small result kept from each chunk would pin the freed chunks in the heap.
    figures, epsilon = np.zeros((4 + isinstance(loss, CustomLoss), data.members.length)), 0.0
    for index, outputs in data.features.outputs(head, data.used):
        logits = outputs.T.to(device).to(torch.float64, memory_format=torch.contiguous_format)
        values = targets.values[index].to(device)
        losses, slopes = loss.evaluate(logits, values)
        correct = targets.hits(logits.T, index).double() if targets.have_accuracy else torch.zeros_like(losses)
        slopes = slopes.abs()
        rows = [correct, losses, slopes.sum(0), (slopes * logits).abs_().sum(0)]
        if isinstance(loss, CustomLoss):
            loss.check_rows_are_independent(logits, values)
            written = loss.unpromoted(outputs.T, values)
            epsilon = max(epsilon, torch.finfo(written.dtype).eps)
            rows.append(written.to(device).double())
        figures[:, index] = torch.stack(rows).cpu().numpy()
    return figures, epsilon
