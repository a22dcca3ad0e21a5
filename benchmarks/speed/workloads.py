"""The four kinds of work. Each matrix ends in a column of ones, so both sides put the same ridge on the intercept."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.fashion import resnet_features
from benchmarks.paper.problems import build
from examples.adult import load_adult

CROSSES = (("education", "occupation"), ("marital-status", "workclass"), ("race", "relationship"))


@dataclass(frozen=True)
class Workload:
    features: Any
    labels: np.ndarray
    groups: np.ndarray
    ridges: tuple[float, float] = (1e-4, 1e-6)

    @property
    def loss(self) -> str:
        return "logistic" if self.labels.max() == 1 else "cross_entropy"


def narrow_table() -> Workload:
    adult = load_adult()
    return Workload(adult.features, adult.labels, np.unique(adult.sex_by_label(), return_inverse=True)[1])


def wide_table() -> Workload:
    narrow, categories = narrow_table(), load_adult().categories
    crossed = [categories[first] + "|" + categories[second] for first, second in CROSSES]
    one_hot = [column[:, None] == np.unique(column) for column in crossed]
    return Workload(np.column_stack([*one_hot, narrow.features]), narrow.labels, narrow.groups)


def sparse_text() -> Workload:
    losses = build("news-20", 1e4).losses
    return Workload(losses.features, losses.labels, losses.members.argmax(1))


def image_features() -> Workload:
    """The groups are the classes. These rows are far longer than the others', so the ridges are larger."""
    features, labels = (np.asarray(part) for part in resnet_features())
    return Workload(np.column_stack([features, np.ones(len(labels), np.float32)]), labels, labels, (1e-2, 1e-4))


WORKLOADS = {
    "narrow table": narrow_table,
    "wide table": wide_table,
    "sparse text": sparse_text,
    "ResNet features": image_features,
}
