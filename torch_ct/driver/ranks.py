"""The ranks of a `torch.distributed` process group, or a single process standing in for one."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torch_ct.driver.interrupts import deferred_ctrl_c

Value = TypeVar("Value")

_LONGEST_WAIT = timedelta(days=14)  # no limit in effect; in milliseconds it still fits the 32 bits of a socket's timer


class Ranks:
    """The processes that share a problem, and the ways in which they exchange values.

    Every method is a collective: all ranks call it, in the same order. Rank 0 is the leader.
    """

    def __init__(self, process_group: Any = None) -> None:
        if process_group is not None and not (dist.is_available() and isinstance(process_group, dist.ProcessGroup)):
            raise TypeError(
                "process_group must be a torch.distributed.ProcessGroup that this rank belongs to, such as "
                f"torch.distributed.group.WORLD; got {process_group!r}"
            )
        self.group: Any = process_group
        self.size = 1 if process_group is None else dist.get_world_size(process_group)
        self.own = 0 if process_group is None else dist.get_rank(process_group)
        self.leads = self.own == 0
        self._pressed = self._stopped = False  # Ctrl-C has reached this rank; all ranks have raised it

    def __deepcopy__(self, _: dict[int, Any]) -> "Ranks":
        return self

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value, in rank order."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=self.group)
        return values

    def leaders(self, value: Value) -> Value:
        """The first rank's value, so that rounding cannot make ranks decide differently."""
        return self.gather(value if self.leads else None)[0]  # type: ignore[return-value]

    def together(self, work: Callable[[], Value]) -> Value:
        """Run local `work`. If it raises on any rank, it raises on all."""
        if self.size == 1:
            return work()
        result, error = self.attempt(work)
        if error is not None:
            raise error
        return result

    def attempt(self, work: Callable[[], Any]) -> tuple[Any, BaseException | None]:
        """The result of local `work`; and its error, or else that of the first rank on which it raised."""
        result, own = None, None
        try:
            if self._pressed and not self._stopped:
                raise KeyboardInterrupt
            result = work()
        except BaseException as caught:
            own = caught
        with self.without_timeout():
            errors = self.gather(None if own is None else portable(own))
        self._stopped |= any(isinstance(error, KeyboardInterrupt) for error in errors)
        for rank, other in enumerate(errors):
            if own is None and other is not None:
                other.add_note(f"(raised on rank {rank})")
                return result, other
        return result, own

    @contextmanager
    def stopping_together(self) -> Iterator[None]:
        """Hold Ctrl-C back until the next `attempt`, where all ranks raise it once, whichever of them got it.

        Raised anywhere else, it would leave the ranks at different collectives. A second Ctrl-C is not held back.
        """
        if self.size == 1:
            yield
            return
        self._pressed = self._stopped = False
        try:
            with deferred_ctrl_c(lambda: setattr(self, "_pressed", True)):
                yield
                self.together(lambda: None)
        finally:
            self._pressed = False

    @contextmanager
    def without_timeout(self) -> Iterator[None]:
        """Let Gloo wait for a rank with a larger shard: one that dies still fails the collective, as it disconnects.

        Other backends keep their timeout. Within a host, it is all that tells NCCL that a rank has died.
        """
        if self.size == 1 or self._backends().get("cpu") != "gloo":
            yield
            return
        gloo = self.group._get_backend(torch.device("cpu"))  # torch has no public way to read a timeout
        gloo = getattr(gloo, "wrapped_pg", gloo)  # TORCH_DISTRIBUTED_DEBUG=DETAIL puts a wrapper around it
        before = gloo.options._timeout
        gloo._set_default_timeout(_LONGEST_WAIT)
        try:
            yield
        finally:
            gloo._set_default_timeout(before)

    def sum(self, tensor: Tensor) -> Tensor:
        """Sum a tensor over the ranks, in place."""
        return self._in_place(dist.all_reduce, tensor) if self.size > 1 else tensor

    def broadcast(self, tensor: Tensor) -> Tensor:
        """Overwrite a tensor with the leader's."""
        return self._in_place(dist.broadcast, tensor, group_src=0) if self.size > 1 else tensor

    def sum_array(self, values: Any) -> Any:
        """The sum over the ranks of a small host value."""
        return sum(self.gather(values))

    def _in_place(self, collective: Callable[..., object], tensor: Tensor, **options: int) -> Tensor:
        staged = self._staged(tensor)
        collective(staged, group=self.group, **options)
        return tensor if staged is tensor else tensor.copy_(staged)

    def _staged(self, tensor: Tensor) -> Tensor:
        """The tensor on a device that the group can send from. NCCL cannot from the CPU, and no backend from MPS."""
        if torch.compiler.is_compiling():  # a compiled graph cannot ask for the backends
            return tensor
        kinds = list(self._backends())
        if tensor.device.type in kinds and tensor.device.type != "mps":
            return tensor.contiguous()
        return tensor.to("cpu" if "cpu" in kinds else kinds[0]).contiguous()

    def _backends(self) -> dict[str, str]:
        """The backend for each type of device."""
        return dict(pair.split(":") for pair in dist.get_backend_config(self.group).split(","))


def portable(error: BaseException) -> BaseException:
    """The error, or its text if it would not survive the trip to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
