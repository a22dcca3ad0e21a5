"""One data set for a linear head: its checked inputs, joined across ranks, as losses that a solver can evaluate."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse

from torch_ct.driver.ranks import Ranks
from torch_ct.kernels.losses import HeadLosses
from torch_ct.kernels.row_losses import CustomLoss
from torch_ct.kernels.table import Table
from torch_ct.problem.parameters import float64_device
from torch_ct.problem.room import require_room
from torch_ct.rows.features import Features
from torch_ct.rows.labels import Membership, check_group_count, warn_of_groups
from torch_ct.rows.options import LossOptions
from torch_ct.rows.reading import Labels
from torch_ct.rows.tables import as_array, column_names, in_order_of, warn_if_misaligned, warn_of_stored_index
from torch_ct.rows.weights import weigh


class HeadData:
    """The checked features, targets and groups of one data set.

    Construction is a collective. `training` is the data whose layout a validation set must follow.

    Attributes:
        given: The features, targets and groups as the user passed them.
        names: The groups, in order. With `infer_groups`, the last is None if some row's group is unknown.
        members: Which of this rank's rows are in which of `names`. Ignored rows are in none.
        used: This rank's rows that are in a group, or None if all are.
        vector_targets: Whether each row's target came as a scalar, rather than as a row of a matrix.
        row_weights: The factor of each row's loss on `targets.values`, from `sample_weight` and `class_weight`.
        sizes: Each group's number of rows, over all ranks.
        masses: What each group's sum of weighted losses is divided by, over all ranks. See `weigh`.
    """

    def __init__(
        self,
        features: Any,
        targets: Any,
        groups: Any,
        options: LossOptions,
        ranks: Ranks,
        training: "HeadData | None" = None,
        infer_groups: bool = False,
    ) -> None:
        self.options, self.ranks, self._infer_groups = options, ranks, infer_groups
        self.given = {"features": features, "targets": targets, "groups": groups}
        warn_if_misaligned(**self.given, sample_weight=options.sample_weight)
        self.target_columns, self._group_columns = column_names(targets), column_names(groups)
        warn_of_stored_index(targets, "targets")
        like = None if training is None else training.features.schema
        array = ranks.together(lambda: as_array(targets, "targets"))
        self.features: Features = ranks.together(lambda: Features.parse(features, like, array.shape))
        shape, device = self.features.row_shape, float64_device(self.features.device)
        array = self.features.aligned(array)
        labels = Labels(array, groups, shape, options, ranks, device, self.target_columns, infer_groups)
        settled = () if training is None else training.names
        warn_of_groups(labels.members.labels, ranks.sum_array(labels.ungrouped), settled)
        self.vector_targets = array.ndim == len(shape)
        ranks.together(lambda: self.features.check_finite(labels.used))
        self._check_ranks_agree()
        if training is None:
            ranks.together(lambda: require_room(labels.targets.outputs * self.features.matrix.shape[1], device))
        self.targets, self.row_weights, self._shares = weigh(labels, self.features)
        self._group(labels.members)
        if training is None and isinstance(self.targets.loss, CustomLoss):
            self._prove(self.targets.loss)

    def regrouped(self, members: Membership) -> "HeadData":
        """The rows that are `used`, or some of them, in other groups that all ranks name alike. A collective."""
        data = copy.copy(self)
        data._group(members)
        return data

    def reweighted(self, cell_weights: np.ndarray) -> "HeadData":
        """Each row's weight times that of its group and class, of two, or their mean over its groups. A collective.

        A negative weight counts by its size, for the other class's label. `targets.codes` stay the true classes.
        """
        data, rows, groups, values = copy.copy(self), self.members.rows, self.members.codes, self.targets.values
        assert self.targets.codes is not None
        codes, count = self.targets.codes, len(values)
        sums = np.bincount(rows, cell_weights[groups, codes[rows]], count)
        factors = sums / np.maximum(np.bincount(rows, minlength=count), 1)
        if (cell_weights < 0).any():
            own = {code: values[rows[codes[rows] == code][0]].cpu() for code in np.unique(codes[rows])}
            label = {code: value for found in self.ranks.gather(own) for code, value in found.items()}
            values = values.clone()
            for code in range(2):
                values[torch.from_numpy((factors < 0) & (codes == code))] = label[
                    1 - code if 1 - code in label else code
                ]
        data.targets = replace(self.targets, values=values)
        data.row_weights, data._shares = self.row_weights * np.abs(factors), self._shares * np.abs(factors)
        data._group(self.members, self.losses.table)
        return data

    def _group(self, members: Membership, table: Table | None = None) -> None:
        check_group_count(len(members.labels))
        self.members, self.names, self.used = members, members.labels, members.used
        self.sizes = self.ranks.sum_array(np.bincount(members.codes, minlength=len(self.names)))
        self.masses = self.group_sums(self._shares)
        table = table or Table(self.features.matrix, members.rows, members.codes, self.targets.outputs)
        rows = max(1, int(self.sizes.sum()))
        self.losses = HeadLosses(
            table,
            self.targets.values,
            self.row_weights[table.rows] / np.where(self.masses > 0, self.masses, 1.0)[table.groups],
            self.targets.loss,
            groups=len(self.names),
            outputs=self.targets.outputs,
            bias=self.options.bias,
            total_rows=rows,
            values_per_row=self.ranks.sum_array(table.row_values * len(table.rows)) / rows,
        )

    def held_out(self, validation: Any) -> "HeadData":
        """`(features, targets, groups)`, read with this data's classes and columns, and no weights. A collective."""
        if self._infer_groups and isinstance(validation, tuple | list) and len(validation) == 2:
            validation = *validation, None
        if not isinstance(validation, tuple | list) or len(validation) != 3:
            raise TypeError("validation must be (features, targets, groups)")
        features, targets, groups = validation
        options = self.options.for_new_rows(self.targets.classes, self.targets.outputs)
        try:
            targets = self.ranks.together(lambda: in_order_of(self.target_columns, targets))
            groups = self.ranks.together(lambda: in_order_of(self._group_columns, groups))
            held_out = HeadData(features, targets, groups, options, self.ranks, self, self._infer_groups)
        except (TypeError, ValueError) as error:
            raise type(error)(f"in validation, {error}") from None
        widths = [data.features.matrix.shape[1] for data in (held_out, self)]
        if widths[0] != widths[1]:
            raise ValueError(f"validation has {widths[0]} columns, but the training data has {widths[1]}")
        return held_out

    def per_row(self, values: Any, name: str) -> np.ndarray:
        """The argument `name`, given for each example or for each token, with one entry for each row."""
        warn_if_misaligned(**self.given, **{name: values})
        return self.features.per_row(values, name)

    def group_sums(self, values: np.ndarray) -> np.ndarray:
        """A value for each row, summed within each group and over the ranks. A collective."""
        return self.ranks.sum_array(np.bincount(self.members.codes, values[self.members.rows], len(self.names)))

    def _prove(self, loss: CustomLoss) -> None:
        """The user's loss counts as convex only if it is proved so on every row of every rank."""
        chunks = (self.targets.values[index] for index, _ in self.features.chunks(self.used, self.targets.outputs))
        proofs = self.ranks.gather(self.ranks.together(lambda: loss.own.prove(self.targets.outputs, chunks)))
        loss.proof = next((proof for proof in proofs if not proof.convex), proofs[0])

    def _check_ranks_agree(self) -> None:
        features = self.features
        layouts = self.ranks.gather((features.matrix.shape[1], sparse.issparse(features.matrix), features.dtype))
        if len(set(layouts)) > 1:
            raise ValueError(f"features must have the same columns, sparsity and dtype on every rank; got {layouts}")
        own = features.schema.columns, self.target_columns, self._group_columns
        for argument, *names in zip(("features", "targets", "groups"), *self.ranks.gather(own), strict=True):
            if len({tuple(columns) for columns in names if columns is not None and len(columns) > 1}) > 1:
                raise ValueError(f"{argument} must have the same columns in the same order on every rank")
