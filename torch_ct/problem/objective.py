"""The arguments that define an objective, checked and put in the order of the groups or the parameters."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.dual.adversary import Adversary
from torch_ct.dual.domains import Simplex, finite_array
from torch_ct.dual.uncertainty import Uncertainty
from torch_ct.problem.hashing import hash_tensors
from torch_ct.problem.labels import plain

MAX_PARAMETERS = 2**26


@dataclass(frozen=True)
class Weighting:
    """How the losses are combined. `settings` describes that in plain values."""

    adversary: Adversary
    offsets: np.ndarray
    settings: dict[str, Any]


def group_weighting(
    names: list[Hashable], sizes: np.ndarray | None, uncertainty: Uncertainty | None, offsets: Any
) -> Weighting:
    if sizes is not None and not sizes.all():
        raise ValueError(f"group {names[int(sizes.argmin())]!r} is empty: it has no rows, or they all have weight 0")
    shift = np.zeros(len(names)) if offsets is None else per_group(offsets, names, "offsets", default=0.0)
    settings = {"offsets": shift.tolist() if shift.any() else None, "uncertainty": None, "reference": None}
    if uncertainty is None:
        return Weighting(Adversary(Simplex(len(names))), shift, settings)
    if not isinstance(uncertainty, Uncertainty):
        raise TypeError(f"uncertainty must be a CVaR, ChiSquarePenalty, L1Penalty or KLPenalty; got {uncertainty!r}")
    reference = np.ones(len(names)) if sizes is None else sizes
    if uncertainty.reference is not None:
        reference = per_group(uncertainty.reference, names, "reference")
        if (reference < 0).any() or abs(reference.sum() - 1) > 1e-5:
            raise ValueError(f"reference must be nonnegative and sum to 1; got {reference.tolist()}")
    reference = reference / reference.sum()
    settings |= {"uncertainty": uncertainty._describe(), "reference": reference.tolist()}
    return Weighting(uncertainty._adversary(reference), shift, settings)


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


def check_parameter_count(count: int) -> None:
    if count > MAX_PARAMETERS:
        raise ValueError(
            f"there are {count:,} parameters to train, and the limit is {MAX_PARAMETERS:,}, since the solver keeps up "
            "to about fifty float64 copies of them. Freeze the backbone, or use fewer features."
        )


def read_point(value: Any, shapes: Mapping[str, torch.Size], argument: str) -> Tensor:
    """A float64 copy, flat and on the CPU, of a module, a state dict, a list of tensors or a flat vector."""
    if isinstance(value, nn.Module):
        value = dict(value.named_parameters(remove_duplicate=False))
    if isinstance(value, Mapping):
        keys = {name: name if name in value else name.removeprefix("module.") for name in shapes}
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
