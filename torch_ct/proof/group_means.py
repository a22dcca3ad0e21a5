"""The last step of a loader's piece: from the losses of a batch's rows to what they add to each group's mean."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_ct.problem.parameters import float64_device
from torch_ct.proof.tape import Constant, Read, Step, Value, Window

BLOCK = 64  # rows that are added one after another; the sums of such blocks are added pairwise


@dataclass(frozen=True, eq=False)
class RowGroups:
    """The groups of a batch's rows.

    Row `rows[i]` of `length` rows is in group `groups[i]`. `sizes` counts each group's rows in all batches.
    """

    rows: np.ndarray
    groups: np.ndarray
    length: int
    sizes: np.ndarray

    def __repr__(self) -> str:
        """A tape's digest is made of this."""
        return hashlib.sha256(b" ".join(part.tobytes() for part in (self.rows, self.groups, self.sizes))).hexdigest()

    @classmethod
    def joined(cls, batches: Sequence["RowGroups"]) -> "RowGroups":
        ends = np.cumsum([batch.length for batch in batches])
        rows = np.concatenate([batch.rows + (end - batch.length) for batch, end in zip(batches, ends, strict=True)])
        return cls(rows, np.concatenate([batch.groups for batch in batches]), int(ends[-1]), batches[0].sizes)

    def after(self, losses: Read | Constant) -> Read:
        """`group_means` as a step of a tape."""
        step = Step(group_means, "group_means", "the groups' means", (losses, self), {})
        return Read(Value(step, 0, Window.contiguous(self.sizes.shape), torch.float64))


def group_means(losses: Tensor, batch: RowGroups) -> Tensor:
    """In float64, so that long sums lose nothing."""
    count, groups = len(batch.rows), len(batch.sizes)
    block = max(BLOCK, groups)  # which keeps the table of partial sums no larger than the batch
    blocks = count // block + 1
    cells = torch.from_numpy(batch.groups * blocks + np.arange(count) // block)
    terms = losses.to(float64_device(losses.device)).double()[torch.from_numpy(batch.rows)]
    sums = terms.new_zeros(groups * blocks).index_add(0, cells.to(terms.device), terms)
    return sums.view(groups, blocks).sum(1) / terms.new_tensor(np.maximum(batch.sizes, 1))
