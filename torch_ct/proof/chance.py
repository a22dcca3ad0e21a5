"""Follow the random numbers that recorded code draws from torch, to learn whether anything looks at them."""

import sys
from collections.abc import Iterable
from types import FrameType
from weakref import WeakSet

import torch

_SEEDS_A_LOADER = "random"  # `random_()` gives a DataLoader its seed, also when it does not shuffle
_SHUFFLES = "randperm"


class DrawTrail:
    """A record of where the random numbers that some code draws go.

    A draw that nothing reads cannot change the losses. LayerDrop makes such a draw in eval mode.

    Attributes:
        looked_at: Whether some code has read a draw, apart from a DataLoader's own.
        shuffled: Whether a DataLoader shuffled its rows.
        has_threads: Whether the code ran in other threads too, where a frozen layer draws out of sight.
        unread: The memory that holds the draws so far.
    """

    def __init__(self) -> None:
        self.looked_at = self.shuffled = self.has_threads = False
        self.unread: WeakSet[torch.UntypedStorage] = WeakSet()

    def drew(self, operation: str, storages: Iterable[torch.UntypedStorage | None]) -> None:
        if operation in (_SEEDS_A_LOADER, _SHUFFLES) and _calling_module().startswith("torch.utils.data."):
            self.shuffled |= operation == _SHUFFLES
            return
        for storage in storages:
            if storage is None:
                self.looked_at = True
            else:
                self.unread.add(storage)

    def read(self, storages: Iterable[torch.UntypedStorage | None]) -> None:
        self.looked_at = self.looked_at or any(storage in self.unread for storage in storages if storage is not None)


def _calling_module() -> str:
    """The module whose call of torch is being recorded."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_name != "__torch_function__":
        frame = frame.f_back
    return "" if frame is None or frame.f_back is None else frame.f_back.f_globals.get("__name__", "")
