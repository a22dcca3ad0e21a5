"""The arguments that say how targets are read and scored, `ignore_index` among them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from torch_ct.kernels.row_losses import Pinball, Quantile, RowLoss, SquaredError
from torch_ct.problem.tolerance import number
from torch_ct.rows.tables import as_array

YES_OR_NO_LOSSES = ("logistic", "hinge")  # each output answers a question of its own
KINKED_LOSSES = ("hinge", "mae", "quantile")
# Their targets are numbers, one for each output. So are those of "quantile", which needs its level.
REGRESSION_LOSSES: dict[str, RowLoss] = {"mse": SquaredError(), "mae": Pinball(1.0, 1.0)}


class _Usual(int):
    """The type of the default `ignore_index`.

    Unlike a -100 that is given on purpose, the default does not apply to measurements, which may have that value.
    """


USUAL_IGNORE_INDEX: int = _Usual(-100)


def checked_ignore_index(ignore_index: Any) -> Any:
    if ignore_index is not None and not isinstance(ignore_index, Integral):
        raise TypeError(f"ignore_index must be an integer or None; got {ignore_index!r}")
    return ignore_index


def is_explicit(ignore_index: int | None) -> bool:
    return ignore_index is not None and not isinstance(ignore_index, _Usual)


def is_ignored(targets: np.ndarray, *labels: int | None) -> np.ndarray:
    """A mask of the entries that hold one of these labels."""
    marked = np.zeros(targets.shape, dtype=bool)
    for label in set(labels) - {None}:
        with suppress(TypeError):  # pandas' NA has no truth value; it is reported as a missing label later
            marked |= targets == label
    return marked


def label_counts(targets: Any, ignore_index: int | None) -> np.ndarray:
    """How many of each example's labels are not ignored. Without an `ignore_index`, an example counts as one."""
    if ignore_index is None:
        return np.ones(len(targets), dtype=np.int64)
    counted = ~is_ignored(as_array(targets, "targets"), ignore_index)
    return counted.sum(tuple(range(1, counted.ndim)))


def is_regression(loss: Any) -> bool:
    return isinstance(loss, str) and loss in (*REGRESSION_LOSSES, "quantile")


@dataclass(frozen=True)
class LossOptions:
    """The options that say how targets are read and scored.

    Each field is the argument of `fit_head` with the same name.
    """

    loss: Any
    classes: Any
    bias: bool
    label_smoothing: float = 0.0
    sample_weight: Any = None
    class_weight: Any = None
    ignore_index: int | None = USUAL_IGNORE_INDEX
    num_outputs: int | None = None
    quantile: float | None = None

    def __post_init__(self) -> None:
        names = ["cross_entropy", *YES_OR_NO_LOSSES, *REGRESSION_LOSSES, "quantile"]
        if not callable(self.loss) and self.loss not in names:
            raise ValueError(f"loss must be one of {names} or a callable; got {self.loss!r}")
        if not 0 <= self.label_smoothing <= 1:
            raise ValueError(f"label_smoothing must be between 0 and 1, not {self.label_smoothing}")
        if self.label_smoothing and self.loss not in ("cross_entropy", "logistic"):
            raise ValueError("label_smoothing applies only to the cross_entropy and logistic losses")
        if self.loss != "quantile" and self.quantile is not None:
            raise ValueError("quantile= applies only with loss='quantile'")
        if self.loss == "quantile" and self.quantile is None:
            raise ValueError("loss='quantile' needs quantile=, such as 0.9, or 0.5 for the median")
        if self.quantile is not None and number(self.quantile, "quantile") >= 1:
            raise ValueError(f"quantile must be above 0 and below 1, not {self.quantile}")
        checked_ignore_index(self.ignore_index)
        if self.num_outputs is not None and not (isinstance(self.num_outputs, Integral) and self.num_outputs > 0):
            raise ValueError(f"num_outputs must be a positive integer or None; got {self.num_outputs!r}")

    def for_new_rows(self, classes: list[Any] | None, outputs: int) -> "LossOptions":
        """To score a head with these classes and outputs, without weights or smoothing."""
        as_they_are = callable(self.loss) and outputs == 1 and classes == [0, 1]  # such a loss gets plain numbers
        unweighted = LossOptions(self.loss, None, self.bias, ignore_index=self.ignore_index, quantile=self.quantile)
        return replace(unweighted, classes=None if as_they_are else classes, num_outputs=outputs)

    @property
    def regression_loss(self) -> RowLoss:
        return REGRESSION_LOSSES[self.loss] if self.quantile is None else Quantile(float(self.quantile))

    @property
    def own_ignore_index(self) -> int | None:
        """The label that the user's loss skips by itself, as `nn.CrossEntropyLoss(ignore_index=255)` does."""
        index = getattr(self.loss, "ignore_index", None)
        index = getattr(self.loss, "keywords", {}).get("ignore_index") if index is None else index
        return index if isinstance(index, int) else None
