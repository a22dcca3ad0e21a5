"""Losses whose rows are spread over several processes.

Only the leader runs the solver, so ranks cannot branch differently. It sends each request, every rank evaluates its
own rows and says whether that failed, and one all-reduce adds the results.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_ct.driver.ranks import Ranks, portable
from torch_ct.driver.sharded_split import RankSplit, ShardedSplit
from torch_ct.problem.losses import Choice, Losses, Proof
from torch_ct.problem.split import Split
from torch_ct.proof.trial_points import TrialPoints

Result = TypeVar("Result")


@dataclass(frozen=True)
class _End:
    """The leader's last message: what its work returned, or what it raised."""

    result: Any = None
    error: BaseException | None = None


class ShardedLosses(Losses):
    """The groups' losses, added up over the ranks that hold their rows.

    `local` returns this rank's share of each group's loss. `like` is a point.

    `split` is that share as a smooth part plus kinks, if the interior-point method is to search.
    """

    def __init__(self, local: Losses, ranks: Ranks, like: Tensor, split: Split | None = None) -> None:
        self.local, self.ranks, self._like = local, ranks, like
        self._trials = TrialPoints(like)
        offers = ranks.gather((local.cheap_jacobian, local.offers_float32))
        self.cheap_jacobian, self.offers_float32 = map(all, zip(*offers, strict=True))
        self.curvature_cost, self.sketch_plan = local.curvature_cost, local.sketch_plan
        self.arrangement, self.subspace_plan = local.arrangement, local.subspace_plan
        proofs = ranks.gather(local.proof)
        self._proof = next((proof for proof in proofs if not proof.convex), proofs[0])
        self.broken = False  # a collective has failed, so a rank is gone and another would only wait
        self._own_split = None if split is None or ranks.size == 1 else RankSplit(split, local, ranks)
        self.split = (
            split if self._own_split is None else ShardedSplit(self._own_split, partial(self._ask, "split", like))
        )

    @property
    def proof(self) -> Proof:
        return self._proof

    @property
    def smooth(self) -> bool:
        return self.local.smooth

    def lead(self, work: Callable[[], Result]) -> Result:
        """Run `work` on the leader while the others serve its passes. All return its result, or all raise."""
        if self.ranks.size == 1:
            return work()
        with self.ranks.without_timeout():  # every pass waits for the largest shard
            if not self.ranks.leads:
                return self._follow()
            try:
                result = work()
            except BaseException as error:
                self._stop(_End(error=portable(error)))
                raise
            self._stop(_End(result))
        return result

    def snap(self, x: Tensor) -> Tensor:
        return self.local.snap(x)

    def values(self, x: Tensor) -> Tensor:
        return self._try("values", x)

    def weighted(self, x: Tensor, w: np.ndarray) -> tuple[Tensor, Tensor]:
        return self._try("weighted", x, w)

    def lowered(self, x: Tensor, w: np.ndarray, slopes: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        return self._ask("lowered", x, w, slopes)

    def jacobian(self, x: Tensor, in_float32: bool) -> tuple[Tensor, Tensor]:
        return self._try("jacobian", x, in_float32)

    def respond(self, x: Tensor, choose: Choice) -> tuple[Tensor, Tensor] | None:
        return self._try("respond", x, choose) if self.ranks.size == 1 else None

    def curvature(self, x: Tensor, w: np.ndarray, basis: Tensor | None = None) -> list[Tensor]:
        return self._ask("curvature", x, w, basis)

    def moments(self, x: Tensor, w: np.ndarray, probes: Tensor | None) -> list[Tensor]:
        return self._ask("moments", x, w, probes)

    def forward(self, x: Tensor, in_float32: bool) -> Tensor:
        return self._try("forward", x, in_float32)

    def backward(self, x: Tensor, w: np.ndarray, in_float32: bool) -> Tensor:
        return self._try("backward", x, w, in_float32)

    def sketch(self, x: Tensor, w: np.ndarray) -> list[Tensor]:
        return self._ask("sketch", x, w)

    def _try(self, method: str, x: Tensor, *arguments: Any) -> Any:
        """`_ask`, at a point where the user's code may have no loss."""
        return self._trials.evaluate(method, lambda point: self._ask(method, point, *arguments), x)

    def _ask(self, method: str, x: Tensor, *arguments: Any) -> Any:
        """On the leader: the sum over the ranks of that method of `local`."""
        if self.broken:
            raise RuntimeError("a rank has left the process group. Start all of them again, from a checkpoint.")
        if self.ranks.size == 1:
            return getattr(self.local, method)(x, *arguments)
        self.broken = True
        self.ranks.leaders((method, tuple(item.cpu() if isinstance(item, Tensor) else item for item in arguments)))
        total, error = self._serve(method, self.ranks.broadcast(x.clone()), arguments)
        self.broken = False
        if error is not None:
            raise error
        return total

    def _follow(self) -> Any:
        self.broken = True
        message: Any
        while not isinstance(message := self.ranks.leaders(None), _End):
            method, arguments = message
            self._serve(method, self.ranks.broadcast(torch.empty_like(self._like)), arguments)
        self.broken = False
        if message.error is not None:
            raise message.error
        return message.result

    def _stop(self, end: _End) -> None:
        if not self.broken:
            self.ranks.leaders(end)

    def _serve(self, method: str, x: Tensor, arguments: tuple[Any, ...]) -> tuple[Any, BaseException | None]:
        """The summed tensor or tensors of one pass, or else the error of a rank on which it failed."""
        serves_split = self._own_split is not None and method in ("split", "lowered")
        work = getattr(self._own_split if serves_split else self.local, method)
        own, error = self.ranks.attempt(lambda: work(x, *arguments))
        if error is not None or not len(own):
            return own, error
        if isinstance(own, Tensor):
            return self.ranks.sum(own.clone()), None
        sums = self.ranks.sum(torch.cat([part.flatten() for part in own])).split([part.numel() for part in own])
        return type(own)(total.view(part.shape) for total, part in zip(sums, own, strict=True)), None
