"""When two results of a network count as the same."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torch_ct.problem.flags import without_tf32

# In epsilons. A long sum in float32 or float64 rounds at every term. Narrower dtypes add up in float32, and round
# only their operands and their result.
_WIDE_EPSILONS, _NARROW_EPSILONS = 256, 1
_TF32_EPSILON = 2.0**-10
FLOAT32_ROUNDOFF = _WIDE_EPSILONS * torch.finfo(torch.float32).eps
DEPTH = 10  # the layers of a backbone together round this much more than one does
_TF32_SPREAD = 3  # two results that TF32 has rounded are at most this much further apart than one is from the exact
_COMPARED_VALUES = 2**22  # 32 MB in float64


def roundoff(*tensors: Tensor) -> float:
    """The relative error of a layer that reads or makes these tensors, as the user has set up their device.

    Weights of eight bits are left out: they are stored so, and are the same in every run.
    """
    epsilon = max(
        torch.finfo(tensor.dtype).eps for tensor in tensors if tensor.is_floating_point() and tensor.itemsize > 1
    )
    if epsilon == torch.finfo(torch.float32).eps:
        cpu_precision = torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
        if any(tensor.is_cuda for tensor in tensors):  # convolutions use TF32 by default
            epsilon = _TF32_EPSILON
        elif cpu_precision in ("tf32", "bf16"):
            epsilon = _TF32_EPSILON if cpu_precision == "tf32" else torch.finfo(torch.bfloat16).eps
    return epsilon * (_WIDE_EPSILONS if epsilon < _TF32_EPSILON else _NARROW_EPSILONS)


def network_roundoff(model: nn.Module, features: Tensor) -> float:
    """The same for all the layers that made these features. Under autocast they are narrower than their parameters."""
    kind = features.device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        features = features.to(torch.get_autocast_dtype(kind))
    return DEPTH * roundoff(features if features.is_floating_point() else features.float(), *model.parameters())


def drift(first: Tensor, second: Tensor) -> float:
    """The largest change of a column of features, over its own size plus that of a typical column.

    One norm over all columns would let a single large column hide a change in the rest. A model may pad to the longest
    sequence in its batch, so only the positions that both have are compared.
    """
    common = tuple(slice(min(sizes)) for sizes in zip(first.shape, second.shape, strict=True))
    if not first[common].numel():
        return 0.0
    first, second = (part.nan_to_num(0, 0, 0) for part in sampled_rows(first[common], second[common]))
    sizes = torch.maximum(first.norm(dim=0), second.norm(dim=0))
    return float(((first - second).norm(dim=0) / (sizes + sizes[sizes > 0].median())).max()) if sizes.any() else 0.0


def tf32_explains(fresh: Tensor, stored: Tensor, compute: Callable[[], Tensor]) -> bool:
    """TF32's rounding varies with the batch's size. To measure it, `compute` makes `fresh` again without TF32."""
    with without_tf32():
        rounding = drift(fresh, compute())
    return drift(fresh, stored) <= _TF32_SPREAD * min(rounding, DEPTH * _TF32_EPSILON)


def sampled_rows(*tensors: Tensor) -> list[Tensor]:
    """The same rows of each tensor, as exact matrices. All rows, unless they would take much memory, as pixels do."""
    step = 1 + max(tensor.numel() for tensor in tensors) // _COMPARED_VALUES
    return [exact(tensor.reshape(-1, tensor.shape[-1])[::step]) for tensor in tensors]


def exact(tensor: Tensor) -> Tensor:
    """In float64 on the CPU. It is moved before it is cast, since some devices have no float64."""
    return tensor.detach().cpu().double()
