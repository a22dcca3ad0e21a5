"""A run's state as plain containers and tensors, which `torch.load(weights_only=True)` accepts.

The search's memory is a cache, which only the code that wrote it reads back. So its classes and fields may change.
Float64 tensors are kept as their bits, since `map_location` may name a device that has no float64.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields
from enum import Enum
from typing import Any, TypeVar

import numpy as np
import torch

Kind = TypeVar("Kind", bound=type)

_KINDS: dict[str, Any] = {}
_TAGS: dict[type, str] = {}
_SHARED = ("oracle", "problem", "bracket", "tolerance", "choice")  # fields that refer to the run's one such object


def checkpointed(tag: str) -> Callable[[Kind], Kind]:
    """Let checkpoints hold a dataclass or an enum. A dataclass may tidy itself in a `before_saving` method."""

    def register(kind: Kind) -> Kind:
        _KINDS[tag], _TAGS[kind] = kind, tag
        return kind

    return register


def pack(value: Any) -> Any:
    """A copy of `value` without the shared fields."""
    if isinstance(value, Enum):
        return {"kind": _TAGS[type(value)], "value": value.value}
    if hasattr(value, "__dataclass_fields__"):
        if hasattr(value, "before_saving"):
            value.before_saving()
        own = {item.name: pack(getattr(value, item.name)) for item in fields(value) if item.name not in _SHARED}
        return {"kind": _TAGS[type(value)], "fields": own}
    if isinstance(value, np.ndarray):
        return {"array": pack(torch.from_numpy(value.copy()))}
    if isinstance(value, list | tuple):
        return type(value)(map(pack, value))
    if isinstance(value, torch.Tensor):
        return {"float64": value.clone().view(torch.int64)} if value.dtype == torch.float64 else value.clone()
    return value.item() if isinstance(value, np.generic) else value


def unpack(value: Any, shared: Mapping[str, Any], device: torch.device) -> Any:
    """What `pack` was given, on `device` and with the shared fields taken from `shared`."""
    if isinstance(value, torch.Tensor):
        return value.to(device, copy=True)
    if isinstance(value, list | tuple):
        return type(value)(unpack(item, shared, device) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return unpack(value["array"], shared, torch.device("cpu")).numpy()
    if "float64" in value:
        return value["float64"].to(device, copy=True).view(torch.float64)
    kind = _KINDS[value["kind"]]
    if "value" in value:
        return kind(value["value"])
    own = {name: unpack(item, shared, device) for name, item in value["fields"].items()}
    return kind(**own, **{item.name: shared[item.name] for item in fields(kind) if item.name in _SHARED})
