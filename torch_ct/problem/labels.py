"""Group and class labels, as users bring them, turned into names and codes that all ranks agree on."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse

MAX_GROUPS = 10_000


def as_array(values: Any, name: str) -> np.ndarray:
    """A tensor, array, pandas object or list as an array, without turning mixed labels into strings."""
    if isinstance(values, torch.Tensor):
        values = values.detach().to_dense().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if isinstance(values, np.ma.MaskedArray) and values.mask.any():
        raise ValueError(f"{name} is missing in row {int(np.argwhere(values.mask)[0, 0])}")
    if isinstance(values, list | tuple):
        values = [item.tolist() if isinstance(item, torch.Tensor) else item for item in values]
        kinds = set(map(type, values))
        if not (all(issubclass(kind, int | float | list | np.number | np.bool_ | np.ndarray) for kind in kinds)):
            return np.fromiter(values, dtype=object, count=len(values))
    array = np.asarray(values)
    if not array.ndim:
        raise TypeError(f"{name} must have one entry per row; got {type(values).__name__}")
    return array


def encode(values: np.ndarray, name: str) -> tuple[list[Hashable], np.ndarray]:
    """The distinct labels of a vector or a single column, and each row's position among them."""
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(f"{name} must hold one label per row, but has shape {values.shape}")
    if values.dtype.kind in "biu" and len(values) and values.min() >= 0 and values.max() < MAX_GROUPS:
        small = values.astype(np.int64, copy=False)
        present = np.bincount(small) > 0
        return np.flatnonzero(present).astype(values.dtype).tolist(), (np.cumsum(present) - 1)[small]
    if values.dtype.kind in "biuf":
        distinct, codes = np.unique(values, return_inverse=True)
        labels = distinct.tolist()
    else:
        items = values.tolist()
        positions = {label: position for position, label in enumerate(dict.fromkeys(items))}
        labels = [plain(label) for label in positions]
        codes = np.fromiter(map(positions.__getitem__, items), dtype=np.int64, count=len(items))
    for position, label in enumerate(labels):
        if _is_missing(label):
            raise ValueError(f"{name} is missing or not finite in row {int(np.argmax(codes == position))}: {label!r}")
    return labels, codes


def plain(label: Any) -> Any:
    """A NumPy or torch scalar as the Python value that it stands for."""
    if isinstance(label, tuple):
        return tuple(map(plain, label))
    return label.item() if isinstance(label, np.generic | torch.Tensor) else label


def in_order(labels: Iterable[Any]) -> list[Hashable]:
    distinct = list(dict.fromkeys(labels))
    try:
        return sorted(distinct)
    except TypeError:
        return sorted(distinct, key=lambda label: (type(label).__name__, str(label)))


def positions_in(labels: list[Hashable], names: list[Hashable]) -> np.ndarray:
    index = {name: position for position, name in enumerate(names)}
    return np.array([index[label] for label in labels], dtype=np.int64)


def check_group_count(count: int) -> None:
    if count > MAX_GROUPS:
        raise ValueError(
            f"there are {count:,} groups, and the limit is {MAX_GROUPS:,}, since the solver may need a G x G matrix. "
            "If `groups` is a column of ids or measurements, bin it into a few groups."
        )
    if not count:
        raise ValueError("there are no groups: the data has no rows, or there are no closures")


@dataclass(frozen=True)
class Membership:
    """Row `rows[i]` of `length` rows is in the group `labels[codes[i]]`."""

    labels: list[Hashable]
    rows: np.ndarray
    codes: np.ndarray
    length: int

    @classmethod
    def parse(cls, groups: Any) -> "Membership":
        """From a label per row, or a boolean rows x groups matrix."""
        array = groups if sparse.issparse(groups) else as_array(groups, "groups")
        if array.ndim == 2 and array.dtype == bool:
            rows, codes = array.nonzero()
            return cls(list(range(array.shape[1])), rows.astype(np.int64), codes.astype(np.int64), array.shape[0])
        if array.ndim != 1 and array.shape[1:] != (1,):
            raise ValueError(
                f"groups must be a label per row or a boolean rows x groups matrix, but has shape {array.shape} and "
                f"dtype {array.dtype}. Cast a membership matrix to bool, or combine the columns into one label."
            )
        labels, codes = encode(array, "groups")
        return cls(labels, np.arange(len(codes)), codes, len(codes))


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label) or label in (np.inf, -np.inf)
    except TypeError:  # pandas' NA has no truth value
        return True
