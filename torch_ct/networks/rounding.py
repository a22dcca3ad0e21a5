"""When two results of a network count as the same."""

import torch
from torch import Tensor

# In epsilons. A long sum in float32 or float64 rounds at every term. Narrower dtypes add up in float32, and round
# only their operands and their result.
_WIDE_EPSILONS, _NARROW_EPSILONS = 256, 1
_TF32_EPSILON = 2.0**-10
_COMPARED_VALUES = 2**22  # 32 MB in float64


def roundoff(*tensors: Tensor) -> float:
    """The relative error of a layer that reads or makes these tensors, as the user has set up their device."""
    epsilon = max(torch.finfo(tensor.dtype).eps for tensor in tensors if tensor.is_floating_point())
    if epsilon == torch.finfo(torch.float32).eps:
        cpu_precision = torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
        if any(tensor.is_cuda for tensor in tensors):  # convolutions use TF32 by default
            epsilon = _TF32_EPSILON
        elif cpu_precision in ("tf32", "bf16"):
            epsilon = _TF32_EPSILON if cpu_precision == "tf32" else torch.finfo(torch.bfloat16).eps
    return epsilon * (_WIDE_EPSILONS if epsilon < _TF32_EPSILON else _NARROW_EPSILONS)


def features_differ(first: Tensor, second: Tensor, tolerance: float) -> bool:
    """Whether a column differs by more than `tolerance` times its own size plus that of a typical column.

    One norm over all columns would let a single large column hide a change in the rest.
    """
    if not first.numel():
        return False
    first, second = (part.nan_to_num(0, 0, 0) for part in sampled_rows(first, second))
    sizes = torch.maximum(first.norm(dim=0), second.norm(dim=0))
    return bool(sizes.any() and ((first - second).norm(dim=0) > tolerance * (sizes + sizes[sizes > 0].median())).any())


def sampled_rows(*tensors: Tensor) -> list[Tensor]:
    """The same rows of each tensor, as exact matrices. All rows, unless they would take much memory, as pixels do."""
    step = 1 + max(tensor.numel() for tensor in tensors) // _COMPARED_VALUES
    return [exact(tensor.reshape(-1, tensor.shape[-1])[::step]) for tensor in tensors]


def exact(tensor: Tensor) -> Tensor:
    """In float64 on the CPU. It is moved before it is cast, since some devices have no float64."""
    return tensor.detach().cpu().double()
