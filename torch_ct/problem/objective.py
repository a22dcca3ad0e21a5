"""The arguments that define an objective, checked and put in the order of the groups or the parameters."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.dual.domains import finite_array
from torch_ct.problem.hashing import hash_tensors


def plain(label: Any) -> Any:
    """A NumPy or torch scalar as the Python value that it stands for."""
    if isinstance(label, tuple):
        return tuple(map(plain, label))
    return label.item() if isinstance(label, np.generic | torch.Tensor) else label


def per_group(values: Any, names: list[Hashable], argument: str, default: float | None = None) -> np.ndarray:
    """A number for each of `names`, from a mapping by name or a sequence in their order."""
    if hasattr(values, "items"):
        table = {plain(name): value for name, value in values.items()}
        if unknown := list(table.keys() - set(names)):
            raise ValueError(f"{argument} has an entry for {unknown[0]!r}, which is not among {names[:20]}")
        if default is None and (missing := [name for name in names if name not in table]):
            raise ValueError(f"{argument} has no entry for {missing[0]!r}")
        values = [table.get(name, default) for name in names]
    array = finite_array(values, argument)
    if array.shape != (len(names),):
        raise ValueError(f"{argument} must have {len(names)} entries, one for each of {names[:20]}; got {array.shape}")
    return array


def unwrapped(name: str) -> str:
    """A parameter's name without what DDP and `torch.compile` add to it."""
    return ".".join(part for part in name.split(".") if part != "_orig_mod").removeprefix("module.")


def read_point(value: Any, shapes: Mapping[str, torch.Size], argument: str) -> Tensor:
    """A float64 copy, flat and on the CPU, of a module, a state dict, a list of tensors or a flat vector."""
    if isinstance(value, nn.Module):
        value = dict(value.named_parameters(remove_duplicate=False))
    if isinstance(value, Mapping):
        bare = {unwrapped(key): key for key in value if isinstance(key, str)}
        keys = {name: name if name in value else bare.get(unwrapped(name)) for name in shapes}
        if missing := [name for name, key in keys.items() if key not in value]:
            raise ValueError(f"{argument} has no tensor for the parameter {missing[0]!r}")
        value = [value[key] for key in keys.values()]
    total = sum(shape.numel() for shape in shapes.values())
    if isinstance(value, Tensor | np.ndarray):
        parts: Sequence[Any] = [value]
        shapes = {"vector": torch.Size([total])} if value.ndim == 1 or len(shapes) > 1 else shapes
    elif hasattr(value, "__iter__"):
        parts = list(value)
    else:
        raise TypeError(f"{argument} must be a module, a state dict or a list of tensors; got {type(value).__name__}")
    if len(parts) != len(shapes):
        raise ValueError(f"{argument} has {len(parts)} tensors, but {len(shapes)} parameters are trained")
    tensors = [
        part.detach().cpu().double() if isinstance(part, Tensor) else torch.tensor(finite_array(part, argument))
        for part in parts
    ]
    for tensor, (name, shape) in zip(tensors, shapes.items(), strict=True):
        if tensor.shape != shape:
            raise ValueError(f"{argument} has shape {tuple(tensor.shape)} for {name!r}, which has {tuple(shape)}")
        if not tensor.isfinite().all():
            raise ValueError(f"{argument} holds NaN or inf for {name!r}")
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def describe_anchor(anchor: Tensor) -> str | None:
    return hash_tensors([anchor]) if anchor.any() else None
