"""The forms that `group_losses` may take, as one stream of checked pieces."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from torch_ct.problem.isolation import Scene
from torch_ct.proof.group_means import RowGroups, group_means
from torch_ct.proof.recorder import CalledBackward
from torch_ct.proof.tape import Tape, TapedPiece

Piece = tuple[int | None, Tensor]  # part of one group's loss, or (with None) of the vector of all losses
RawPiece = tuple[int | RowGroups | None, Tensor]  # that, or a loss for each row of a batch
Guard = Callable[[], AbstractContextManager[object]]  # what the user's code is called inside
Part = Callable[[Guard], Iterator[RawPiece]]  # some of the user's code, which can be run by itself

RATE_ADVICE = (
    "An error rate has no useful gradient. Use a convex surrogate, such as the logistic loss of the same rows, or put "
    "a torch_ct.Limit on the rate itself, with fit_head(..., tune=True, limits=...)."
)
_END = object()


class Pieces(Protocol):
    """The user's losses, as a stream of parts that add up to each group's loss.

    `names` is None while only a first evaluation can tell how many groups there are.

    `separate` says that every group's gradient costs about one pass. `regrouped` says that the rows are the same as
    ever, but have come in other batches.
    """

    names: list[Hashable] | None
    separate: bool
    regrouped: bool

    @property
    def sizes(self) -> np.ndarray | None:
        """This rank's rows in each group, if they are known."""

    def __call__(self, guard: Guard, pool_in: Scene | None = None) -> Iterator[RawPiece]:
        """With `pool_in`, the scene that has been entered, small batches may be run as one."""

    def samples(self, draws: bool) -> list[Part]:
        """Small parts to try under many seeds, if their code `draws` random numbers or their rows are seen to."""


class Closures:
    """A mapping or a sequence of closures, or one closure for the whole vector. `skipped` groups are not called."""

    regrouped = False

    def __init__(self, group_losses: Any, argument: str = "group_losses") -> None:
        self.names: list[Hashable] | None = None
        self.separate = not callable(group_losses)
        self.skipped: set[Hashable] = set()
        self.sizes: np.ndarray | None = None
        self.closures = [group_losses]
        if not self.separate:
            return
        if isinstance(group_losses, Tensor | str) or not isinstance(group_losses, Mapping | Sequence):
            raise TypeError(
                f"{argument} must be a mapping or a sequence of closures, or one closure that returns every loss; "
                f"got {type(group_losses).__name__}. Pass `lambda: loss`, so that it can be evaluated again."
            )
        table = dict(group_losses) if isinstance(group_losses, Mapping) else dict(enumerate(group_losses))
        for name, closure in table.items():
            if not callable(closure):
                raise TypeError(
                    f"the entry for {name!r} in {argument} is a {type(closure).__name__}, not a callable. "
                    "Pass `lambda: loss`, so that it can be evaluated again."
                )
        self.names, self.closures = list(table), list(table.values())

    def __call__(self, guard: Guard, pool_in: Scene | None = None) -> Iterator[RawPiece]:
        for part in self._parts():
            yield from part(guard)

    def samples(self, draws: bool) -> list[Part]:
        return list(self._parts()) if draws else []

    def _parts(self) -> Iterator[Part]:
        for index, closure in enumerate(self.closures):
            if self.separate and self.names is not None:
                if self.names[index] not in self.skipped:
                    yield partial(self._evaluate, closure, index, f"the closure of {self.names[index]!r}")
            elif self.names is None or not self.skipped.issuperset(self.names):
                yield partial(self._evaluate, closure, None, "the group_losses closure")

    def _evaluate(self, closure: Callable[[], Any], index: int | None, who: str, guard: Guard) -> Iterator[Piece]:
        for piece in results_of(closure, who, guard):
            yield index, checked(piece, index is None, who)
            del piece


def results_of(closure: Callable[[], Any], who: str, guard: Guard) -> Iterator[Any]:
    """What a closure returns, or each thing that it yields. Errors call it `who`."""
    try:
        with guard():
            result = closure()
        pieces, empty = result if isinstance(result, Iterator) else iter([result]), True
        del result
        while True:
            with guard():
                piece = next(pieces, _END)
            if piece is _END:
                break
            empty = False
            yield piece
            del piece
    except CalledBackward:
        raise ValueError(f"{who} calls backward(). Return the loss, and the certifier differentiates it.") from None
    if empty:
        raise ValueError(f"{who} yielded nothing, so its group is empty")


def by_group(pieces: Iterable[RawPiece]) -> Iterator[Piece]:
    """The pieces, with the losses of rows added up in their groups."""
    for index, piece in pieces:
        yield (None, group_means(piece, index)) if isinstance(index, RowGroups) else (index, piece)
        del piece


def taped_by_group(index: int | RowGroups | None, tape: Tape) -> TapedPiece:
    """The same for one piece's tape. The step is added afterwards, since recording it would cost more than the rest."""
    return (None, Tape(index.after(tape.output))) if isinstance(index, RowGroups) else (index, tape)


def checked(piece: Any, vector: bool, who: str) -> Tensor:
    """A closure's result as a scalar, or as the `vector` of all the losses."""
    if vector and isinstance(piece, list | tuple) and piece and all(isinstance(part, Tensor) for part in piece):
        raise TypeError(f"{who} returned a {type(piece).__name__}. Return torch.stack(losses).")
    if not isinstance(piece, Tensor):
        raise TypeError(f"{who} returned a {type(piece).__name__}. Return the loss as a tensor, without .item().")
    if vector and (piece.dim() > 1 or not piece.numel()):
        raise ValueError(f"{who} returned shape {tuple(piece.shape)}. Return a vector with one loss per group.")
    if not vector and piece.numel() != 1:
        raise ValueError(f"{who} returned shape {tuple(piece.shape)}, not a scalar. Reduce it, as with .mean().")
    return piece.reshape(-1 if vector else ())


class RowsChangedError(ValueError):
    """The error for a loader that gives other rows from one pass to the next."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "the loader's groups changed size from one pass to the next, so its losses are random. It must give the "
            "same rows every time: no sampling, and no drop_last with shuffling."
        )
