"""The rates of a classifier, and the counts from which they and their intervals are worked out."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv, chdtrc, ndtri, stdtrit

CONFIDENCE = 0.95  # of a fit's report
_DIGITS = 12  # of a rate, so that 85 rows of 100 are not just under 0.85
_BEYOND_CHANCE = 0.05  # sets whose rates differ more than this share of random sets' do are taken to be real
_LEAST_FREEDOM = 4  # of sets that may be random, so that a fluke between two folds costs no more than among five


class Definition(NamedTuple):
    """What a rate counts.

    A rate is the share of some rows among others. Each side marks its rows in a table of label x prediction.
    """

    numerator: np.ndarray
    denominator: np.ndarray

    def swapped(self) -> "Definition":
        """The same rate, with the other class as the positive one."""
        return Definition(self.numerator[::-1, ::-1], self.denominator[::-1, ::-1])


_TN, _FP, _FN, _TP = np.eye(4).reshape(4, 2, 2)
RATES = {
    "accuracy": Definition(_TN + _TP, _TN + _FP + _FN + _TP),
    "selection_rate": Definition(_FP + _TP, _TN + _FP + _FN + _TP),
    "recall": Definition(_TP, _FN + _TP),
    "false_positive_rate": Definition(_FP, _TN + _FP),
    "precision": Definition(_TP, _FP + _TP),
    "false_negative_rate": Definition(_FN, _FN + _TP),
    "negative_predictive_value": Definition(_TN, _TN + _FN),
}
# Each rate of one class is a rate of the other, or one less that rate.
_FROM_OTHER_CLASS = {
    "accuracy": ("accuracy", False),
    "selection_rate": ("selection_rate", True),
    "recall": ("false_positive_rate", True),
    "false_positive_rate": ("recall", True),
    "precision": ("negative_predictive_value", False),
    "false_negative_rate": ("false_positive_rate", False),
    "negative_predictive_value": ("precision", False),
}


@dataclass(frozen=True)
class Rate:
    """A rate of one group, such as its recall, with its uncertainty.

    Attributes:
        value: The share that was measured. None if there is no row to count.
        interval: The low and the high end of its confidence interval; (0, 1) if there is no row.
        count: The number of independent rows that would tell `value` as precisely.
    """

    value: float | None
    interval: tuple[float, float]
    count: float

    def complement(self) -> "Rate":
        """The share of the same rows that this rate leaves out."""
        low, high = self.interval
        return Rate(None if self.value is None else round(1 - self.value, _DIGITS), (1 - high, 1 - low), self.count)


Rates = dict[str, Rate]


def for_other_class(rates: Rates) -> Rates:
    """The rates with the other class as the positive one, as far as they follow from these."""
    found = {}
    for name, (source, is_complement) in _FROM_OTHER_CLASS.items():
        if source in rates:
            found[name] = rates[source].complement() if is_complement else rates[source]
    return found


def count_outcomes(
    groups: np.ndarray, right: np.ndarray, wrong: np.ndarray, classes: Any, count: int, units: np.ndarray | None
) -> np.ndarray:
    """`count` groups x 5 x 4: each table of label x prediction, then the products of its cells, summed over the units.

    The arrays give each row's group, the weights of its labels that are predicted rightly and wrongly, and its class of
    two, if it has one. Rows with one entry in `units` are one observation. Counts that split no unit add up.
    """
    labels = 1 if classes is None else classes

    def tables(owners: np.ndarray, length: int, power: int = 1) -> np.ndarray:
        places = 4 * owners.astype(np.int64)
        sums = (np.bincount(places + c, a**power, 4 * length) for c, a in [(3 * labels, right), (1 + labels, wrong)])
        return np.add(*sums, dtype=float).reshape(length, 4)

    if units is None and not (right * wrong).any():  # each unit is in one cell, which saves a sort
        products = tables(groups, count, power=2)[:, None] * np.eye(4)
    else:
        units = np.arange(len(groups)) if units is None else units.astype(np.int64)
        parts, part_of_row = np.unique(units * count + groups, return_inverse=True)
        own, owners = tables(part_of_row, len(parts)).T, parts % count
        products = np.array([[np.bincount(owners, first * second, count) for first in own] for second in own]).T
    return np.concatenate([tables(groups, count)[:, None], products], axis=1)


def estimate(
    counts: np.ndarray,
    two_classes: bool,
    confidence: float = CONFIDENCE,
    by_set: np.ndarray | None = None,
    sets_are_real: bool = True,
) -> list[Rates]:
    """Each group's rates. The intervals of one rate hold for all groups at once.

    A unit of `counts` is taken to be all right or all wrong. `by_set` counts the same rows in larger units, such as
    patients, whose rows are as alike as they are seen to be. Unless `sets_are_real`, chance must not explain that.
    """
    found: list[Rates] = [{} for _ in counts]
    for name in RATES if two_classes else ["accuracy"]:
        values, sizes, _ = _moments(counts, RATES[name])
        if by_set is not None:
            _, sets, variances = _moments(by_set, RATES[name])
            sizes = _allow_for_sets(values, sizes, sets, variances, tail_chance(confidence, sizes), sets_are_real)
        ends = np.column_stack(clopper_pearson(values * sizes, sizes, confidence, simultaneous=True))
        for rates, value, (low, high), size in zip(found, values.tolist(), ends.tolist(), sizes.tolist(), strict=True):
            rates[name] = Rate(value if size else None, (low, high), size)
    return found


def _moments(counts: np.ndarray, rate: Definition) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's rate, its number of units as if they were equally large (Kish), and the variance that they show."""
    numerator, denominator = rate.numerator.ravel(), rate.denominator.ravel()
    tables, products = counts[:, 0], counts[:, 1:]
    totals = tables @ denominator
    values = _ratio(tables @ numerator, totals)
    residuals = numerator - values[:, None] * denominator
    variances = _ratio(np.einsum("gi,gij,gj->g", residuals, products, residuals).clip(0), totals**2)
    return values.round(_DIGITS), _ratio(totals**2, products @ denominator @ denominator), variances


