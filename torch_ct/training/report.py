"""What `fit_head` says about each group."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch

from torch_ct.bounds.certificate import Certificate
from torch_ct.oracles.row_losses import CrossEntropy, Logistic
from torch_ct.training.head_data import HeadData
from torch_ct.training.run import warn

_TINY_ROWS = 30
_TINY_SHARE = 0.01


@dataclass(frozen=True)
class GroupRow:
    """`accuracy` is None unless rows have classes. The `worst` group is the one with the highest loss."""

    size: int
    loss: float
    accuracy: float | None
    weight: float
    worst: bool


class GroupReport(Mapping[Hashable, GroupRow]):
    """A row for each group, on the training data. It prints as a table."""

    def __init__(self, certificate: Certificate, sizes: np.ndarray, accuracies: np.ndarray | None) -> None:
        worst = max(certificate.losses.values(), default=None)
        self._rows = {
            name: GroupRow(
                int(sizes[i]), loss, None if accuracies is None else float(accuracies[i]),
                certificate.weights.get(name, 0.0), loss == worst,
            )
            for i, (name, loss) in enumerate(certificate.losses.items())
        }  # fmt: skip

    def __getitem__(self, name: Hashable) -> GroupRow:
        return self._rows[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        labels = [str(name) if str(name).isprintable() else repr(name) for name in self]
        width = max(map(len, [*labels, "group"]))
        lines = [f"{'group':{width}}  {'size':>9}  {'loss':>10}  {'accuracy':>8}  {'weight':>7}"]
        for label, row in zip(labels, self.values(), strict=True):
            accuracy = "-" if row.accuracy is None else f"{row.accuracy:.3f}"
            cells = f"{row.size:9d}  {row.loss:10.5g}  {accuracy:>8}  {row.weight:7.4f}"
            lines.append(f"{label:{width}}  {cells}" + "  <- worst" * row.worst)
        return "\n".join(lines)


def warn_of_tiny_groups(data: HeadData, certificate: Certificate) -> None:
    """Warn when tiny groups hold most of the weight, and the head does no better on them than a constant would."""
    if not (certificate.certified and data.targets.loss.built_in) or len(data.names) < 2:
        return
    weights, losses = (np.array(list(table.values())) for table in (certificate.weights, certificate.losses))
    tiny = (data.sizes <= max(_TINY_ROWS, _TINY_SHARE * data.sizes.sum())) & (weights > 1e-3 * weights.max())
    if weights[tiny].sum() > 0.5 and weights @ losses > 0.9 * _constant_loss(data, weights):
        names = [name for name, is_tiny in zip(data.names, tiny, strict=True) if is_tiny]
        warn(
            f"the tiny groups {names[:20]} hold most of the weight, and a constant predictor is about optimal for "
            "them. The fit is certified, but probably not useful: merge them, lower their losses with negative "
            "offsets, or pass uncertainty=CVaR(alpha)."
        )


def _constant_loss(data: HeadData, weights: np.ndarray) -> float:
    """The weighted loss of the best constant predictor: the entropy or the variance of the weighted targets."""
    head = data.losses
    importance, targets = head.coefficients.cpu() * torch.from_numpy(weights[head.table.groups]), head.targets.cpu()
    mean = torch.bincount(targets, importance, head.outputs) if targets.dim() == 1 else importance @ targets
    mean = data.team.sum_array(mean)
    if isinstance(head.loss, CrossEntropy):
        return float(torch.special.entr(mean).sum())
    if isinstance(head.loss, Logistic):
        return float((torch.special.entr(mean) + torch.special.entr((1 - mean).clamp(min=0))).mean())
    return float(data.team.sum_array(importance @ (targets - mean).square()).mean())
