"""Run a finished head on the raw features, as its user would, and score it in each group."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.kernels.row_losses import CustomLoss
from torch_ct.proof.head import GroupMeans
from torch_ct.rows.data import HeadData


@dataclass(frozen=True)
class Scores:
    """How a finished head does in each group.

    A value for each group, over all ranks. The head's outputs are in its own dtype, and are scored in float64.

    Attributes:
        losses: The mean loss.
        as_written: The same from the user's own loss function, in that dtype too.
        slopes: The most that the loss moves, to first order, if every output moves by one. Or zero, unless asked for.
        errors: How much higher it may be, where the model rounds its head's outputs again.
        epsilon: That of the outputs' dtype.
        hits: For each of this rank's rows instead, the labels that the head gets right, or that a quantile covers.
    """

    losses: np.ndarray
    as_written: np.ndarray
    slopes: np.ndarray
    errors: np.ndarray
    epsilon: float
    hits: np.ndarray


def group_means(data: HeadData) -> GroupMeans:
    return GroupMeans(data.members.rows, data.members.codes, data.row_weights, data.masses)


def score(data: HeadData, head: nn.Linear, bias_shift: Tensor | None = None, slopes: bool = False) -> Scores:
    """A collective, and one forward pass. The loss is that of the outputs less `bias_shift`."""
    (*figures, hits), epsilon = data.ranks.together(lambda: _by_row(data, head, bias_shift, slopes))
    means = group_means(data)
    sums = np.array([means.of(row) if row.any() else np.zeros(len(data.names)) for row in figures])
    losses, written, sizes, errors = data.ranks.sum_array(sums)
    written = written if isinstance(data.targets.loss, CustomLoss) else losses
    return Scores(losses, written, sizes, errors, max(data.ranks.gather(epsilon)), hits.copy())


def rounding_spread(data: HeadData, head: nn.Linear, slopes: np.ndarray) -> np.ndarray:
    """How far each group's loss may move when the head's sums are made in another order. A collective, and one pass.

    An output rounds by a fraction of epsilon times the sizes of its terms, and the rows round independently.
    """
    weight, terms = head.weight.detach().cpu().double().abs(), np.zeros(data.features.length)
    bias = 0.0 if head.bias is None else head.bias.detach().cpu().double().abs().numpy()
    for index, chunk in data.features.chunks(data.used, len(weight)):
        sizes = chunk.cpu().double().abs().numpy() if isinstance(chunk, Tensor) else abs(chunk)
        terms[index] = (sizes @ weight.T.numpy() + bias).max(1)
    squares = data.ranks.sum_array(group_means(data).of(terms**2 * data.row_weights))
    return torch.finfo(head.weight.dtype).eps * slopes * np.sqrt(squares / np.where(data.masses > 0, data.masses, 1.0))


def _by_row(data: HeadData, head: nn.Linear, bias_shift: Tensor | None, with_slopes: bool) -> tuple[np.ndarray, float]:
    """Each row's part of the first four figures of `Scores` and its `hits`; and `epsilon`."""
    targets, loss, run, device = data.targets, data.targets.loss, data.features.run, data.losses.table.device
    figures, epsilon = np.zeros((5, data.features.length)), 0.0
    rounds_again = bool(getattr(run, "slack", 0))
    for index, outputs in data.features.outputs(head, data.used):
        exact, values = outputs.to(device).double(), targets.values[index].to(device)
        epsilon = torch.finfo(outputs.dtype).eps
        figures[4, index] = targets.hits(outputs if targets.have_accuracy else exact, index)
        if bias_shift is not None:
            exact = exact - bias_shift
            outputs = exact.to(outputs.dtype).to(outputs.device)
        figures[0, index] = loss.definition(exact, values).cpu().numpy()
        if isinstance(loss, CustomLoss):
            loss.own.check_rows_are_independent(exact, values)
            outputs = outputs.to(device) if head.weight.dtype == torch.float64 else outputs  # MPS has no float64
            figures[1, index] = loss.own.as_written(outputs.to(head.weight.dtype), values).cpu().double().numpy()
        if with_slopes or rounds_again or isinstance(loss, CustomLoss):
            with torch.enable_grad():
                leaf = exact.detach().requires_grad_()
                (slopes,) = torch.autograd.grad(loss.definition(leaf, values).sum(), leaf)
            figures[2, index] = slopes.abs().sum(1).cpu().numpy()
    if rounds_again:
        for index, chunk in data.features.chunks(data.used):
            error = run.error(head.weight, head.bias, chunk).numpy()
            figures[3, index] = error * (figures[2, index] + error)  # to second order, for a loss that curves by 2
    return figures, epsilon
