"""A `Split` whose rows are spread over several processes.

The leader's method keeps a few numbers for every rank's kinks, in the order of the ranks. The features stay where they
are. Each request is a sum over the ranks, in which a rank gives zeros for the kinks of the others.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ct.driver.ranks import Ranks
from torch_ct.problem.losses import Losses
from torch_ct.problem.split import Kinks, Split

_TAKE_KINKS = ("pull", "jacobian", "bend")  # their last argument has a value for each kink
_GIVE_KINKS = ("evaluate", "along")  # their first result has


class RankSplit:
    """One rank's share of a `Split`.

    Serves this rank's part of each request. `kinks` are those of all ranks. Construction is a collective.
    """

    def __init__(self, local: Split, program: Losses, ranks: Ranks) -> None:
        self.local, self._program = local, program
        parts, linear = zip(*ranks.gather((local.kinks, local.is_linear)), strict=True)
        self.kinks, self.is_linear = Kinks.joined(parts), all(linear)
        earlier = Kinks.joined(parts[: ranks.own])
        self._kinks = slice(len(earlier.groups), len(earlier.groups) + len(local.kinks.groups))
        self._slopes = slice(earlier.slopes, earlier.slopes + local.kinks.slopes)

    def split(self, like: Tensor, name: str, *arguments: Any) -> list[Tensor]:
        """The results of that method of a `Split`."""
        if name in _TAKE_KINKS:
            arguments = *arguments[:-1], arguments[-1][self._kinks]
        result = getattr(self.local, name)(*arguments)
        results = [] if result is None else list(result) if isinstance(result, tuple) else [result]
        if name in _GIVE_KINKS:
            own, results[0] = results[0], np.zeros(len(self.kinks.groups))
            results[0][self._kinks] = own
        return [torch.from_numpy(part) for part in results]

    def lowered(self, x: Tensor, w: np.ndarray, slopes: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        return self._program.lowered(x, w, slopes[self._slopes])


class ShardedSplit(Split):
    """A `Split` that adds up the shares of all ranks.

    The leader's view. `ask` takes a method's name and arguments, and returns the sums of its results.
    """

    def __init__(self, own: RankSplit, ask: Callable[..., list[Tensor]]) -> None:
        self.kinks, self.blocks, self.is_linear, self._ask = own.kinks, own.local.blocks, own.is_linear, ask

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, smooth = self._ask("evaluate", x)
        return z.numpy(), smooth.numpy()

    def along(self, step: np.ndarray) -> np.ndarray:
        return self._ask("along", step)[0].numpy()

    def pull(self, forces: np.ndarray) -> np.ndarray:
        return self._ask("pull", forces)[0].numpy()

    def jacobian(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return self._ask("jacobian", x, slopes)[0].numpy()

    def bend(self, x: np.ndarray, w: np.ndarray, stiffness: np.ndarray) -> None:
        self._ask("bend", x, w, stiffness)

    def diagonal(self) -> np.ndarray:
        return self._ask("diagonal")[0].numpy()

    def block(self, index: np.ndarray) -> np.ndarray:
        return self._ask("block", index)[0].numpy()

    def times(self, step: np.ndarray) -> np.ndarray:
        return self._ask("times", step)[0].numpy()
