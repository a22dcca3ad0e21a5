"""A limit on a rate, and whether some rates keep it."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from torch_ct.problem.objective import plain
from torch_ct.problem.rates import RATES, Definition, check_confidence

_ROUNDING = 1e-9  # of a rate, which must not make a limit that is met exactly look missed


@dataclass(frozen=True)
class Limit:
    """A limit on a rate of the groups, for `limits=` and `report.check`. Give one bound or several, from 0 to 1.

    Args:
        rate: "accuracy" or, for two classes, "selection_rate", "recall", "false_positive_rate", "precision",
            "false_negative_rate" or "negative_predictive_value".
        gap: The most by which the highest group's rate may exceed the lowest group's.
        ratio: The least that the lowest group's rate may be, as a share of the highest. 0.8 is the four-fifths rule.
        at_least: The least rate of each group.
        at_most: The highest rate of each group.
        groups: A list of the groups that the limit is about. The default is all.
        confidence: In a fit, tighten the limit by its sampling error, so that it holds on new rows about this often.
        positive: The label that counts as positive, or selected. The default is the second class, `fit.classes[1]`.
            Labels are sorted, so of "approved" and "denied" that is "denied".

    Examples:
        >>> import torch_ct
        >>> torch_ct.Limit("recall", gap=0.03)
        Limit('recall', gap=0.03)
        >>> torch_ct.Limit("precision", at_least=0.9, groups="north")
        Limit('precision', at_least=0.9, groups=('north',))
        >>> torch_ct.Limit("selection_rate", ratio=0.8, positive="approved")
        Limit('selection_rate', ratio=0.8, positive='approved')
    """

    rate: str
    _: KW_ONLY
    gap: float | None = None
    ratio: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    groups: Iterable[Hashable] | None = None
    confidence: float | None = None
    positive: Hashable = None

    def __post_init__(self) -> None:
        if not isinstance(self.rate, str) or self.rate not in RATES:
            raise ValueError(f"a Limit's rate must be one of {', '.join(map(repr, RATES))}; got {self.rate!r}")
        for name, bound in self.bounds().items():
            object.__setattr__(self, name, _share(bound, f"{name} of the limit on {self.rate}"))
        if not self.bounds():
            raise ValueError(f"the limit on {self.rate} needs gap=, ratio=, at_least= or at_most=")
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise ValueError(f"{self} cannot be met, since at_least is above at_most")
        if self.confidence is not None:
            check_confidence(self.confidence)
        object.__setattr__(self, "positive", plain(self.positive))
        if self.groups is not None:
            groups = self.groups.tolist() if hasattr(self.groups, "tolist") else self.groups
            several = isinstance(groups, Iterable) and not isinstance(groups, str | bytes)
            object.__setattr__(self, "groups", tuple(groups) if several else (groups,))
            if not self.groups:
                raise ValueError(f"groups of the limit on {self.rate} is empty. Leave it out to limit every group.")

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if name != "rate" and value is not None)
        return f"Limit({self.rate!r}, {', '.join(given)})"

    def positions(self, names: Sequence[Hashable], two_classes: bool) -> np.ndarray:
        """The places among `names` of the groups that it is about. A limit that does not fit the data is refused."""
        if self.rate != "accuracy" and not two_classes:
            raise ValueError(f"{self} needs targets of two classes, since {self.rate} is about the positive one")
        groups = names if self.groups is None else self.groups
        if unknown := [group for group in groups if group not in names]:
            if self.groups not in names:
                raise ValueError(f"{self} names {unknown[0]!r}, which is not among the groups {list(names)[:20]}")
            groups = [tuple(groups)]  # one combination of attributes, given without a list around it
        places = np.unique([names.index(group) for group in groups])
        if len(places) < 2 and (self.gap is not None or self.ratio is not None):
            raise ValueError(f"{self} compares groups, but has only the group {names[places[0]]!r}")
        return places

    def definition(self, classes: Sequence[Hashable] | None) -> Definition:
        """Which rows its rate counts, if these are the labels of the two classes."""
        swaps = self.positive is not None and self.rate != "accuracy" and is_first(self.positive, classes)
        return RATES[self.rate].swapped() if swaps else RATES[self.rate]

    def verdict(self, low: np.ndarray, high: np.ndarray) -> str:
        """What follows if each of its groups has a rate from `low` to `high`."""
        others = ~np.eye(len(low), dtype=bool)
        highest_other = np.broadcast_to(high, others.shape).max(1, where=others, initial=0)
        if self._allows(low, highest_other) and self._contains(low, high):
            return "met"
        return "undecided" if self._allows(high.min(), low.max()) and self._contains(high, low) else "missed"

    def _allows(self, lower: np.ndarray, higher: np.ndarray) -> bool:
        """Whether two groups with these rates are near enough."""
        near = self.gap is None or np.all(higher - lower <= self.gap + _ROUNDING)
        return bool(near and (self.ratio is None or np.all(lower >= self.ratio * higher - _ROUNDING)))

    def _contains(self, low: np.ndarray, high: np.ndarray) -> bool:
        above = self.at_least is None or low.min() >= self.at_least - _ROUNDING
        return bool(above and (self.at_most is None or high.max() <= self.at_most + _ROUNDING))

    def bounds(self) -> dict[str, float]:
        """Those that were given, by name."""
        bounds = {"gap": self.gap, "ratio": self.ratio, "at_least": self.at_least, "at_most": self.at_most}
        return {name: bound for name, bound in bounds.items() if bound is not None}


def parse_limits(limits: Any) -> list[Limit]:
    """From one `Limit` or several."""
    listed = list(limits) if isinstance(limits, Iterable) else [limits]
    if not all(isinstance(limit, Limit) for limit in listed):
        raise TypeError(f"limits must be a list of torch_ct.Limit, as in [Limit('recall', gap=0.03)]; got {limits!r}")
    return listed


def is_first(positive: Any, classes: Sequence[Hashable] | None) -> bool:
    """Whether this label is the first of two classes. One that is neither is refused."""
    if classes is None:
        raise ValueError(f"positive={positive!r} needs two known classes. A report of an earlier release has none.")
    if positive not in classes:
        raise ValueError(f"positive={positive!r} is not one of the classes {list(classes)}")
    return bool(positive == classes[0])


def shared_positive(limits: Iterable[Limit]) -> Any:
    """The positive label, if all the limits that count a class name the same one. Otherwise None."""
    labels = [limit.positive for limit in limits if limit.rate != "accuracy"]
    return labels[0] if labels and all(label == labels[0] for label in labels) else None


def _share(value: Any, name: str) -> float:
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, such as 0.8 for 80%; got {value!r}")
    return float(value)
