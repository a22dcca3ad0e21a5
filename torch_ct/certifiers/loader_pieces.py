"""Group losses from a loader, one batch's graph at a time."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DistributedSampler, RandomSampler, SubsetRandomSampler

from torch_ct.networks.batches import Unpack, call_model, read_batches, take_rows, to_device
from torch_ct.oracles.closures.pieces import Guard, Piece
from torch_ct.oracles.linear.custom_loss import per_row
from torch_ct.problem.labels import MAX_GROUPS, Membership, check_group_count, in_order


class LoaderPieces:
    """Construction reads the loader once, without the model, to count each group's rows."""

    separate = True

    def __init__(
        self, model: nn.Module, loader: Iterable[Any], loss_fn: Callable[[Any, Any], Tensor], unpack: Unpack | None
    ) -> None:
        if isinstance(loader, Iterator):
            raise TypeError("loader is an iterator, which can be read only once. Pass a DataLoader or a list.")
        if not callable(loss_fn):
            raise TypeError(f"loss_fn must be a function of (outputs, targets); got {loss_fn!r}")
        _check_whole(loader)
        self.model, self.loader, self.loss_fn, self.unpack = model, loader, loss_fn, unpack
        counts: Counter[Hashable] = Counter()
        for _, _, groups in read_batches(loader, unpack):
            members = Membership.parse(groups)
            sizes = np.bincount(members.codes, minlength=len(members.labels))
            counts.update(dict(zip(members.labels, sizes.tolist(), strict=True)))
            if len(counts) > MAX_GROUPS:
                check_group_count(len(counts))
        names = in_order(counts)
        self.names: list[Hashable] | None = names
        self.sizes = np.array([counts[name] for name in names], dtype=np.float64)
        self._index = {name: position for position, name in enumerate(names)}

    def __call__(self, guard: Guard, separately: bool) -> Iterator[Piece]:
        device = next(p for p in self.model.parameters() if p.requires_grad).device
        for inputs, targets, groups in read_batches(self.loader, self.unpack):
            inputs, targets, members = to_device(inputs, device), to_device(targets, device), Membership.parse(groups)
            positions = np.array([self._index.get(label, -1) for label in members.labels])[members.codes]
            if (positions < 0).any() or not self.sizes[positions].all():
                # The loader has changed since it was counted. No fingerprint matches NaN, so it is counted again.
                yield 0, torch.tensor(torch.nan)
            elif separately:
                for position in np.unique(positions).tolist():
                    rows = torch.from_numpy(members.rows[positions == position])
                    part = take_rows(inputs, rows), take_rows(targets, rows)
                    yield position, self._losses(*part, len(rows), guard).sum() / self.sizes[position]
            else:
                yield None, self._totals(self._losses(inputs, targets, members.length, guard), members.rows, positions)

    def _losses(self, inputs: Any, targets: Any, rows: int, guard: Guard) -> Tensor:
        if rows == 1:  # splitting by group makes such batches, which a bare squeeze() in the user's code would break
            twice = torch.zeros(2, dtype=torch.int64)
            return self._losses(take_rows(inputs, twice), take_rows(targets, twice), 2, guard)[:1]
        with guard():
            return per_row(self.loss_fn(call_model(self.model, inputs), targets), rows, "loss_fn")

    def _totals(self, losses: Tensor, rows: np.ndarray, positions: np.ndarray) -> Tensor:
        terms = losses[torch.from_numpy(rows)] / losses.new_tensor(self.sizes[positions])
        return losses.new_zeros(len(self.sizes)).index_add(0, torch.from_numpy(positions).to(losses.device), terms)


def _check_whole(loader: Any) -> None:
    """Two passes could drop the same rows by chance, so this case is not left to the test for randomness."""
    sampler, size = getattr(loader, "sampler", None), getattr(loader, "batch_size", None)
    if not isinstance(sampler, RandomSampler | SubsetRandomSampler | DistributedSampler):
        return
    if getattr(sampler, "shuffle", True) and size and loader.drop_last and len(sampler) % size:
        raise ValueError("loader shuffles and drops its last batch, so its losses are random. Pass drop_last=False.")
