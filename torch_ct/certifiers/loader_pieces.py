"""Group losses from a loader, one batch's graph at a time."""

from collections.abc import Callable, Generator, Hashable, Iterator
from contextlib import closing, nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.certifiers.row_sums import RowSums
from torch_ct.networks.calling import SHAPE_ERRORS, call_model, device_of, observing
from torch_ct.networks.next_token import NextTokens
from torch_ct.networks.padding import PaddingCheck
from torch_ct.problem.isolation import Scene
from torch_ct.problem.parameters import float64_device
from torch_ct.problem.repeats import generators_of
from torch_ct.proof.group_means import RowGroups
from torch_ct.proof.pieces import Guard, Part, RawPiece, RowsChangedError
from torch_ct.proof.pooling import Pooling, Rows
from torch_ct.proof.recorder import CalledBackward
from torch_ct.proof.user_loss import per_row
from torch_ct.rows.batches import Batch, Batches, group_sizes
from torch_ct.rows.labels import Membership
from torch_ct.rows.nested import has_rows, leaves, take_rows, to_device
from torch_ct.rows.options import is_ignored, label_counts
from torch_ct.rows.tables import as_array

_FEW_GROUPS = 16  # each costs a Jacobian a backward pass; with more, a method that needs only one is faster
_SAMPLE_ROWS = 4  # to try under many seeds; few, since a frozen backbone runs on them each time


class LoaderPieces:
    """The groups' losses over a loader, as one piece for each batch.

    Construction reads the loader once to count each group's rows, and tries the model on one that is padded.
    """

    def __init__(
        self, model: nn.Module, batches: Batches, loss_fn: Callable[[Any, Any], Tensor], ignore_index: int | None
    ) -> None:
        self.model, self.batches, self.loss_fn, self.ignore_index = model, batches, loss_fn, ignore_index
        self._next_tokens, self._rows = NextTokens(model, ignore_index, loss_fn), RowSums()
        self._is_stored = isinstance(batches.loader, list | tuple)  # so that it neither shuffles nor augments
        self.regrouped = self._reordered = False
        self._device = device_of(model)
        padding, generators, moments = PaddingCheck(), generators_of(model), list[object]()

        def looked_at(batch: Batch) -> Batch:
            padding.see(batch.inputs, len(batch.targets))
            if not moments:
                moments.append(generators.in_torch())
            return batch

        with observing(model):
            outside, inside = generators.outside_torch(), generators.in_torch()
            sizes = group_sizes(map(looked_at, self._read(self._rows)), ignore_index)
            # A DataLoader draws its seeds before its first batch, so only later draws tell of augmentation.
            since = inside if self._rows.batches < 2 or not moments else moments[0]
            drew = outside != generators.outside_torch() or since != generators.in_torch()
            self._rows_are_random = drew and any(self._gives_other_rows() for _ in generators.trials(thorough=False))
            padding.warn_if_it_matters(model, self._outputs)
        self.names: list[Hashable] | None = list(sizes)
        self.sizes = np.array(list(sizes.values()), dtype=np.float64)
        self._index = {name: position for position, name in enumerate(sizes)}
        self.separate = len(sizes) <= _FEW_GROUPS

    def __call__(self, guard: Guard, pool_in: Scene | None = None) -> Iterator[RawPiece]:
        for batch in self._grouped() if pool_in is None else Pooling(pool_in, self._losses)(self._grouped()):
            yield batch.groups, self._guarded(batch.arguments, batch.groups.length, guard)

    def _grouped(self) -> Iterator[Rows]:
        """The batches on the model's device. It raises at the end if the groups' sizes have changed."""
        seen, rows = np.zeros(len(self.sizes) + 1), RowSums()
        for inputs, targets, groups in self._read(rows):
            counts = label_counts(targets, self.ignore_index)
            members = Membership.parse(groups, counts > 0)
            positions = np.array([self._index.get(label, -1) for label in members.labels], dtype=np.int64)
            positions = positions[members.codes]
            np.add.at(seen, positions, counts[members.rows])  # the last entry counts the rows of groups that are new
            if (seen[:-1] > self.sizes).any() or seen[-1]:
                continue  # to the end, since a loader may keep its place
            yield Rows(self._on_device(inputs, targets), RowGroups(members.rows, positions, members.length, self.sizes))
        if not np.array_equal(seen, np.append(self.sizes, 0)):
            raise RowsChangedError
        self._reordered |= rows.order != self._rows.order
        self.regrouped = self._reordered and not rows.differ_from(self._rows)

    def samples(self, draws: bool) -> list[Part]:
        if self._rows_are_random:
            return [self]
        if not draws:
            return []
        with observing(self.model), closing(self._read(RowSums())) as batches:
            inputs, targets, _ = next(batches)
            if has_rows(inputs, len(targets)) and len(targets) > _SAMPLE_ROWS:
                few = take_rows(inputs, slice(_SAMPLE_ROWS)), take_rows(targets, slice(_SAMPLE_ROWS))
                with suppress(*SHAPE_ERRORS):  # the code may take batches of one size only
                    next(self._sample(*few, nullcontext))
                    inputs, targets = few
        return [partial(self._sample, inputs, targets)]

    def _sample(self, inputs: Any, targets: Any, guard: Guard) -> Iterator[RawPiece]:
        losses = self._guarded(self._on_device(inputs, targets), len(targets), guard)
        yield 0, losses.to(float64_device(losses.device)).double().sum()

    def _read(self, rows: RowSums) -> Generator[Batch, None, None]:
        """The batches, with the labels that the outputs are to predict. They are added to `rows`."""
        for batch in self.batches:
            if not self._is_stored:
                rows.add(batch.inputs, batch.targets)
            yield batch._replace(targets=self._next_tokens.labels(batch.inputs, batch.targets))

    def _gives_other_rows(self) -> bool:
        rows = RowSums()
        for _ in self._read(rows):
            pass
        return rows.differ_from(self._rows)

    def _on_device(self, inputs: Any, targets: Any) -> tuple[Any, Any]:
        return to_device(inputs, self._device, fresh=True), to_device(targets, self._device, fresh=True)

    def _guarded(self, arguments: tuple[Any, Any], rows: int, guard: Guard) -> Tensor:
        with guard():
            return self._losses(*arguments, rows)

    def _outputs(self, inputs: Any, _rows: int) -> Tensor:
        outputs = call_model(self.model, to_device(inputs, device_of(self.model), fresh=True))
        return next(part for part in leaves(outputs) if isinstance(part, Tensor))

    def _losses(self, inputs: Any, targets: Any, rows: int) -> Tensor:
        """One loss for each row."""
        try:
            outputs = self._next_tokens.outputs(call_model(self.model, inputs))
            if self.ignore_index is None:
                losses = _mean_by_row(self.loss_fn(outputs, targets), targets)
            else:
                losses = _summed_losses(self.loss_fn, outputs, targets, self.ignore_index)
            losses = per_row(losses, rows, "loss_fn")
        except CalledBackward:
            raise ValueError(
                "loss_fn calls backward(). Return the losses: the certifier differentiates them."
            ) from None
        except (RuntimeError, ValueError, IndexError):
            if rows > 1 or not (has_rows(inputs, 1) and has_rows(targets, 1)):
                raise
            twice = torch.zeros(2, dtype=torch.int64)  # a bare `squeeze()` drops the dimension of a single row
            return self._losses(take_rows(inputs, twice), take_rows(targets, twice), 2)[:1]
        return losses


