"""Draw every group equally often."""

import inspect
import math
from collections.abc import Iterator
from numbers import Integral

import numpy as np
import torch
import torch.distributed as dist
from torch.utils.data import Sampler

from torch_ct.online.pooling import warn_if_apart
from torch_ct.problem.arguments import Table
from torch_ct.problem.warn import warn
from torch_ct.rows.labels import Membership, warn_of_groups

# The classes with which Lightning and Accelerate hand each rank a part of what a sampler draws.
_SHARDERS = {"DistributedSamplerWrapper", "UnrepeatedDistributedSamplerWrapper", "BatchSamplerShard"}


class GroupBalancedSampler(Sampler[int]):
    """A `DataLoader` sampler that takes one row from each group in turn, the groups in random order.

    A batch whose size is a multiple of the number of groups holds the same number of rows from each. A group's rows are
    shuffled, and all are drawn before any is drawn again. Every epoch has a new order; there is no `set_epoch` to call.

    Args:
        groups: The groups of the data set's rows, in any form that `fit_head` takes.
        num_samples: Rows per epoch, over all ranks. The default is the size of the data set.
        generator: The source of randomness. The default is torch's global generator.
        process_group: Each rank then draws an equal share of the epoch, independently, even if all have the same seed.
            Leave it out where Lightning or Accelerate shards the sampler.

    Examples:
        >>> from torch_ct import GroupBalancedSampler
        >>> groups = ["common"] * 6 + ["rare"] * 2
        >>> sorted(groups[row] for row in GroupBalancedSampler(groups, num_samples=4))
        ['common', 'common', 'rare', 'rare']
    """

    replacement = True  # as torch's own samplers say that they repeat some rows and skip others
    _ranks, _may_lack_group = 1, False

    def __init__(
        self,
        groups: Table,
        num_samples: int | None = None,
        *,
        generator: torch.Generator | None = None,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        members = Membership.parse(groups)
        if not len(members.rows):
            raise ValueError("groups is empty; it must hold one label for each row of the data set")
        if num_samples is not None and (not isinstance(num_samples, int | Integral) or num_samples < 1):
            raise ValueError(f"num_samples must be a positive integer; got {num_samples!r}")
        warn_of_groups(members.labels, int((~members.grouped).sum()))
        self._ranks = 1 if process_group is None else dist.get_world_size(process_group)
        self._may_lack_group = process_group is None and dist.is_available() and not dist.is_initialized()
        self.generator = generator
        by_group = members.rows[np.argsort(members.codes, kind="stable")]
        self._members = [rows for rows in np.split(by_group, np.bincount(members.codes).cumsum()) if len(rows)]
        self._rank = 0 if process_group is None else dist.get_rank(process_group)
        self._length = math.ceil((num_samples or members.length) / self._ranks)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[int]:
        if self._ranks > 1 and _is_being_sharded():
            warn(
                f"GroupBalancedSampler already draws this rank's share, and is sharded again, so an epoch has only "
                f"1/{self._ranks} of its rows. Leave out its process_group, or pass Lightning's Trainer "
                "use_distributed_sampler=False."
            )
        elif self._may_lack_group and not _is_being_sharded():
            self._may_lack_group = not warn_if_apart("GroupBalancedSampler")
        seed = int(torch.randint(2**62, (), generator=self.generator))
        random = np.random.default_rng([seed, self._rank])
        turns = math.ceil(self._length / len(self._members))
        columns = [
            random.permuted(np.tile(rows, (math.ceil(turns / len(rows)), 1)), axis=1).ravel()[:turns]
            for rows in self._members
        ]
        yield from random.permuted(np.stack(columns, axis=1), axis=1).ravel()[: self._length].tolist()


def _is_being_sharded() -> bool:
    """Whether a training library is drawing from the sampler, to keep a part for this rank."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_qualname.partition(".")[0] not in _SHARDERS:
        frame = frame.f_back
    return frame is not None
