"""The forms of `folds=`, and the splits that a splitter or index pairs give."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from types import SimpleNamespace
from typing import Any

import numpy as np

from torch_ct.rows.data import HeadData
from torch_ct.rows.tables import as_array

DEFAULT_FOLDS = 5


@dataclass(frozen=True)
class ScoredFrom:
    """The default folds, of each rank's examples from the `first` on. The earlier ones are never held out."""

    first: int


def parse_folds(folds: Any) -> Any:
    """A count, a splitter, or an id for each row or example. Index pairs become a splitter."""
    folds = list(folds) if isinstance(folds, Iterator) else DEFAULT_FOLDS if folds is None else folds
    if isinstance(folds, Integral) and folds < 2:
        raise ValueError(f"folds must be at least 2; got {folds!r}")
    if isinstance(folds, Integral | ScoredFrom) or is_splitter(folds):
        return folds
    if isinstance(folds, str | Mapping) or not hasattr(folds, "__len__") or isinstance(folds, type):
        raise TypeError(
            f"folds must be a count, or an id for each row, a splitter or (train, test) pairs; got {folds!r}"
        )
    sequences = list | tuple | np.ndarray
    first = folds[0] if isinstance(folds, sequences) and len(folds) else None
    are_pairs = isinstance(first, sequences) and len(first) == 2 and np.ndim(first[0]) == 1
    return SimpleNamespace(split=lambda *_: folds) if are_pairs else folds


def is_splitter(folds: Any) -> bool:
    return not isinstance(folds, str | type) and not hasattr(folds, "shape") and hasattr(folds, "split")


def split(data: HeadData, splitter: Any) -> np.ndarray:
    """Rows x splits x 2: whether each split trains on each of this rank's rows, and whether it tests it."""
    examples, count = data.features.examples()
    groups, targets = np.zeros((2, count), dtype=np.int64)
    groups[examples[data.members.rows]] = data.members.codes
    targets[examples] = groups[examples] if data.targets.codes is None else data.targets.codes
    in_order = np.array_equal(examples, np.arange(count))
    features = data.features.matrix if in_order else np.zeros((count, 1))
    if in_order and data.features.schema.columns is not None:
        features = data.given["features"]  # a splitter may read a frame's index or columns
    try:
        pairs = list(splitter.split(features, targets))
    except (TypeError, ValueError):  # a splitter that has no use for groups warns if it gets them
        try:
            pairs = list(splitter.split(features, targets, groups))
        except ValueError as error:
            error.add_note("A splitter in folds= gets the fit's groups. To split by other ids, pass folds=ids.")
            raise
    marks = np.zeros((count, len(pairs), 2), dtype=bool)
    for k, pair in enumerate(pairs):
        try:
            train, test = (as_array(rows, "folds") if len(rows) else np.zeros(0, int) for rows in pair)
            marks[train, k, 0] = marks[test, k, 1] = True
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(f"split {k} of folds must be (train, test) positions of {count} rows: {error}") from None
        if (both := np.flatnonzero(marks[:, k].all(1))).size:
            raise ValueError(f"split {k} of folds both trains on row {both[0]} and tests it")
    return marks[examples]
