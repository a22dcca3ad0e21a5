"""One data set for a linear head: its checked inputs, joined across ranks, as losses that a solver can evaluate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_ct.heads.inputs import Features, Targets
from torch_ct.oracles.distributed.ranks import Ranks
from torch_ct.oracles.linear.losses import HeadLosses
from torch_ct.oracles.linear.table import Table
from torch_ct.problem.labels import Membership, as_array, check_group_count, in_order, positions_in
from torch_ct.problem.objective import check_parameter_count, per_group


@dataclass(frozen=True)
class LossOptions:
    loss: Any
    classes: Any
    bias: bool
    label_smoothing: float = 0.0
    sample_weight: Any = None
    class_weight: Any = None


class HeadData:
    """Construction is a collective. `sizes` counts each group's rows, and `masses` adds up their weights."""

    def __init__(self, features: Any, targets: Any, groups: Any, options: LossOptions, ranks: Ranks) -> None:
        self.ranks = ranks
        members = ranks.together(lambda: Membership.parse(groups))
        self.names = in_order(label for own in ranks.gather(members.labels) for label in own)
        check_group_count(len(self.names))
        self.features = ranks.together(lambda: Features.parse(features))
        self.targets = Targets.parse(targets, options.loss, options.classes, options.label_smoothing, ranks)
        matrix, outputs = self.features.matrix, self.targets.outputs
        ranks.together(lambda: _check_lengths(matrix.shape[0], len(self.targets.values), members.length))
        layouts = ranks.gather((matrix.shape[1], sparse.issparse(matrix), self.features.dtype))
        if len(set(layouts)) > 1:
            raise ValueError(f"features must have the same columns, sparsity and dtype on every rank; got {layouts}")
        check_parameter_count(outputs * matrix.shape[1])
        table = Table(matrix, members.rows, positions_in(members.labels, self.names)[members.codes], outputs)
        weights = self._row_weights(options, members.length)[table.rows]
        self.sizes = ranks.sum_array(np.bincount(table.groups, minlength=len(self.names)))
        self.masses = ranks.sum_array(np.bincount(table.groups, weights, minlength=len(self.names)))
        rows = max(1, int(self.sizes.sum()))
        self.losses = HeadLosses(
            table,
            self.targets.values,
            weights / np.where(self.masses > 0, self.masses, 1.0)[table.groups],
            self.targets.loss,
            groups=len(self.names),
            outputs=outputs,
            bias=options.bias,
            total_rows=rows,
            values_per_row=ranks.sum_array(table.row_values * len(table.rows)) / rows,
        )

    def accuracies(self, x: Tensor) -> np.ndarray | None:
        """Each group's share of correct predictions, if rows have classes. A collective, and one forward pass."""
        if self.targets.codes is None:
            return None
        # One array, filled in: a small result kept from each chunk would pin the freed chunks in the heap.
        table = self.losses.table
        predictions = x.new_empty(len(table.rows), dtype=torch.int64)
        for chunk, _, logits in self.losses.logits(x, torch.float32 if self.losses.float32_streak else torch.float64):
            predictions[chunk.span] = logits.max(0).indices if len(logits) > 1 else logits[0] > 0
        correct = predictions.cpu().numpy() == self.targets.codes[table.rows]
        return self.ranks.sum_array(np.bincount(table.groups, correct, len(self.names))) / np.maximum(self.sizes, 1)

    def _row_weights(self, options: LossOptions, rows: int) -> np.ndarray:
        weights = np.ones(rows)
        if options.sample_weight is not None:
            weights = self.ranks.together(lambda: _sample_weights(options.sample_weight, rows))
        if options.class_weight is None:
            return weights
        classes, codes = self.targets.classes, self.targets.codes
        if classes is None or codes is None:
            raise ValueError("class_weight applies only where targets are class labels")
        if isinstance(options.class_weight, str):
            if options.class_weight != "balanced":
                raise ValueError(
                    f"class_weight must be 'balanced', a mapping or a sequence; got {options.class_weight!r}"
                )
            counts = self.ranks.sum_array(np.bincount(codes, minlength=len(classes)))
            return weights * (counts.mean() / np.maximum(counts, 1))[codes]
        by_class = per_group(options.class_weight, classes, "class_weight", default=1.0)
        if (by_class < 0).any():
            raise ValueError(f"class_weight is negative for {classes[int(by_class.argmin())]!r}")
        return weights * by_class[codes]


def _check_lengths(features: int, targets: int, groups: int) -> None:
    if not features == targets == groups:
        raise ValueError(f"features has {features} rows, targets {targets} and groups {groups}; they must be equal")


def _sample_weights(values: Any, rows: int) -> np.ndarray:
    weights = as_array(values, "sample_weight").astype(np.float64).reshape(-1)
    if len(weights) != rows:
        raise ValueError(f"sample_weight has {len(weights)} entries, but features has {rows} rows")
    valid = np.isfinite(weights) & (weights >= 0)
    if not valid.all():
        raise ValueError(f"sample_weight must be finite and nonnegative, but is not in row {int(valid.argmin())}")
    return weights
