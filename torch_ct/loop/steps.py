"""The optimizer's steps through one epoch of `GroupDROLoop.fit`."""

from collections.abc import Callable, Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torch_ct.loop.schedule import Schedule
from torch_ct.loop.task import Task
from torch_ct.networks.calling import device_of
from torch_ct.problem.tolerance import number
from torch_ct.problem.warn import warn
from torch_ct.rows.batches import Batch, Batches, NoRowsError, read_arrays


def check_count(value: Any, name: str, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be an integer, {least} or more; got {value!r}")


@dataclass(frozen=True)
class Steps:
    """The training steps of `GroupDROLoop.fit`.

    `weigh` is the loop's `loss`. The other fields are `fit`'s arguments, which construction checks.
    """

    task: Task
    batches: Batches
    weigh: Callable[[Tensor, Any], Tensor]
    optimizer: Any
    schedule: Schedule
    accumulate: int
    autocast: torch.dtype | None
    scaler: Any
    max_grad_norm: float | None

    def __post_init__(self) -> None:
        if not all(hasattr(self.optimizer, name) for name in ("step", "zero_grad", "param_groups")):
            raise TypeError(f"optimizer must be a torch optimizer; got {type(self.optimizer).__name__}")
        if set(map(id, self._parameters())).isdisjoint(id(p) for p in self.task.model.parameters() if p.requires_grad):
            raise ValueError(
                "the optimizer holds none of the model's trainable parameters, so nothing would be trained"
            )
        if self.autocast not in (None, torch.float16, torch.bfloat16):
            raise TypeError(f"autocast must be torch.bfloat16, torch.float16 or None; got {self.autocast!r}")
        if self.scaler is not None and not callable(getattr(self.scaler, "unscale_", None)):
            raise TypeError(f"scaler must be a torch.amp.GradScaler; got {type(self.scaler).__name__}")
        if self.max_grad_norm is not None:
            number(self.max_grad_norm, "max_grad_norm")
        if self._searches_lines and (self.accumulate > 1 or self.scaler is not None or self.max_grad_norm is not None):
            raise ValueError("LBFGS runs each batch several times, so it takes no accumulate, scaler or max_grad_norm")

    def run_epoch(self, epoch: int, asked_to_stop: Callable[[], bool]) -> None:
        """A collective. It raises `KeyboardInterrupt` on all ranks at the same batch if one is `asked_to_stop`."""
        self.optimizer.zero_grad()
        count = 0
        with closing(read_arrays(self.batches, f"epoch {epoch}")) as stream:
            for count, batch in enumerate(self._in_step(stream, asked_to_stop), 1):
                if self._searches_lines:
                    self._step(partial(self._fresh_backward, batch))
                else:
                    self._backward(batch)
                    if count % self.accumulate == 0:
                        self._step()
        if not count:
            raise NoRowsError(f"the loader gave no rows in epoch {epoch}. If it is a generator, it may be used up.")
        if count % self.accumulate:
            self._step()

    @property
    def _searches_lines(self) -> bool:
        return isinstance(self.optimizer, torch.optim.LBFGS)

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.optimizer.param_groups for parameter in group["params"]]

    def _in_step(self, stream: Iterator[Batch], asked_to_stop: Callable[[], bool]) -> Iterator[Batch]:
        """The batches for as long as every rank has one. A rank that went on alone would wait for ever."""
        ranks = self.task.ranks
        if ranks.size == 1:
            yield from stream
            return
        while True:
            batch = next(stream, None)
            stops, ended = ranks.sum(torch.tensor([asked_to_stop(), batch is None], device="cpu").long()).tolist()
            if stops:
                raise KeyboardInterrupt
            if 0 < ended < ranks.size:
                warn("the ranks have different numbers of batches, so each epoch ends with the shortest loader.")
            if ended or batch is None:
                return
            yield batch

    def _backward(self, batch: Batch) -> Tensor:
        kind = device_of(self.task.model).type
        with torch.enable_grad(), nullcontext() if self.autocast is None else torch.autocast(kind, self.autocast):
            loss = self.weigh(*self.task.losses(batch, self.batches)) / self.accumulate
        with torch.enable_grad():
            (loss if self.scaler is None else self.scaler.scale(loss)).backward()
        return loss

    def _fresh_backward(self, batch: Batch) -> Tensor:
        self.optimizer.zero_grad()
        torch.clear_autocast_cache()
        return self._backward(batch)

    def _step(self, *closure: Callable[[], Tensor]) -> None:
        if self.max_grad_norm is not None:
            if self.scaler is not None:
                self.scaler.unscale_(self.optimizer)
            torch.nn.utils.clip_grad_norm_(self._parameters(), self.max_grad_norm)
        if self.scaler is None:
            self.optimizer.step(*closure)
        else:
            self.scaler.step(self.optimizer)
            self.scaler.update()
        self.optimizer.zero_grad()
        torch.clear_autocast_cache()  # or an autocast block around `fit` would go on with the old weights
        self.schedule.after_step()
