"""Read (inputs, targets, groups) from the forms that batches take, and call a model on the inputs."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DistributedSampler

Unpack = Callable[[Any], tuple[Any, Any, Any]]

_TARGET_KEYS = ("labels", "label", "targets", "target", "y")
_GROUP_KEYS = ("groups", "group", "group_ids", "group_id", "g")
_OUTPUT_KEYS = ("logits", "pooler_output", "out")
_MEND = "Pass unpack=, a function from a batch to (inputs, targets, groups)."


def read_batches(loader: Iterable[Any], unpack: Unpack | None = None) -> Iterator[tuple[Any, Any, Any]]:
    """Yield (inputs, targets, groups), without the repeated rows with which a `DistributedSampler` pads this rank.

    A batch is a triple, a dict, or whatever `unpack` turns into a triple. In a dict, the entries other than the
    targets and the groups are the inputs. Empty batches are skipped.
    """
    remaining = _unpadded_length(loader)
    for batch in loader:
        parts = _split(batch) if unpack is None else unpack(batch)
        if not isinstance(parts, tuple | list) or len(parts) != 3:
            raise TypeError(f"unpack must return (inputs, targets, groups); it returned {_describe(parts)}")
        inputs, targets, groups = parts
        rows = _length(targets, "targets")
        if _length(groups, "groups") != rows:
            raise ValueError(f"a batch has {rows} targets but {len(groups)} groups; each row needs one of each")
        if remaining is not None:
            if rows > remaining:
                rows = remaining
                inputs, targets, groups = (take_rows(part, slice(rows)) for part in parts)
            remaining -= rows
        if rows:
            yield inputs, targets, groups


def to_device(inputs: Any, device: torch.device | str) -> Any:
    """Move every tensor in `inputs`, which may be nested in tuples, lists and dicts."""
    if isinstance(inputs, torch.Tensor):
        return inputs.to(device)
    return _map(lambda part: to_device(part, device), inputs) if _is_nested(inputs) else inputs


def take_rows(inputs: Any, index: slice | torch.Tensor) -> Any:
    """Select rows, by a slice, a mask or positions, of every tensor, array and list of values in `inputs`."""
    if _is_nested(inputs):
        return _map(lambda part: take_rows(part, index), inputs)
    if isinstance(inputs, torch.Tensor) and inputs.ndim:
        return inputs[index if isinstance(index, slice) else index.to(inputs.device)]
    rows = index if isinstance(index, slice) else index.cpu().numpy()
    if isinstance(inputs, tuple | list):
        return [inputs[row] for row in np.arange(len(inputs))[rows]]
    return inputs[rows] if isinstance(inputs, np.ndarray) else inputs


def call_model(model: nn.Module, inputs: Any) -> torch.Tensor:
    """The model's output tensor."""
    return output_tensor(run_model(model, inputs))


def run_model(model: nn.Module, inputs: Any) -> Any:
    """Whatever the model returns. A dict is passed as keywords, and a tuple or list of tensors as arguments.

    A dict of one tensor is passed as that tensor, unless the model takes its key as a keyword.
    """
    if not isinstance(inputs, Mapping):
        return model(*inputs) if _is_nested(inputs) else model(inputs)
    if len(inputs) == 1 and next(iter(inputs)) not in inspect.signature(unwrapped(model).forward).parameters:
        return model(*inputs.values())
    return model(**inputs)


def unwrapped(model: nn.Module) -> nn.Module:
    """The module inside any data-parallel and `torch.compile` wrappers."""
    if isinstance(model, DistributedDataParallel | nn.DataParallel):
        return unwrapped(model.module)
    inner = getattr(model, "_orig_mod", None)
    return unwrapped(inner) if isinstance(inner, nn.Module) else model


def output_tensor(output: Any) -> torch.Tensor:
    """The tensor in a model's output: the output itself, its first item, or a field such as `logits`."""
    if isinstance(output, tuple | list) and output:
        output = output[0]
    if isinstance(output, torch.Tensor):
        return output
    for key in _OUTPUT_KEYS:
        value = output.get(key) if isinstance(output, Mapping) else getattr(output, key, None)
        if isinstance(value, torch.Tensor):
            return value
    raise TypeError(
        f"the model returned {_describe(output)}; expected a tensor, a tuple that starts with one, or an object with "
        f"one of {_OUTPUT_KEYS}. Wrap the model in a module that returns the tensor."
    )


def _split(batch: Any) -> tuple[Any, Any, Any]:
    if isinstance(batch, Mapping):
        target, group = _find_key(batch, _TARGET_KEYS, "targets"), _find_key(batch, _GROUP_KEYS, "groups")
        return {key: value for key, value in batch.items() if key not in (target, group)}, batch[target], batch[group]
    if isinstance(batch, tuple | list) and len(batch) == 3:
        return batch[0], batch[1], batch[2]
    raise TypeError(f"a batch must be (inputs, targets, groups) or a dict; got {_describe(batch)}. {_MEND}")


def _find_key(batch: Mapping[str, Any], keys: tuple[str, ...], role: str) -> str:
    found = [key for key in keys if key in batch]
    if len(found) != 1:
        raise ValueError(f"a dict batch must hold its {role} under just one of {keys}; it has {list(batch)}. {_MEND}")
    return found[0]


def _length(values: Any, role: str) -> int:
    try:
        return len(values)
    except TypeError:
        raise TypeError(
            f"a batch's {role} must have one entry per row; got {values!r}. Pass a DataLoader, not a Dataset."
        ) from None


def _unpadded_length(loader: Iterable[Any]) -> int | None:
    """The sampler appends its padding to the whole order and then deals it out, so a rank's repeats come last."""
    for owner in (getattr(loader, "batch_sampler", None), loader):
        sampler = getattr(owner, "sampler", None)
        if isinstance(sampler, DistributedSampler):
            return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    return None


def _is_nested(value: Any) -> bool:
    """Whether `value` holds several inputs. A list of strings or numbers is one input, with an entry per row."""
    if isinstance(value, tuple | list):
        return any(isinstance(part, torch.Tensor | Mapping) or _is_nested(part) for part in value)
    return isinstance(value, Mapping)


def _map(function: Callable[[Any], Any], nested: Any) -> Any:
    if isinstance(nested, Mapping):
        return {key: function(value) for key, value in nested.items()}
    parts = map(function, nested)
    return nested._make(parts) if hasattr(nested, "_make") else type(nested)(parts)


def _describe(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"a {type(value).__name__} with keys {list(value)}"
    return f"a {type(value).__name__}" + (f" of {len(value)} items" if isinstance(value, tuple | list) else "")
