"""What the user has changed between two calls of a certifier, and how to tell them when that never stops."""

from collections.abc import Mapping
from enum import Enum
from itertools import chain

import torch
from torch import Tensor, nn

from torch_ct.problem.hashing import hash_tensors
from torch_ct.problem.objective import unwrapped

_SAMPLED_VALUES = 64  # of each tensor; training, drawing anew or loading other weights changes nearly all of them


class Change(Enum):
    """A reason why a run's bounds no longer hold. The value completes "between steps, ..."."""

    FAILED_CALL = "the call before failed"
    TASK = "weight_decay, a closure, a bound or the set of trainable parameters was replaced"
    PARAMETERS = "something else wrote to the trainable parameters, such as another optimizer or a clamp"
    AUTOCAST = "autocast was switched on or off"
    LOSSES = (
        "the losses became other functions: the closures read the loop's present mini-batch, or something else that "
        "the loop moves, such as a BatchNorm in train mode"
    )


def frozen_part(model: nn.Module) -> dict[str, str]:
    """A short checksum for each buffer and frozen parameter. It reads a sample of the values, so it proves nothing."""
    frozen = ((name, tensor) for name, tensor in model.named_parameters() if not tensor.requires_grad)
    return {unwrapped(name): _checksum(tensor) for name, tensor in chain(model.named_buffers(), frozen)}


def differing(earlier: Mapping[str, str], now: Mapping[str, str]) -> str:
    """The first few names whose tensors differ between two results of `frozen_part`, as text. Empty if none do."""
    names = [name for name in {**earlier, **now} if earlier.get(name) != now.get(name)]
    return ", ".join(map(repr, names[:3])) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def never_settles(change: Change, moved_tensors: str) -> ValueError:
    """The error for a loop that changes the problem before every step."""
    cause = change.value
    if change is Change.LOSSES and moved_tensors:
        cause = (
            f"the model's buffers or frozen parameters moved ({moved_tensors}). A forward pass in train mode updates "
            "BatchNorm's running statistics: to keep them still, call model.eval()"
        )
    return ValueError(
        f"step() cannot train, since the problem keeps changing: between steps, {cause}. A certifier needs the same "
        "losses at every step, so give it all the rows, as from_loader does. To train with mini-batches, augmentation "
        "or BatchNorm, use torch_ct.GroupDROLoop with an ordinary optimizer."
    )


def _checksum(tensor: Tensor) -> str:
    """Quantized, sparse, lazy and meta tensors cannot be sampled, and are known by their type alone."""
    try:
        flat = tensor.detach().reshape(-1)
        sample = flat[:: 1 + len(flat) // _SAMPLED_VALUES].cpu().to(torch.float32)
        return hash_tensors([sample])[:12]
    except Exception:
        return type(tensor).__name__
