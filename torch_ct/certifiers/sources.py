"""Where a certifier's losses come from: closures or a loader. It is read anew whenever the bounds start afresh."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor, nn

from torch_ct.certifiers.loader_pieces import LoaderPieces
from torch_ct.driver.ranks import Ranks
from torch_ct.problem.objective import per_group, plain
from torch_ct.proof.pieces import Closures, Pieces
from torch_ct.rows.batches import Batches, Unpack
from torch_ct.rows.labels import check_group_count
from torch_ct.rows.options import checked_ignore_index


class Source(Protocol):
    """Where a certifier's losses come from."""

    def read(self) -> Pieces:
        """This rank's pieces."""

    def contents(self) -> object:
        """A value that compares unequal to an earlier one once the user has replaced a part of the source."""


@dataclass(frozen=True)
class ClosureSource:
    """A source of losses that are given as closures.

    `closures` is the user's own container, which they may still edit. Errors call it `argument`.
    """

    closures: Any
    group_sizes: Any
    ranks: Ranks
    argument: str

    def read(self) -> Closures:
        pieces, given = Closures(self.closures, self.argument), self.group_sizes
        if pieces.names:
            check_group_count(len(pieces.names))
            pieces.names = [plain(name) for name in pieces.names]
        if given is None:
            if self.ranks.size > 1:
                raise ValueError("with process_group, pass group_sizes: this rank's number of rows in each group")
            return pieces
        if pieces.names is None:
            pieces.names = list(map(plain, given) if isinstance(given, Mapping) else range(len(given)))
        if isinstance(given, Mapping):
            given = {name: rows for name, rows in given.items() if rows or name in pieces.names}
        sizes = per_group(given, pieces.names, "group_sizes")
        if (sizes < 0).any():
            raise ValueError(f"group_sizes is negative for {pieces.names[int(sizes.argmin())]!r}")
        pieces.skipped = {name for name, rows in zip(pieces.names, sizes, strict=True) if not rows}
        pieces.sizes = sizes
        return pieces

    def contents(self) -> object:
        """Other containers may make their closures on demand, so only a pass can tell if they have changed."""
        if isinstance(self.closures, dict):
            return [(plain(name), closure) for name, closure in self.closures.items()]
        return list(self.closures) if isinstance(self.closures, list) else None


class LoaderSource:
    """A source of losses that are means over the rows of a loader."""

    def __init__(
        self,
        model: nn.Module,
        loader: Iterable[Any],
        loss_fn: Callable[[Any, Any], Tensor],
        unpack: Unpack | None,
        ignore_index: int | None,
        ranks: Ranks,
    ) -> None:
        if isinstance(loader, Iterator):
            raise TypeError("loader is an iterator, which can be read only once. Pass a DataLoader or a list.")
        if not callable(loss_fn):
            raise TypeError(f"loss_fn must be a function of (outputs, targets); got {loss_fn!r}")
        self._ignore_index = checked_ignore_index(ignore_index)
        self._model, self._batches, self._loss_fn = model, Batches(loader, unpack, ranks), loss_fn
        if self._batches.rows_are_random:  # two passes could agree by chance, so this is not left to them
            raise ValueError(
                "the loader samples its rows, or shuffles and drops its last batch, so its losses are random. Pass a "
                "loader that gives every row once: shuffling is fine with drop_last=False."
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> "LoaderSource":
        """A copy of the model reads the same loader."""
        twin = copy.copy(self)
        twin._model, twin._loss_fn = copy.deepcopy((self._model, self._loss_fn), memo)
        return twin

    def read(self) -> Pieces:
        return LoaderPieces(self._model, self._batches, self._loss_fn, self._ignore_index)

    def contents(self) -> None:
        """Every pass reads the loader anew."""
