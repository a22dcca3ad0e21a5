"""Read targets and groups together, since each can leave out rows of the other, and decide what the targets hold."""

import math
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from scipy import sparse

from torch_ct.driver.ranks import Ranks
from torch_ct.kernels.row_losses import CrossEntropy, Hinge, Logistic
from torch_ct.problem.objective import plain
from torch_ct.proof.user_loss import trial_logits
from torch_ct.rows.labels import Membership, class_names, encode, in_order, positions_in, warn_of_look_alikes
from torch_ct.rows.options import YES_OR_NO_LOSSES, LossOptions, is_explicit, is_ignored, is_regression
from torch_ct.rows.own_loss import OwnLoss
from torch_ct.rows.tables import SUM_ROUNDING, as_array
from torch_ct.rows.targets import Targets


class Labels:
    """The `targets` and `members` of flat rows. Every method is a collective, so that ranks agree.

    `row_shape` is `(examples,)`, or `(examples, *tokens)` with a target for each token or pixel. `names` are those of
    the targets' columns, if they came in a data frame. The user's loss is tried on `device`.

    Attributes:
        members: The groups are those of all ranks, in order.
        used: The rows that count, or None if all do. `rows` is the same as an index.
        ungrouped: The number of rows that have a target, but that boolean columns leave in no group.
    """

    def __init__(
        self,
        targets: np.ndarray,
        groups: Any,
        row_shape: tuple[int, ...],
        options: LossOptions,
        ranks: Ranks,
        device: torch.device,
        names: list[Hashable] | None = None,
        infer_groups: bool = False,
    ) -> None:
        self.options, self.ranks, self.device, self.names = options, ranks, device, names
        self.array, kept = _without_ignored(ranks.together(lambda: _flat_targets(targets, row_shape)), options, ranks)
        own = ranks.together(lambda: _members(groups, row_shape, kept, infer_groups))
        found = in_order(label for labels in ranks.gather(own.labels) for label in labels)
        self.members = Membership(found, own.rows, positions_in(own.labels, found)[own.codes], own.length)
        self.ungrouped = 0 if sparse.issparse(groups) else int((kept & ~own.grouped).sum())
        self.used = own.used
        self.rows = slice(None) if self.used is None else self.used
        self.targets = self._read()

    def _read(self) -> Targets:
        """As class labels, probabilities, several labels a row, or numbers."""
        own = self.array[self.rows]
        # A rank without rows has no say in what kind of targets these are.
        forms = [form for form in self.ranks.gather(self._form(own) if len(own) else None) if form]
        shape = max((shape for _, shape in forms), default=self.array.shape[1:])
        are_labels = all(labels for labels, _ in forms) if forms else self._form(own)[0]
        targets = self._labels(shape) if are_labels else self._numbers(shape)
        if np.prod(shape) > 1 and targets.codes is None and is_explicit(self.options.ignore_index):
            self.ranks.together(lambda: self._check_none_is_left(targets))
        if self.options.num_outputs not in (None, targets.outputs):
            raise ValueError(
                f"the head has {self.options.num_outputs} outputs, but these targets and classes with "
                f"loss={self.options.loss!r} need {targets.outputs}. Choose another loss, or a new head."
            )
        return targets

    def _form(self, own: np.ndarray) -> tuple[bool, tuple[int, ...]]:
        """Whether these targets are class labels, and the shape of one row's."""
        loss, shape = self.options.loss, own.shape[1:]
        if is_regression(loss) or np.prod(shape) > 1:
            return False, shape
        if own.dtype.kind != "f" or self.options.classes is not None:
            return True, shape
        if callable(loss) and (self.options.num_outputs or 1) == 1:
            return False, shape
        return not (np.isfinite(own) & (own != own.round())).any(), shape

    def _labels(self, shape: tuple[int, ...]) -> Targets:
        options = self.options
        labels, own_codes = self.ranks.together(lambda: encode(self.array, "targets", self.used))
        found = in_order(label for own in self.ranks.gather(labels) for label in own)
        warn_of_look_alikes(found, "targets", () if options.classes is None else map(plain, options.classes))

        def codes_in(names: list[Hashable]) -> np.ndarray:
            codes = np.zeros(len(self.array), dtype=np.int64)
            codes[self.rows] = positions_in(labels, names)[own_codes]
            return codes

        if callable(options.loss):
            return OwnLoss(options, self.ranks, self.device).on_labels(found, codes_in, as_column=bool(shape))
        if options.loss in YES_OR_NO_LOSSES:
            names, loss = _two_classes(found, options), Hinge() if options.loss == "hinge" else Logistic()
            codes = codes_in(names)
            return Targets(torch.from_numpy(codes).double()[:, None], 1, loss, "classes", names, codes)
        by_position = options.classes is None and (options.num_outputs or 0) > 1
        names = class_names(found, range(options.num_outputs or 0) if by_position else options.classes)
        codes = codes_in(names)
        return Targets(torch.from_numpy(codes), len(names), CrossEntropy(), "classes", names, codes)

    def _numbers(self, shape: tuple[int, ...]) -> Targets:
        loss, width = self.options.loss, int(np.prod(shape))
        names = self._output_names(width)
        values = self.ranks.together(lambda: self._checked_numbers(width))
        if names and self.names and names != self.names and set(names) == set(self.names):
            values = values.take(positions_in(names, self.names), axis=1)  # `classes` reorders a table
        if is_regression(loss):
            return Targets(torch.from_numpy(values), width, self.options.regression_loss, "values")
        own, unknown = values[self.rows], np.isnan(values)
        hard = all(self.ranks.gather(bool(((own == 0) | (own == 1) | np.isnan(own)).all())))
        one_hot = hard and width > 1 and all(self.ranks.gather(bool((own.sum(1) == 1).all())))
        answers = np.where(unknown, -1, values).astype(np.int8) if hard else None
        if callable(loss):
            reader = OwnLoss(self.options, self.ranks, self.device)
            return reader.on_numbers(values.reshape(len(values), *shape), self.used, names, answers, one_hot)
        if loss == "logistic" and width == 1:
            return Targets(torch.from_numpy(values), 1, Logistic(), "classes")
        if loss in YES_OR_NO_LOSSES:
            masked = any(self.ranks.gather(bool(unknown.any())))
            known = 1 - unknown.mean(1) if masked else None
            row_loss = Hinge() if loss == "hinge" else Logistic(masked)
            return Targets(torch.from_numpy(values), width, row_loss, "multilabel", names, None, answers, known)
        codes = values.argmax(1) if one_hot else None
        tensor = torch.from_numpy(values if codes is None else codes)
        return Targets(tensor, width, CrossEntropy(), "classes", names or list(range(width)), codes)

    def _check_none_is_left(self, targets: Targets) -> None:
        """An ignored label in a row that has others stays in it, so the loss must skip it by itself."""
        marked = is_ignored(targets.values.flatten(1).numpy(), self.options.ignore_index)
        rows = np.arange(len(marked))[self.rows][marked[self.rows].any(1)]
        if not len(rows):
            return
        logits, values = trial_logits(targets.outputs, len(rows), self.device), targets.values[rows].to(self.device)
        slopes = targets.loss.evaluate(logits, values)[1].T.cpu().numpy()
        if slopes.shape != marked[rows].shape or slopes[marked[rows]].any():
            raise ValueError(
                f"targets has ignore_index={self.options.ignore_index} in only some columns of row {rows[0]}, and this "
                "loss does not skip it. Mark whole rows, or pass a loss of your own that masks those entries."
            )

    def _output_names(self, width: int) -> list[Hashable] | None:
        classes, columns = self.options.classes, self.names
        if classes is None:
            return columns if columns and len(columns) == width > 1 else None
        if width == 1 or len(classes) != width:
            raise ValueError(
                "classes applies only where targets are class labels, or have a column for each class; "
                f"got {len(classes)} classes for {width} columns"
            )
        return class_names([], classes)

    def _checked_numbers(self, width: int) -> np.ndarray:
        """The targets as a float64 rows x width matrix, with zeros in the rows that are not used."""
        loss, rows = self.options.loss, self.rows
        values = np.zeros((len(self.array), width))
        try:
            own = self.array[rows]
            if own.dtype == object and own.ndim == 1:
                own = np.array(own.tolist(), dtype=np.float64)
            values[rows] = own.reshape(len(own), width)
        except (TypeError, ValueError):
            raise TypeError(f"with this loss, targets must be numbers: a vector, or rows x {width}") from None
        may_be_unknown = callable(loss) or (loss in YES_OR_NO_LOSSES and width > 1)
        wrong = np.isinf(values) if may_be_unknown else ~np.isfinite(values)
        if wrong.any():
            advice = ". For several labels a row, with NaN for unknown, pass loss='logistic'." * (
                loss == "cross_entropy" and width > 1
            )
            raise ValueError(f"targets has NaN or inf in row {int(wrong.any(1).argmax())}{advice}")
        if loss == "hinge":
            _check_answers(values[rows], np.arange(len(values))[rows])
        if loss in ("cross_entropy", "logistic"):
            _check_probabilities(values[rows], np.arange(len(values))[rows], loss)
        return values


