"""What one recorded pass over all the pieces shows about the user's code."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_ct.proof.group_means import RowGroups
from torch_ct.proof.pieces import RawPiece, taped_by_group
from torch_ct.proof.recorder import Recorder, graph_of, leaves_of
from torch_ct.proof.rounding import Precision
from torch_ct.proof.tape import Read, Step, Tape, TapedPiece
from torch_ct.proof.tracing.linear import LINEAR_RULES

_STAIRCASES = ("sign", "sgn", "heaviside", "round", "floor", "ceil", "trunc")
_RECORDED_WHOLE = ("CheckpointFunctionBackward",)  # a custom function whose forward pass is ordinary torch


class Survey:
    """The findings of one recorded pass over the user's code.

    Construction consumes `pieces`, which `recorder` must be watching. `parameters` are its leaves.

    Attributes:
        tapes: Each piece's tape, for as long as nothing had leaked.
        pieces: How many there were.
        length: The number of losses in the first.
        detached: The indices of the losses that no parameter is known to reach.
        stepwise: The indices of the losses that the parameters reach only through thresholds, as in an error rate.
        custom_backward: The first backward function that is not PyTorch's own.
        used: The `id` of each tensor on which the losses are known to depend, among all that require gradients.
        in_doubt: The `id` of each other parameter that is not known to be unused.
    """

    def __init__(self, recorder: Recorder, parameters: Sequence[Tensor], pieces: Iterable[RawPiece]) -> None:
        self.tapes: list[TapedPiece] = []
        self.used: set[int] = set()
        self.custom_backward: str | None = None
        self.pieces = self.length = 0
        self._recorder, self._ids = recorder, list(map(id, parameters))
        self._attached: dict[int | None, bool] = {}
        self._has_slope: dict[int | None, bool] = {}
        self._on_tapes: set[int] = set()
        self._digest = hashlib.sha256()
        self._epsilon = self._loss_epsilon = 0.0
        for index, piece in pieces:
            self._add(index, piece)
            del piece
        self.used |= {self._ids[position] for position in recorder.aliased}
        self.detached = [index for index, found in self._attached.items() if not (found or recorder.aliased)]
        is_whole = not (recorder.hidden or recorder.aliased or self.custom_backward)
        self.stepwise = [index for index, has_slope in self._has_slope.items() if is_whole and not has_slope]
        self.in_doubt = self._not_known_to_be_unused() - self.used

    @property
    def is_vector(self) -> bool:
        """Whether one piece holds all the losses."""
        return self.pieces == 1 and None in self._attached

    @property
    def precision(self) -> Precision:
        epsilon = max(self._recorder.epsilon, self._epsilon)
        return Precision(epsilon, self._loss_epsilon, max(epsilon, self._recorder.frozen_epsilon))

    def digest(self) -> str:
        """A name for all the tapes, those after a leak included."""
        return self._digest.hexdigest()

    def _add(self, place: int | RowGroups | None, piece: Tensor) -> None:
        recorder = self._recorder
        (index, tape), nodes = taped_by_group(place, recorder.tape(piece)), list(graph_of(piece, set()))
        leaves = tape.leaves()
        reached = leaves_of(nodes) | ({id(piece)} if piece.is_leaf and piece.requires_grad else set())
        if not reached.issuperset(self._ids[position] for position in leaves):  # autograd's graph shows only a part
            reached |= {self._ids[position] for position in tape.leaves(False) | (leaves & recorder.sheltered)}
        self._on_tapes |= leaves
        if leaves:
            self._has_slope[index] = self._has_slope.get(index, False) or _has_slope(tape)
        self.used |= reached
        self._attached[index] = self._attached.get(index, False) or not reached.isdisjoint(self._ids)
        if self.custom_backward is None and (node := next(filter(_is_custom, nodes), None)):
            self.custom_backward = f"the custom backward function {node.name()}"
        self._loss_epsilon = max(self._loss_epsilon, _loss_epsilon(tape), _epsilon_of(piece.dtype))
        self.pieces, self.length = self.pieces + 1, self.length or piece.numel()
        if recorder.hidden:  # the graph then tells the dtypes that the tape cannot
            dtypes = {metadata.dtype for node in nodes for metadata in node._input_metadata}
            self._epsilon = max([self._epsilon, *map(_epsilon_of, dtypes)])
            return
        self._digest.update(f"{index} {tape.digest}".encode())
        if not recorder.leak:
            self.tapes.append((index, tape))

    def _not_known_to_be_unused(self) -> set[int]:
        """A whole tape shows all that the losses read. Without one, a branch that was not taken may read anything.

        The exception is a parameter that the code does read, and keeps from its gradient by `no_grad` or `detach`.
        """
        recorder = self._recorder
        if not (recorder.leak or recorder.hidden):
            return set()
        fenced = self._on_tapes | (set() if recorder.failed else recorder.fenced - recorder.unfenced)
        return {identity for position, identity in enumerate(self._ids) if position not in fenced}


def _is_custom(node: Any) -> bool:
    """Whether a node's derivative is not one of PyTorch's own."""
    name = type(node).__name__
    return getattr(torch._C._functions, name, None) is not type(node) and name not in _RECORDED_WHOLE


def _has_slope(tape: Tape) -> bool:
    """Whether a parameter reaches the output by a way that has no comparison, argmax or rounding on it."""
    seen, waiting = set[Step](), [tape.output]
    while waiting:
        read = waiting.pop()
        if isinstance(read, Read) and (read.value.dtype.is_floating_point or read.value.dtype.is_complex):
            if (step := read.value.step) is None:
                return True
            if step not in seen and step.name not in _STAIRCASES:
                seen.add(step)
                waiting.extend(step.inputs())
    return False


def _loss_epsilon(tape: Tape) -> float:
    """That of the coarsest result of an operation that is not linear."""
    values = (read.value for read in tape.reads() if isinstance(read, Read))
    curved = (v for v in values if v.step is not None and v.step.name not in LINEAR_RULES)
    return max((_epsilon_of(v.dtype) for v in curved if v.step and v.step.name != "overwrite"), default=0.0)


def _epsilon_of(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps if dtype.is_floating_point else 0.0
