"""Let code run that mixes dtypes, such as float64 data with a float32 model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_ct.problem.parameters import float64_device


class MixedDtypes(TorchFunctionMode):
    """A torch mode that lets operations mix dtypes and devices.

    A call that fails on several floating dtypes or devices is made again in float64, on the first one's device.

    `needed` says that one was.
    """

    needed = False

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.call(func, args, kwargs or {})

    def call(self, func: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        try:
            return func(*args, **kwargs)
        except (RuntimeError, TypeError):
            tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
            dtypes = {tensor.dtype for tensor in tensors if tensor.is_floating_point()}
            if len(dtypes) < 2 and len({tensor.device for tensor in tensors}) < 2:
                raise
        name = getattr(func, "__name__", "")
        in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        dtype, device = tensors[0].dtype, tensors[0].device
        dtype, device = (dtype, device) if in_place else (torch.float64, float64_device(device))

        def convert(tensor: Tensor) -> Tensor:
            return tensor.to(device).to(dtype) if tensor.is_floating_point() else tensor.to(device)

        args, kwargs = tree_map_only(Tensor, convert, (args, kwargs))
        result = func(*args, **kwargs)
        self.needed = True
        return result