def _flat_targets(array: np.ndarray, row_shape: tuple[int, ...]) -> np.ndarray:
    if array.shape[: len(row_shape)] != row_shape:
        sizes = (" x ".join(map(str, shape)) for shape in (row_shape, array.shape[: len(row_shape)]))
        raise ValueError("features has {} rows, targets {}; they must be equal".format(*sizes))
    return array.reshape(math.prod(row_shape), *array.shape[len(row_shape) :])


def _without_ignored(array: np.ndarray, options: LossOptions, ranks: Ranks) -> tuple[np.ndarray, np.ndarray]:
    """The targets, with NaN for a multi-label row's ignored entries, and a mask of the rows that have a target."""
    table = array.reshape(len(array), math.prod(array.shape[1:]))
    labels = [options.ignore_index, options.own_ignore_index]
    if options.classes is not None:
        # A negative label that `classes` names is a class. Another keeps its output, as in PyTorch, and is ignored.
        labels = [label for label in labels if label is None or label >= 0 or label not in list(options.classes)]
    marked = is_ignored(table, *labels)
    if is_regression(options.loss) or (callable(options.loss) and _are_measurements(table, marked, options, ranks)):
        marked = is_ignored(table, *filter(is_explicit, labels))
    if options.loss in YES_OR_NO_LOSSES and table.shape[1] > 1:
        if marked.any():
            array = table = np.where(marked, np.nan, table)
        with suppress(TypeError):  # pandas' NA has no truth value; it is refused later
            marked = (table != table) | (table == None)  # noqa: E711
    return array, np.asarray(~marked.all(1))


