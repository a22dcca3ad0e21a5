"""Run many small batches as one, where recordings prove that each row's loss is then the same.

Recording costs about a millisecond of Python for each call of the user's code, whatever its rows. The proof records the
code with a batch's tensors among the leaves, so that the tape shows all that becomes of them. It does so for one batch
and for the pool. Both tapes must treat each row by itself, and in the same way.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map

from torch_ct.problem.isolation import Scene
from torch_ct.problem.repeats import FLOAT32_EPSILON
from torch_ct.proof.group_means import RowGroups
from torch_ct.proof.operations import storage_of
from torch_ct.proof.recorder import Recorder
from torch_ct.proof.row_wise import RowWise

_FEWEST_BATCHES = 8  # in a pool; fewer would not pay for the proof
_MOST_INPUTS = 2**18  # numbers in a pool's tensors
_MOST_ELEMENTS = 2**23  # numbers that the code computes from those


@dataclass(frozen=True)
class Rows:
    """A batch: the inputs and targets from which the user's code computes a loss for each row, and the rows' groups."""

    arguments: tuple[Any, Any]
    groups: RowGroups

    def shapes(self) -> Hashable:
        """Equal for batches whose tensors can be joined. None unless it is all dense tensors of rows."""
        parts, structure = tree_flatten(self.arguments)
        is_dense = all(isinstance(part, Tensor) and storage_of(part) is not None for part in parts)
        if not is_dense or any(part.shape[:1] != (self.groups.length,) for part in parts):
            return None
        return repr(structure), *((part.shape, part.dtype, part.device) for part in parts)

    @property
    def numbers(self) -> int:
        return sum(part.numel() for part in tree_flatten(self.arguments)[0])


class Pooling:
    """A joiner of small batches into larger ones.

    One pass of `losses`, a function of a batch's arguments and its length. Use it inside `scene.at`.
    """

    def __init__(self, scene: Scene, losses: Callable[..., Tensor]) -> None:
        self._scene, self._losses = scene, losses
        self._proofs: dict[Hashable, RowWise | None] = {}

    def __call__(self, batches: Iterable[Rows]) -> Iterator[Rows]:
        """The same rows in the same order, in as few batches as can be proved to give the same losses."""
        alike: list[Rows] = []
        shapes, most = None, 0
        for batch in batches:
            if (own := batch.shapes()) != shapes or len(alike) == most:
                yield from self._pooled(alike)
                alike, shapes, most = [], own, 0 if own is None else _MOST_INPUTS // max(batch.numbers, 1)
            if most < _FEWEST_BATCHES:
                yield batch
            else:
                alike.append(batch)
        yield from self._pooled(alike)

    def _pooled(self, alike: Sequence[Rows]) -> Sequence[Rows]:
        one = self._row_wise(alike[0]) if len(alike) >= _FEWEST_BATCHES else None
        if one is None or one.elements * len(alike) > _MOST_ELEMENTS:
            return alike
        arguments = tree_map(lambda *parts: torch.cat(parts), *(batch.arguments for batch in alike))
        pool = Rows(arguments, RowGroups.joined([batch.groups for batch in alike]))
        whole = self._row_wise(pool)
        return [pool] if whole is not None and whole.form() == one.form() else alike

    def _row_wise(self, batch: Rows) -> RowWise | None:
        """Without a leak, a tape is the code's function for all batches of the same shapes."""
        if (shapes := batch.shapes()) not in self._proofs:
            self._proofs[shapes] = None
            with suppress(Exception):  # an error of the code's own comes again when the batch is run
                self._proofs[shapes] = self._recorded(batch)
        return self._proofs[shapes]

    def _recorded(self, batch: Rows) -> RowWise | None:
        arguments, trained = tree_map(Tensor.clone, batch.arguments), self._scene.parameters.tensors
        leaves = [*trained, *tree_flatten(arguments)[0]]
        recorder = Recorder(leaves)
        with self._scene.casting(), recorder.recording():
            losses = self._losses(*arguments, batch.groups.length)
        tape = recorder.tape(losses)
        if recorder.leak or recorder.hidden or recorder.epsilon > FLOAT32_EPSILON:
            return None
        rows = RowWise.behind([tape.output], row_leaves=range(len(trained), len(leaves)))
        return None if rows is None or rows.constants else rows  # such a constant may tell a row's place in its batch
