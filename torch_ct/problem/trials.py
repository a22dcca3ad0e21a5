"""Call the user's code on inputs that this package made up, and that the code may not be able to take.

On the CPU, an index out of range raises. On CUDA it trips an assertion in the kernel, after which every use of the
device fails until the process ends. So a trial checks each index before the kernel gets it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torch_ct.problem.flags import eagerly
from torch_ct.problem.isolation import in_turn

_Range = tuple[Tensor, int, int]  # indices, the least that they may be, and the first that is too large

_ALONG_DIM = {"gather", "scatter", "scatter_add", "scatter_reduce", "index_select", "index_add", "index_copy"}
_ALONG_DIM |= {"index_reduce", "index_fill", "take_along_dim"}
_COUNT_FROM_THE_END = {"index_fill", "take_along_dim"}
_BY_AXIS = {"index", "index_put", "index_put_impl", "unsafe_index", "unsafe_index_put"}
_TABLES = {"embedding", "embedding_bag", "embedding_bag_forward_only", "embedding_renorm"}
_CLASS_LOSSES = {"nll_loss_forward", "nll_loss2d_forward", "nll_loss_nd", "cross_entropy_loss", "multi_margin_loss"}


@contextmanager
def trial_call() -> Iterator[None]:
    """Inside, an argument that a CUDA kernel would assert on raises an `IndexError` or a `ValueError` instead."""
    with in_turn(), eagerly(), _CheckedArguments():  # a dispatch mode sets flags of the whole process
        yield


class _CheckedArguments(TorchDispatchMode):
    """A torch mode that checks each operation's arguments before it runs."""

    supports_higher_order_operators = True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the code runs eagerly here, and skipping Dynamo takes seconds to import it

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if isinstance(func, torch._ops.OpOverload) and func.namespace == "aten":
            name, parameters = func.overloadpacket.__name__.strip("_"), func._schema.arguments
            given: dict[str, Any] = {parameter.name: parameter.default_value for parameter in parameters}
            given |= dict(zip(given, args, strict=False)) | (kwargs or {})
            for indices, low, end in _ranges(name, given):
                if len(outside := indices[(indices < low) | (indices >= end)]):
                    raise IndexError(f"index {int(outside[0])} is out of bounds for {name}, with size {end}")
            if name == "binary_cross_entropy":
                _check_probabilities(given["self"], given["target"])
        return func(*args, **(kwargs or {}))


def _ranges(name: str, given: dict[str, Any]) -> Iterator[_Range]:
    """For an operation's name and its arguments. Shapes that do not fit are left to torch, which checks them first."""
    source: Any = given.get("self")
    if name in _TABLES:
        yield given["indices"], 0, len(given.get("weight", source))
    elif not isinstance(source, Tensor) or not source.dim():
        return
    elif name in _ALONG_DIM and isinstance(given["dim"], int):
        size = source.size(given["dim"])
        yield given["index" if "index" in given else "indices"], -size if name in _COUNT_FROM_THE_END else 0, size
    elif name in ("take", "put"):
        yield given["index"], -source.numel(), source.numel()
    elif name in _BY_AXIS:
        axis = 0
        for index in given["indices"]:
            is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
            if index is not None and not is_mask:
                yield index, -source.size(axis), source.size(axis)
            axis += index.dim() if is_mask else 1
    elif name in _CLASS_LOSSES and not (target := given["target"]).is_floating_point():
        counted = target[target != given["ignore_index"]] if "ignore_index" in given else target
        yield counted, 0, source.size(min(1, source.dim() - 1))
    elif name == "multilabel_margin_loss_forward":
        yield given["target"], -1, source.size(-1)


def _check_probabilities(*tensors: Tensor) -> None:
    if not all(((tensor >= 0) & (tensor <= 1)).all() for tensor in tensors):
        raise ValueError("all elements of binary_cross_entropy's input and target should be between 0 and 1")
