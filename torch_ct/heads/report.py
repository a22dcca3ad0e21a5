"""What `fit_head` says about each group."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch

from torch_ct.bounds.certificate import Certificate
from torch_ct.heads.data import HeadData
from torch_ct.problem.warn import warn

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
    if not certificate.certified or len(data.names) < 2:
        return
    weights, losses = (np.array(list(table.values())) for table in (certificate.weights, certificate.losses))
    tiny = (data.sizes <= max(_TINY_ROWS, _TINY_SHARE * data.sizes.sum())) & (weights > 1e-3 * weights.max())
    constant = _constant_loss(data, weights) if weights[tiny].sum() > 0.5 else None
    if constant is not None and weights @ losses > 0.9 * constant:
        names = [name for name, is_tiny in zip(data.names, tiny, strict=True) if is_tiny]
        warn(
            f"the tiny groups {names[:20]} hold most of the weight, and a constant predictor is about optimal for "
            "them. The fit is certified, but probably not useful: merge them, lower their losses with negative "
            "offsets, or pass uncertainty=CVaR(alpha)."
        )


def _constant_loss(data: HeadData, weights: np.ndarray) -> float | None:
    """The weighted loss of the best constant predictor, if the loss can tell it."""
    head = data.losses
    importance, targets = head.coefficients.cpu() * torch.from_numpy(weights[head.table.groups]), head.targets.cpu()
    if targets.is_floating_point():
        mean, square = importance @ targets, importance @ targets.square()
    else:
        mean = square = torch.bincount(targets, importance, head.outputs)
    return head.loss.best_constant(data.ranks.sum_array(mean), data.ranks.sum_array(square))
