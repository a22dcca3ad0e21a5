"""The problems, all on real data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer

import torch_ct
from benchmarks.acs import load_acs
from benchmarks.newsgroups import load_posts
from examples.adult import load_adult
from examples.fashion import load_fashion


@dataclass(frozen=True)
class Workload:
    """The arguments of `fit_head`. Labels are 0 and 1, and groups count from 0."""

    X: Any
    y: np.ndarray
    groups: np.ndarray
    loss: str
    weight_decay: float = 1e-4
    l1: float = 0.0
    quantile: float | None = None
    tol: float = 1e-6

    def fit(self) -> torch_ct.HeadFit:
        options = {"l1": self.l1, "quantile": self.quantile, "tol": self.tol}
        return torch_ct.fit_head(self.X, self.y, self.groups, self.loss, self.weight_decay, **options)

    def sample(self, rows: int) -> "Workload":
        """The same random rows at every call."""
        kept = np.random.default_rng(0).permutation(len(self.y))[:rows]
        return replace(
            self, X=self.X[kept], y=self.y[kept], groups=np.unique(self.groups[kept], return_inverse=True)[1]
        )

    @property
    def bias_decay(self) -> float:
        return self.weight_decay or 1e-8


_acs, _adult = cache(load_acs), cache(load_adult)


def adult_income(rows: int, loss: str, **options: Any) -> Workload:
    adult = _adult()
    return Workload(
        sparse.csr_array(adult.features[:, :-1]), adult.labels, adult.sex_by_race(), loss, **options
    ).sample(rows)


def adult_age(rows: int, loss: str, **options: Any) -> Workload:
    """From the five other numeric columns, which are dense."""
    adult = _adult()
    return Workload(adult.features[:, 1:6], adult.features[:, 0], adult.sex_by_race(), loss, **options).sample(rows)


def acs_income(rows: int, loss: str, **options: Any) -> Workload:
    """Age and hours are in their own units."""
    acs = _acs()
    return Workload(acs.features, acs.labels, acs.race, loss, **options).sample(rows)


def acs_hours(rows: int, loss: str, **options: Any) -> Workload:
    """In tens of hours. Half of the targets are tied at 40 hours."""
    acs = _acs()
    X = acs.features[:, np.arange(acs.features.shape[1]) != 1]
    return Workload(X, acs.features[:, [1]].toarray()[:, 0] / 10, acs.race, loss, **options).sample(rows)


def fashion(rows: int, loss: str, **options: Any) -> Workload:
    """Even against odd classes, from the means of 2 x 2 pixels. The groups are pairs of classes."""
    images, labels, _ = zip(*(row for part in load_fashion() for row in part), strict=True)
    X, classes = np.array(images, dtype=float).reshape(-1, 14, 2, 14, 2).mean((2, 4)), np.array(labels)
    return Workload(X.reshape(len(X), -1), classes % 2, classes // 2, loss, **options).sample(rows)


@cache
def _posts() -> tuple[Any, np.ndarray]:
    texts, groups, _ = load_posts()
    kept = np.char.startswith(groups, "sci") | np.char.startswith(groups, "talk")
    vectors = TfidfVectorizer(max_features=20_000).fit_transform(texts[i] for i in np.flatnonzero(kept))
    return sparse.csr_array(vectors), groups[kept]


def text(rows: int, loss: str, **options: Any) -> Workload:
    """Science against talk, with a group for each of their eight newsgroups."""
    X, groups = _posts()
    return Workload(X, np.char.startswith(groups, "sci").astype(int), groups, loss, tol=1e-4, **options).sample(rows)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "Adult, hinge": lambda: adult_income(10_000, "hinge"),
    "ACS, hinge": lambda: acs_income(10_000, "hinge"),
    "Fashion, hinge": lambda: fashion(2_000, "hinge"),
    "text, hinge": lambda: text(1_000, "hinge"),
    "Adult, median": lambda: adult_age(10_000, "quantile", quantile=0.5, weight_decay=0, l1=1e-3),
    "ACS, 90% quantile": lambda: acs_hours(5_000, "quantile", quantile=0.9, weight_decay=0, l1=1e-3),
    "Adult, logistic, l1": lambda: adult_income(10_000, "logistic", weight_decay=0, l1=1e-3),
    "text, logistic, l1": lambda: text(1_000, "logistic", weight_decay=0, l1=1e-3),
    "ACS, lasso": lambda: acs_hours(10_000, "mse", weight_decay=0, l1=1e-2),
    "Fashion, lasso": lambda: fashion(2_000, "mse", weight_decay=0, l1=1e-3),
}