def _are_measurements(table: np.ndarray, marked: np.ndarray, options: LossOptions, ranks: Ranks) -> bool:
    """Whether the other targets of the user's loss show that -100 may be a true value among them. A collective."""
    is_unclear = options.classes is None and table.dtype.kind in "if" and marked.any()
    others = table[~marked] if is_unclear else np.zeros(0)
    return any(ranks.gather((others < -1).any() or (others.dtype.kind == "f" and (others > 1).any())))


def _members(groups: Any, row_shape: tuple[int, ...], kept: np.ndarray, infer_groups: bool) -> Membership:
    examples, tokens = row_shape[0], math.prod(row_shape[1:])
    groups = np.full(examples, np.nan) if groups is None and infer_groups else groups
    if len(row_shape) > 1 and _is_per_token(groups, row_shape):
        return Membership.parse(as_array(groups, "groups").reshape(-1), kept, infer_groups)
    members = Membership.parse(groups, np.asarray(kept.reshape(examples, tokens).any(1)), infer_groups)
    return members if tokens == 1 else members.repeated(tokens).only(kept)


def _is_per_token(groups: Any, row_shape: tuple[int, ...]) -> bool:
    """Whether groups has a label for each token. A data frame or a boolean matrix always describes examples."""
    if not isinstance(groups, np.ndarray | torch.Tensor | list):
        return False
    array = as_array(groups, "groups")
    return array.shape == row_shape and (array.ndim > 2 or array.dtype != bool)


def _check_probabilities(values: np.ndarray, rows: np.ndarray, loss: str) -> None:
    wrong, advice = ((values < 0) | (values > 1)).any(1), "For regression, pass loss='mse'."
    if loss == "cross_entropy" and not wrong.any():
        wrong = (values.shape[1] == 1) | (np.abs(values.sum(1) - 1) > SUM_ROUNDING)
        advice = "For several labels a row, or one probability, pass loss='logistic'. " + advice
    if wrong.any():
        first = int(wrong.argmax())
        raise ValueError(
            f"targets must be class labels or probabilities for loss={loss!r}, but row {rows[first]} is "
            f"{values[first].squeeze()}. {advice}"
        )


def _check_answers(values: np.ndarray, rows: np.ndarray) -> None:
    wrong = ((values != 0) & (values != 1) & ~np.isnan(values)).any(1)
    if wrong.any():
        raise ValueError(
            "targets for loss='hinge' must be two classes, or rows x labels of 0 and 1 with NaN for unknown, but row "
            f"{rows[wrong.argmax()]} is {values[wrong.argmax()].squeeze()}. For probabilities, pass loss='logistic'."
        )


def _two_classes(found: list[Hashable], options: LossOptions) -> list[Hashable]:
    classes = options.classes
    if classes is None and len(found) < 2 and set(found) <= {0, 1}:
        return [False, True] if found and isinstance(found[0], bool) else [0, 1]
    if (count := len(found if classes is None else classes)) != 2:
        advice = "use 'cross_entropy'" if count > 2 else "pass classes=[negative, positive]"
        raise ValueError(f"loss={options.loss!r} needs two classes, but targets has {count}; {advice}")
    return class_names(found, classes)