def _allow_for_sets(
    values: np.ndarray, rows: np.ndarray, sets: np.ndarray, variances: np.ndarray, tail: float, real: bool
) -> np.ndarray:
    """The independent rows that vary as much as these sets, and fewer if few sets tell that (Korn and Graubard)."""
    freedom = np.maximum(sets - 1, 0)
    alike = _ratio(values * (1 - values) * freedom, variances * sets)
    student = stdtrit(np.maximum(freedom, 1 if real else _LEAST_FREEDOM), tail)
    differ = chdtrc(np.maximum(freedom, 1), freedom * _ratio(rows, alike)) < _BEYOND_CHANCE
    return np.where(real | differ, np.clip(alike * (ndtri(tail) / student) ** 2, sets, rows), rows)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, np.zeros(len(above)), where=below > 0)


def check_confidence(confidence: object) -> None:
    if not isinstance(confidence, Real) or not 0 < float(confidence) < 1:
        raise ValueError(f"confidence must be a number between 0 and 1, such as 0.95; got {confidence!r}")


def tail_chance(confidence: float, totals: ArrayLike) -> float:
    """The chance of a miss at each end, if the groups that have rows share it equally (Bonferroni)."""
    return (1 - confidence) / 2 / max(int(np.count_nonzero(totals)), 1)


def clopper_pearson(
    correct: ArrayLike, total: ArrayLike, confidence: float = 0.95, *, simultaneous: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The low and high ends of the exact binomial interval of each group, from `correct` out of `total` rows.

    The counts may be fractions. A group with no rows gets (0, 1). With `simultaneous`, all the intervals hold at once,
    even if the groups overlap.
    """
    check_confidence(confidence)
    rows = np.asarray(total, dtype=np.float64)
    right = np.clip(np.asarray(correct, dtype=np.float64), 0, rows)  # a sum of fractions may round past its total
    wrong = rows - right
    tail = tail_chance(confidence, rows if simultaneous else 1)
    low = np.where(right > 0, betaincinv(right, wrong + 1, tail), 0.0)
    high = np.where(wrong > 0, 1 - betaincinv(wrong, right + 1, tail), 1.0)
    return low, high
