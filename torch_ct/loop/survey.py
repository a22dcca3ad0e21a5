"""Read a loader without the model: to check its labels before training, and to tell if it gives the same rows again."""

from collections.abc import Hashable, Iterable, Iterator, Sequence, Sized
from contextlib import closing
from pickle import PicklingError
from typing import Any

import numpy as np
from torch import nn
from torch.utils.data import IterableDataset

from torch_ct.loop.task import Task
from torch_ct.networks.cache import row_digests
from torch_ct.problem.isolation import undisturbed
from torch_ct.rows.batches import Batch, Batches, read_arrays
from torch_ct.rows.labels import in_order
from torch_ct.rows.samplers import to_read_whole
from torch_ct.rows.tokens import RowLayout

MOST_EXAMPLES = 100_000  # with more, reading them is a wait, and their features crowd the device


class Survey:
    """One pass over up to `MOST_EXAMPLES` of a loader, which raises for a bad label. Its methods are collectives.

    A stream is not read, unless it is known to be `repeatable`, since its rows may come only once.

    Attributes:
        groups: Those that were seen, on any rank.
        rows: The number of labelled rows that were seen, on all ranks.
        digests: A sorted hash of each example on any rank. None unless the pass had every example of the loader once.
    """

    def __init__(self, loader: Iterable[Any] | None, task: Task, name: str, repeatable: bool = False) -> None:
        self._task, self._name, ranks = task, name, task.ranks
        self.batches: Batches | None = None
        if loader is not None and (repeatable or _has_an_end(loader)):
            self.batches = ranks.together(lambda: Batches(to_read_whole(loader), task.unpack, ranks, quiet=True))
        groups, rows, digests = zip(*ranks.gather(ranks.together(self._read)), strict=True)
        self.groups, self.rows = in_order(group for own in groups for group in own), sum(rows)
        self.digests = _sorted(digests)

    def examples_again(self) -> int | None:
        """This rank's number of examples, if the ranks' loaders now give the same ones as before. Otherwise None."""
        if self.digests is None:
            return None
        own = self._task.ranks.together(self._read_again)
        return len(own) if self.has_exactly([own]) and own is not None else None

    def has_exactly(self, parts: Sequence[np.ndarray | None]) -> bool:
        """Whether the ranks' `parts` together are known to be the digests of this survey's pass."""
        digests = _sorted(self._task.ranks.gather(_sorted(parts)))
        return digests is not None and self.digests is not None and np.array_equal(digests, self.digests)

    def is_mostly_in(self, other: "Survey") -> bool:
        """Whether most of these examples are known to be among the other's. It is no collective."""
        if self.digests is None or other.digests is None:
            return False
        return bool(np.isin(self.digests, other.digests).mean() > 0.5)

    def _read(self) -> tuple[set[Hashable], int, np.ndarray | None]:
        groups: set[Hashable] = set()
        if self.batches is None:
            return groups, 0, None
        rows, examples, digests = 0, 0, []
        with undisturbed(nn.Module(), seed=0), closing(read_arrays(self.batches, self._name)) as stream:
            for batch in stream:
                try:
                    members = self._task.read_labels(batch, self.batches)[2].members
                except (TypeError, ValueError) as error:
                    error.add_note(f"(in {self._name}, in the batch that begins at example {examples})")
                    raise
                groups.update(members.labels[code] for code in np.unique(members.codes))
                rows, examples = rows + members.length, examples + len(batch.targets)
                if examples > MOST_EXAMPLES:
                    return groups, rows, None
                digests.append(digests_of(batch))
        return groups, rows, _sorted(digests) if self.batches.is_whole else None

    def _read_again(self) -> np.ndarray | None:
        assert self.batches is not None and self.digests is not None
        parts, count = [], 0
        with undisturbed(nn.Module(), seed=1), closing(read_arrays(self.batches, self._name)) as stream:
            for batch in stream:
                own, count = digests_of(batch), count + len(batch.targets)
                if own is None or count > len(self.digests):
                    return None
                if (self.digests.take(np.searchsorted(self.digests, own), mode="clip") != own).any():
                    return None
                parts.append(own)
        return _sorted(parts)


def _sorted(parts: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """All the digests in order, or None if some are unknown."""
    known = [part for part in parts if part is not None]
    return np.sort(np.concatenate([np.zeros(0, dtype=np.uint64), *known])) if len(known) == len(parts) else None


def _has_an_end(loader: Iterable[Any]) -> bool:
    streams = isinstance(loader, Iterator | IterableDataset) or isinstance(
        getattr(loader, "dataset", None), IterableDataset
    )
    return isinstance(loader, Sized) and not streams


def digests_of(batch: Batch) -> np.ndarray | None:
    """None for inputs that cannot be hashed."""
    try:
        return row_digests(batch, RowLayout().rows(*batch))
    except (PicklingError, TypeError, AttributeError, RuntimeError):
        return None
