"""Examples with a label for each token or pixel, as one row for each label."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from torch_ct.rows.options import label_counts


class LabelledRows(NamedTuple):
    """The labelled tokens or pixels of a batch, as rows.

    Row i is position `positions[i]` of example `examples[i]` in a batch, whose examples have `length` positions.

    With a `size`, the positions are the pixels of an image to which the model's predictions are resized.
    """

    examples: np.ndarray
    positions: np.ndarray
    length: int
    targets: np.ndarray
    groups: np.ndarray
    size: tuple[int, ...] | None = None

    def select(self, values: torch.Tensor) -> torch.Tensor:
        """These rows of a tensor of shape (examples, *positions, width), as a copy that keeps nothing else alive."""
        if self.size is not None and values.shape[1:-1] != self.size:
            values = F.interpolate(values.movedim(-1, 1), self.size, mode="bilinear").movedim(1, -1)
        if values.shape[1:-1].numel() != self.length:
            raise ValueError(
                f"a batch has {self.length} labels for each example, but the model makes "
                f"{values.shape[1:-1].numel()} predictions for each"
            )
        index = torch.from_numpy(self.examples * self.length + self.positions)
        return values.reshape(-1, values.shape[-1]).index_select(0, index.to(values.device))


@dataclass(frozen=True)
class RowLayout:
    """How a batch's targets map to rows. `value_axis` is set where each position has a target for every output.

    `shifts(inputs, targets)` says whether each label of a batch belongs to the output at the position before it.
    """

    per_position: bool = False
    value_axis: int | None = None
    ignore_index: int | None = None
    resizes: bool = False
    own_groups: bool = False
    shifts: Callable[[Any, np.ndarray], bool] | None = None

    @classmethod
    def infer(
        cls, logits: tuple[int, ...], class_axis: int, shape: tuple[int, ...], ignore_index: int | None, resizes: bool
    ) -> "RowLayout":
        """For targets of this `shape`, and `logits` of the shape (*positions, outputs) in each example.

        With `resizes`, the model's own loss brings an image of predictions to the size of the labels.
        """
        positions, outputs = logits[:-1], logits[-1]
        if resizes and len(positions) == len(shape[1:]) == 2:
            return cls(True, None, ignore_index, resizes)
        if math.prod(positions) == 1 and (not positions or shape[1 : 1 + len(positions)] != positions):
            return cls()
        if _same_grid(shape[1:], positions):
            return cls(True, None, ignore_index)
        for axis in (class_axis, -1, 1) if len(shape) > 2 else ():
            if shape[axis] == outputs and _same_grid(tuple(np.delete(shape, axis)[1:]), positions):
                return cls(True, axis)
        raise ValueError(
            f"the model makes a prediction per token or pixel, at {positions} positions of each example, but a "
            f"batch's targets have shape {shape}. Give each position a label (resize the model's output or the labels, "
            "if their sizes differ), or pool the features before the head."
        )

    def with_groups(self, targets: np.ndarray, groups: np.ndarray, in_columns: bool) -> "RowLayout":
        """Settle on a first batch whether each position has its own group. Groups `in_columns` describe examples."""
        grid = targets.shape if self.value_axis is None else tuple(np.delete(targets.shape, self.value_axis))
        is_membership = groups.ndim == 2 and groups.dtype == bool
        fits = math.prod(grid[1:]) > 1 and _same_grid(groups.shape[1:], grid[1:])
        return replace(self, own_groups=self.per_position and fits and not (in_columns or is_membership))

    def rows(self, inputs: Any, targets: np.ndarray, groups: np.ndarray) -> LabelledRows:
        """The rows that have a label. An example's group applies to all its positions, unless each has its own."""
        count = len(targets)
        if not self.per_position:
            return LabelledRows(np.arange(count), np.zeros(count, dtype=np.int64), 1, targets, groups)
        flat: np.ndarray
        if self.value_axis is None:
            flat = targets.reshape(-1)
        else:
            flat = np.moveaxis(targets, self.value_axis, -1).reshape(-1, targets.shape[self.value_axis])
        # Labels are dropped now, so that their features take no room. What floats mean is settled with the loss.
        kept = np.flatnonzero(label_counts(flat, self.ignore_index if flat.dtype.kind in "iu" else None))
        length = len(flat) // count
        shift = int(self.shifts is not None and self.shifts(inputs, targets))
        kept = kept[kept % length > 0] if shift else kept  # no output predicts an example's first token
        examples, positions = np.divmod(kept - shift, max(1, length))
        if self.own_groups and groups.size != len(flat):
            raise ValueError(
                f"the first batch had a group for each token or pixel, but another has groups of shape {groups.shape} "
                f"for targets of shape {targets.shape}. If the groups are columns of attributes, pass them as a dict."
            )
        own = groups.reshape(-1)[kept] if self.own_groups else groups[examples]
        return LabelledRows(examples, positions, length, flat[kept], own, targets.shape[1:] if self.resizes else None)


def class_axes(logits: torch.Tensor, targets: np.ndarray) -> list[int]:
    """Where the shapes allow the classes to be. The usual place comes first: axis 1 in images, and else the last."""
    if logits.ndim < 3:
        return [-1]
    axes = [1, -1] if logits.ndim > 3 else [-1, 1]
    return [axis for axis in axes if _same_grid(logits.movedim(axis, -1).shape[1:-1], targets.shape[1:])] or axes


def _same_grid(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    """Whether two shapes are equal but for axes of length one, or one of them is the other flattened."""
    first, second = (tuple(int(size) for size in shape if size != 1) for shape in (first, second))
    return first == second or (math.prod(first) == math.prod(second) and 1 in (len(first), len(second)))