def _mean_by_row(losses: Any, targets: Any) -> Any:
    """Average a loss for each element of real targets, as the default reduction of `MSELoss` or `BCELoss` does.

    Integer targets are left to the user, since a row's mean should skip its ignored labels.
    """
    elementwise = isinstance(losses, Tensor) and isinstance(targets, Tensor) and losses.shape == targets.shape
    if elementwise and targets.is_floating_point() and losses.dim() > 1:
        return losses.flatten(1).mean(1)
    return losses


def _summed_losses(loss_fn: Callable[[Any, Any], Tensor], outputs: Any, targets: Any, ignore_index: int) -> Tensor:
    """Each example's losses, summed over the labels that are not ignored. `loss_fn` never sees an ignored one."""
    if not isinstance(targets, Tensor):
        raise TypeError(f"ignore_index needs targets that are a tensor; got {type(targets).__name__}")
    ignored = torch.from_numpy(is_ignored(as_array(targets, "targets"), ignore_index)).to(targets.device)
    stand_in = targets.new_zeros(()) if ignored.all() else targets[~ignored][0]
    losses, ignored = loss_fn(outputs, targets.where(~ignored, stand_in)), ignored.reshape(len(targets), -1)
    # One loss will do for an example, as for a row of probabilities, unless only some of its labels count.
    shape = tuple(getattr(losses, "shape", ()))
    is_whole = shape in ((len(targets),), (len(targets), 1)) and bool((ignored == ignored[:, :1]).all())
    if not is_whole and shape not in (targets.shape, ignored.shape, (ignored.numel(),)):
        raise ValueError(
            "with ignore_index, loss_fn must return a loss for each label, as with reduction='none'; "
            f"got shape {shape} for targets of shape {tuple(targets.shape)}"
        )
    return losses.reshape(len(targets), -1).expand_as(ignored).masked_fill(ignored, 0.0).sum(1)
