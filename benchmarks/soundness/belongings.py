"""What a user expects to find unchanged after a call: the model's modes and tensors, and the process's state."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import numpy as np
import torch
from torch import nn

_SWITCHES = ("training", "merged", "rate")  # the mode, and what the habits' own `train` methods set


class Damaged(Exception):
    """A call of the library changed something that it only borrowed."""


@contextmanager
def watching(model: nn.Module) -> Iterator[None]:
    """Raise `Damaged` if the block changes a mode, a frozen tensor, a generator or a flag, however it ends."""
    before = _belongings(model)
    try:
        yield
    finally:
        after = _belongings(model)
        if changed := [name for name in before if before[name] != after.get(name)]:
            raise Damaged(f"the call changed {', '.join(changed)}")


@contextmanager
def put_back(model: nn.Module) -> Iterator[None]:
    """For the judge's own runs of the model, which must not move the problem that the library is solving."""
    saved = [(tensor, tensor.detach().clone()) for _, tensor in _frozen(model)]
    try:
        yield
    finally:
        for tensor, values in saved:
            tensor.data.copy_(values)


def _frozen(model: nn.Module) -> Iterator[tuple[str, torch.Tensor]]:
    """Without the tied layer, which shares the head's memory on purpose."""
    head = model.head.weight.untyped_storage()
    tensors = chain(model.named_buffers(), model.named_parameters())
    return ((name, t) for name, t in tensors if not t.requires_grad and t.untyped_storage() is not head)


def _belongings(model: nn.Module) -> dict[str, object]:
    backends, numpy = torch.backends, np.random.get_state()
    found: dict[str, object] = {
        "torch's generator": torch.get_rng_state().numpy().tobytes(),
        "NumPy's generator": (numpy[1].tobytes(), *numpy[2:]),
        "Python's generator": random.getstate(),
        "torch's flags": (backends.cudnn.enabled, backends.fp32_precision, backends.cuda.matmul.fp32_precision),
    }
    for name, module in model.named_modules():
        found[f"the mode of {name or 'the model'}"] = [getattr(module, switch, None) for switch in _SWITCHES]
    return found | {name: tensor.cpu().double().numpy().tobytes() for name, tensor in _frozen(model)}
