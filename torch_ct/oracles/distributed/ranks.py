"""The ranks of a `torch.distributed` process group, or a single process standing in for one."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor

Value = TypeVar("Value")


class Ranks:
    """Every method is a collective: all ranks call it, in the same order. Rank 0 is the leader."""

    def __init__(self, process_group: Any = None) -> None:
        if process_group is not None and not (dist.is_available() and isinstance(process_group, dist.ProcessGroup)):
            raise TypeError(
                "process_group must be a torch.distributed.ProcessGroup that this rank belongs to, such as "
                f"torch.distributed.group.WORLD; got {process_group!r}"
            )
        self.group = process_group
        self.size = 1 if process_group is None else dist.get_world_size(process_group)
        self.leads = process_group is None or dist.get_rank(process_group) == 0

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value, in rank order."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=self.group)
        return values

    def together(self, work: Callable[[], Value]) -> Value:
        """Run local `work`. If it raises on any rank, it raises on all, so that none is left waiting."""
        if self.size == 1:
            return work()
        try:
            result = work()
        except BaseException as error:
            self.gather(portable(error))
            raise
        self.raise_any(None)
        return result

    def raise_any(self, error: BaseException | None) -> None:
        """Raise this rank's error, or else that of the first rank which has one."""
        errors = self.gather(None if error is None else portable(error))
        if error is not None:
            raise error
        for rank, other in enumerate(errors):
            if other is not None:
                other.add_note(f"(raised on rank {rank})")
                raise other

    def sum(self, tensor: Tensor) -> Tensor:
        """Sum a tensor over the ranks, in place."""
        if self.size > 1:
            dist.all_reduce(tensor, group=self.group)
        return tensor

    def broadcast(self, tensor: Tensor) -> Tensor:
        """Overwrite a tensor with the leader's."""
        if self.size > 1:
            dist.broadcast(tensor, group=self.group, group_src=0)
        return tensor

    def sum_array(self, values: Any) -> Any:
        """The sum over the ranks of a small host value."""
        return sum(self.gather(values))


def portable(error: BaseException) -> BaseException:
    """The error, or its text if it would not survive the trip to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
