"""What `fit_head` says about each group."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import torch

from torch_ct.heads.evaluation import accuracies_in, count_hits
from torch_ct.problem.group_table import TRAINING_ROWS, GroupTable
from torch_ct.problem.layout import HeadLayout
from torch_ct.problem.rates import Rates, estimate
from torch_ct.problem.warn import warn
from torch_ct.proof.certificate import Certificate, Status
from torch_ct.rows.data import HeadData
from torch_ct.tuning.held_out import sample_weights

_TINY_ROWS = 30  # a group this small, or with at most the share below, can be all noise
_TINY_SHARE = 0.01
_IDLE_WEIGHT = 1e-3  # of the largest weight; a group with less is not to blame for the head
_NEAR_CONSTANT = 0.9  # of a constant predictor's loss; a head above it has learned next to nothing
_LARGE_MEAN = 0.1  # of the gap; a column whose mean rounds by more, in units of its spread, may be what holds it open
_FAR_FROM_ZERO = 30  # times its spread; subtracting a smaller mean from a column would save hardly a digit
_NEXT_TO_NONE = 0.03  # of some rows; a head that gets fewer right has given them up


@dataclass(frozen=True)
class GroupRow:
    """One group's line in a `GroupReport`.

    Attributes:
        size: The group's number of rows, or of labelled tokens. Rows of weight zero are in no figure.
        loss: Its mean training loss, without offsets or the ridge.
        accuracy: The share of its training labels that the head gets right. None for regression and soft targets.
        weight: Its weight in the certificate's lower bound. A group with weight 0 does not shape the head.
        worst: Whether no group has a lower `held_out` or, without that, a higher loss.
        held_out: Its accuracy on rows that the scoring heads were not fitted to. None without `tune=True`.
        interval: An interval `(low, high)` for `held_out`, at 95% for all groups at once. It is an estimate, and no
            part of the certificate.
        rates: The accuracy and, for two classes, the other rates of `Limit` by name, each as a `Rate`. They are on
            held-out rows with `tune=True`, and otherwise on the training rows.
        coverage: With `loss="quantile"`, the share of its training targets that are at most the head's output.
            Otherwise None.

    Examples:
        >>> import torch, torch_ct
        >>> X = torch.linspace(-1, 1, 40)[:, None]
        >>> row = torch_ct.fit_head(X, X[:, 0] > 0, ["a", "b"] * 20).report["a"]
        >>> row.size, row.accuracy, row.held_out
        (20, 1.0, None)
    """

    size: int
    loss: float
    accuracy: float | None
    weight: float
    worst: bool
    held_out: float | None = None
    interval: tuple[float, float] | None = None
    rates: Rates = field(default_factory=dict, repr=False, hash=False)
    coverage: float | None = None


class GroupReport(GroupTable[GroupRow]):
    """A mapping from each group to its `GroupRow`, which prints as a table. `fit_head` makes it.

    Attributes:
        scored_on: Names the rows on which the rates were measured.
        classes: The labels, if there are two classes. Otherwise None.
        positive: The one of them that the rates count: the one that the fit's limits name, or else the second.

    Examples:
        >>> import torch, torch_ct
        >>> X = torch.linspace(-1, 1, 40)[:, None]
        >>> report = torch_ct.fit_head(X, X[:, 0] > 0, ["a", "b"] * 20).report
        >>> {group: row.accuracy for group, row in report.items()}
        {'a': 1.0, 'b': 1.0}
    """

    columns: ClassVar = {
        "size": "d", "loss": ".5g", "accuracy": ".3f", "coverage": ".3f", "held_out": ".3f", "interval": ".3f",
        "weight": ".4f",
    }  # fmt: skip
    scored_on = TRAINING_ROWS

    def __init__(
        self,
        certificate: Certificate,
        sizes: np.ndarray,
        accuracies: np.ndarray | None,
        held_out: np.ndarray | None = None,
        intervals: np.ndarray | None = None,
        rates: Sequence[Rates] | None = None,
        coverages: np.ndarray | None = None,
        classes: Sequence[Hashable] | None = None,
    ) -> None:
        """Build the report of a fit.

        Args:
            certificate: Gives the groups' names, losses and weights.
            sizes: Each group's number of rows, in the certificate's order.
            accuracies: Each group's training accuracy, if there is one.
            held_out: Each group's held-out accuracy, if there is one. NaN marks a group that was not scored.
            intervals: Groups x 2, the ends of the intervals for `held_out`.
            rates: Each group's rates: on the held-out rows if there are any, and else on the training rows.
            coverages: Each group's coverage, for a quantile.
            classes: The labels, if there are two classes.
        """
        worst, rows = max(certificate.losses.values(), default=None), {}
        for i, (name, loss) in enumerate(certificate.losses.items()):
            accuracy = None if accuracies is None or np.isnan(accuracies[i]) else float(accuracies[i])
            row = GroupRow(int(sizes[i]), loss, accuracy, certificate.weights.get(name, 0.0), loss == worst)
            if coverages is not None:
                row = replace(row, coverage=float(coverages[i]))
            if held_out is not None and not np.isnan(held_out[i]):
                interval = None if intervals is None else (float(intervals[i][0]), float(intervals[i][1]))
                row = replace(row, held_out=float(held_out[i]), interval=interval)
            if held_out is not None:
                row = replace(row, worst=bool(held_out[i] == np.fmin.reduce(held_out)))
                self.scored_on = "held-out rows"
            rows[name] = row if rates is None else replace(row, rates=rates[i])
        super().__init__(rows, classes)


def report_on(
    data: HeadData, hits: np.ndarray, certificate: Certificate, held_out: list[Rates] | None, check_classes: bool
) -> GroupReport:
    """`hits` are each row's correct labels. `held_out` has the rates of a search, if there was one. A collective."""
    counted = data.row_weights > 0
    sizes = data.group_sums(counted)
    if not data.targets.have_accuracy:
        return GroupReport(
            certificate, sizes, None, coverages=accuracies_of(data, hits) if data.targets.have_coverage else None
        )
    accuracies, classes = accuracies_of(data, hits), data.targets.pair
    if check_classes and certificate.certified:
        _warn_of_one_class(data, hits, counted)
    if held_out is not None:
        rates = held_out[: len(data.names)]
        values, intervals = accuracies_in(rates)
        return GroupReport(certificate, sizes, accuracies, values, np.array(intervals), rates, classes=classes)
    counts = count_hits(data.targets, data.members, hits, sample_weights(data), None)
    rates = estimate(data.ranks.sum_array(counts), data.targets.two_classes)
    return GroupReport(certificate, sizes, accuracies, rates=rates, classes=classes)


