"""What `evaluate` says about each group, and the sums over the rows from which it is worked out."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from torch_ct.problem.group_table import GroupTable
from torch_ct.problem.rates import Rate, Rates, count_outcomes, estimate
from torch_ct.rows.labels import Membership, check_group_count, in_order, warn_of_groups
from torch_ct.rows.reading import Labels
from torch_ct.rows.targets import Targets


@dataclass(frozen=True)
class EvaluationRow:
    """One group's figures in an `Evaluation`.

    Attributes:
        size: The number of rows, or of labelled tokens or pixels.
        loss: Their mean loss; NaN if there are none.
        accuracy: The share of their labels that the model gets right. None for regression, soft labels and empty
            groups.
        interval: The low and the high end of the confidence interval of the group's true accuracy, or None.
        worst: Whether no group has a lower accuracy or, without accuracies, a higher loss.
        rates: The accuracy and, for two classes, the other rates of `Limit` by name, each as a `Rate`.
        coverage: With `loss="quantile"`, the share of the targets that are at most the model's output.

    Examples:
        >>> import torch, torch_ct
        >>> batch = torch.tensor([2.0, -1.0, 3.0, 1.0]), torch.tensor([1, 0, 1, 0]), ["north"] * 4
        >>> row = torch_ct.evaluate(torch.nn.Identity(), [batch])["north"]
        >>> row.size, row.accuracy
        (4, 0.75)
    """

    size: int
    loss: float
    accuracy: float | None
    interval: tuple[float, float] | None
    worst: bool
    rates: Rates = field(default_factory=dict, repr=False, hash=False)
    coverage: float | None = None


class Evaluation(GroupTable[EvaluationRow]):
    """What `evaluate` returns: a mapping from each group to its `EvaluationRow`. It prints as a table.

    Attributes:
        accuracy: The accuracy over all rows that are in a group, each counted once; None if they have none.
        confidence: The least chance that the intervals of one rate hold for all groups at once.
        classes: The labels, if there are two classes. Otherwise None.
        positive: The one of them that the rates count.

    Examples:
        >>> import torch, torch_ct
        >>> batch = torch.tensor([2.0, -1.0, 3.0, 1.0]), torch.tensor([1, 0, 1, 0]), ["a", "a", "b", "b"]
        >>> report = torch_ct.evaluate(torch.nn.Identity(), [batch])
        >>> report.accuracy, min(row.accuracy for row in report.values())
        (0.75, 0.5)
    """

    columns: ClassVar = {"size": "d", "loss": ".5g", "accuracy": ".3f", "coverage": ".3f", "interval": ".3f"}
    scored_on = "the evaluated rows"

    def __init__(
        self,
        rows: Mapping[Hashable, EvaluationRow],
        accuracy: float | None,
        confidence: float,
        classes: Sequence[Hashable] | None = None,
    ) -> None:
        super().__init__(rows, classes)
        self.accuracy, self.confidence = accuracy, confidence


class Tally:
    """Sums for each group and overall, over any part of the data that splits no example.

    A group's sums are of its rows, their losses, their weights in the mean loss and their hits. The counts of its
    rates follow.
    """

    def __init__(self) -> None:
        self.sums: dict[Hashable, np.ndarray] = {}
        self.overall: Counter[str] = Counter()
        self.classes: list[Hashable] | None = None

    def add(self, labels: Labels, logits: Tensor, examples: np.ndarray) -> None:
        """`logits` are rows x outputs, in float64. Rows with one entry in `examples` count as one observation."""
        members, targets, ones = labels.members, labels.targets, np.ones(len(logits))
        groups, losses = len(members.labels), targets.loss.evaluate(logits.T, targets.values)[0].numpy()
        hits = targets.hits(logits)
        columns = ones, losses, ones if targets.known is None else targets.known, hits
        sums = [np.bincount(members.codes, column[members.rows], groups) for column in columns]
        sums.append(count_hits(targets, members, hits, ones, examples[members.rows]).reshape(groups, -1))
        overall = Counter(right=hits[labels.rows].sum(), labels=targets.label_counts()[labels.rows].sum())
        overall.update(no_accuracy=not targets.have_accuracy, not_two=not targets.two_classes)
        overall.update(ungrouped=labels.ungrouped, covers=targets.have_coverage)
        self.join(dict(zip(members.labels, np.column_stack(sums), strict=True)), overall, targets.pair)

    def join(self, sums: Mapping[Hashable, np.ndarray], overall: Counter[str], classes: list[Hashable] | None) -> None:
        self.classes = self.classes or classes
        self.overall.update(overall)
        for name, values in sums.items():
            self.sums[name] = self.sums.get(name, 0) + values
        if self.sums:
            check_group_count(len(self.sums))

    def report(self, confidence: float) -> Evaluation:
        names, overall, has_accuracy = in_order(self.sums), self.overall, not self.overall["no_accuracy"]
        warn_of_groups(names, overall["ungrouped"])
        sums = np.array([self.sums[name] for name in names])
        with np.errstate(invalid="ignore"):  # a column of a membership matrix may have no rows
            losses, coverages = sums[:, 1] / sums[:, 2], sums[:, 3] / sums[:, 0]
        rates: list[Rates] = [{} for _ in names]
        if has_accuracy:
            rates = estimate(sums[:, 4:].reshape(len(names), -1, 4), not overall["not_two"], confidence)
        accuracies, intervals = accuracies_in(rates)
        badness = -accuracies if has_accuracy else losses
        worst = badness == np.fmax.reduce(badness)
        rows = {}
        for i, name in enumerate(names):
            accuracy, interval = (None, None) if np.isnan(accuracies[i]) else (float(accuracies[i]), intervals[i])
            size, coverage = int(sums[i, 0]), float(coverages[i]) if overall["covers"] else None
            rows[name] = EvaluationRow(size, float(losses[i]), accuracy, interval, bool(worst[i]), rates[i], coverage)
        overall_accuracy = float(overall["right"] / overall["labels"]) if has_accuracy else None
        return Evaluation(rows, overall_accuracy, confidence, None if overall["not_two"] else self.classes)


def count_hits(targets: Targets, members: Membership, hits: np.ndarray, weights: np.ndarray, units: Any) -> np.ndarray:
    """`count_outcomes`, from each row's weight and the number of its labels that are predicted rightly."""
    rows, codes = members.rows, targets.codes
    right, wrong = (weights * hits)[rows], (weights * (targets.label_counts() - hits))[rows]
    classes = codes[rows] if codes is not None and targets.two_classes else None
    return count_outcomes(members.codes, right, wrong, classes, len(members.labels), units)


def accuracies_in(rates: list[Rates]) -> tuple[np.ndarray, list[tuple[float, float]]]:
    """Each group's accuracy, NaN if it has none, and its interval."""
    found = [own.get("accuracy", Rate(None, (0.0, 1.0), 0.0)) for own in rates]
    return np.array([rate.value for rate in found], dtype=float), [rate.interval for rate in found]