def accuracies_of(data: HeadData, hits: np.ndarray) -> np.ndarray:
    """Each group's accuracy, or NaN if it is empty. A collective."""
    counted = data.row_weights > 0
    with np.errstate(invalid="ignore"):
        return data.group_sums(hits * counted) / data.group_sums(data.targets.label_counts() * counted)


def _warn_of_one_class(data: HeadData, hits: np.ndarray, counted: np.ndarray) -> None:
    codes, classes, rows = data.targets.codes, data.targets.classes, data.members.rows
    if codes is None or classes is None:
        return
    own = [np.bincount(codes[rows], values[rows], len(classes)) for values in (hits * counted, counted)]
    right, total = data.ranks.sum_array(np.array(own))
    top = right.argmax()
    others, others_right = total.sum() - total[top], right.sum() - right[top]
    if others_right < _NEXT_TO_NONE * others and total[top] - right[top] < _NEXT_TO_NONE * total[top]:
        warn(
            f"the head predicts one class, {classes[top]!r}, for all or nearly all rows: it gets {others_right:.0f} of "
            f"the other {others:.0f} training labels right. To protect each class, cross the groups with the label, "
            "as in groups=list(zip(groups, targets)). A weaker weight_decay or better features may help too."
        )


def warn_of_tiny_groups(data: HeadData, certificate: Certificate) -> None:
    """Warn when tiny groups hold most of the weight, and the head does no better on them than a constant would."""
    if not certificate.certified or len(data.names) < 2:
        return
    weights, losses = (np.array(list(table.values())) for table in (certificate.weights, certificate.losses))
    tiny = data.sizes <= max(_TINY_ROWS, _TINY_SHARE * data.sizes.sum())
    tiny &= weights > _IDLE_WEIGHT * weights.max()
    constant = _constant_loss(data, weights) if weights[tiny].sum() > 0.5 else None
    if constant is not None and weights @ losses > _NEAR_CONSTANT * constant:
        names = [name for name, is_tiny in zip(data.names, tiny, strict=True) if is_tiny]
        warn(
            f"the tiny groups {names[:20]} hold most of the weight, and a constant predictor is about optimal for "
            "them. The fit is certified, but probably not useful: merge them, lower their losses with negative "
            "offsets, or pass uncertainty=CVaR(alpha)."
        )


def warn_of_large_means(layout: HeadLayout, certificate: Certificate) -> None:
    """Name the columns that are likely to blame if a head on centred features has stopped short of its tolerance."""
    if certificate.status is not Status.PRECISION_LIMIT or layout.shift is None or layout.scale is None:
        return
    rounding = torch.finfo(layout.dtype).eps * layout.shift.abs() / layout.scale
    blamed = (rounding > _LARGE_MEAN * certificate.gap) & (layout.shift.abs() > _FAR_FROM_ZERO * layout.scale)
    if blamed.any():
        warn(
            f"the columns at positions {blamed.nonzero()[:20, 0].tolist()} vary so little beside their means that a "
            f"{layout.dtype} head loses digits on them, which is part of the gap. Subtract their means from the "
            "features first, or drop them if they are meant to be constant."
        )


def _constant_loss(data: HeadData, weights: np.ndarray) -> float | None:
    """The weighted loss of the best constant predictor, if the loss can tell it."""
    head = data.losses
    if callable(data.options.loss) or data.targets.known is not None:
        return None
    importance, targets = head.coefficients.cpu() * torch.from_numpy(weights[head.table.groups]), head.targets.cpu()
    if targets.is_floating_point():
        mean, square = importance @ targets, importance @ targets.square()
    else:
        mean = square = torch.bincount(targets, importance, head.outputs)
    return head.loss.best_constant(data.ranks.sum_array(mean), data.ranks.sum_array(square))
