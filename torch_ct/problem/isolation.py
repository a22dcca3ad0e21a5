"""Evaluate a user's model without leaving a trace on it."""

import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_map_only

from torch_ct.problem.flags import differentiable_rnns
from torch_ct.problem.parameters import Parameters
from torch_ct.problem.repeats import generators_of
from torch_ct.problem.snapshot import Snapshot

# The random generators belong to the process, and two threads may share a model. So threads borrow in turn.
_turn = threading.RLock()


def _forget_other_threads() -> None:
    """A forked process, such as a loader's worker, would wait for ever for a thread that it does not have."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


@contextmanager
def in_turn() -> Iterator[None]:
    """Wait until no other thread is running a user's code, for work that sets other state of the whole process."""
    with _turn:
        yield


@contextmanager
def undisturbed(model: nn.Module, seed: int | None = None) -> Iterator[None]:
    """Borrow `model` in eval mode. Every entry runs the user's model inside this context.

    Afterwards its modes, its buffers, the tensors that it stores and the global random generators are as they were. A
    DDP wrapper is bypassed, since its forward pass holds collectives that ranks with different numbers of batches
    would never match. With a `seed`, the generators start from it.
    """
    generators = generators_of(model)
    with _turn, generators.kept(), ExitStack() as stack:
        if seed is not None:
            generators.seed(seed)
        for module in model.modules():
            if isinstance(module, DistributedDataParallel) and "forward" not in vars(module):
                vars(module)["forward"] = partial(_forward_alone, module)
                stack.callback(vars(module).pop, "forward")
        snapshot = Snapshot(model)
        stack.callback(snapshot.restore)
        snapshot.set_mode(training=False)
        yield


def _forward_alone(wrapper: DistributedDataParallel, *args: Any, **kwargs: Any) -> Any:
    """What DDP's forward pass does on one rank: with `device_ids`, it moves the inputs to the model."""
    if wrapper.device_ids:
        device = torch.device(wrapper.device_type, wrapper.device_ids[0])
        args, kwargs = tree_map_only(Tensor, lambda tensor: tensor.to(device), (args, kwargs))
    return wrapper.module(*args, **kwargs)


@contextmanager
def without_gradient_hooks(tensors: Sequence[Tensor]) -> Iterator[None]:
    """A hook that masks or clips a gradient would give tangents that are not those of the losses."""
    with ExitStack() as stack:
        for tensor in tensors:
            if hooks := tensor._backward_hooks:
                stack.callback(hooks.update, hooks.copy())
                hooks.clear()
        yield


@dataclass(frozen=True)
class Scene:
    """The setting in which the user's code is run: a model, its trained parameters and the autocast.

    `parameters` are the trained ones of `model`, and `autocast` the dtypes of the caller's autocast.

    With `zero_padding`, an embedding's padding row counts as a constant zero.
    """

    model: nn.Module
    parameters: Parameters
    autocast: Mapping[str, torch.dtype]
    zero_padding: bool = False

    def __post_init__(self) -> None:
        """Refuse parameters that eval mode folds into other weights, after which no gradient reaches them."""
        with _turn, ExitStack() as stack:
            snapshot = Snapshot(self.model)
            if not snapshot.has_own_switch:
                return
            stack.enter_context(generators_of(self.model).kept())
            stack.callback(snapshot.restore)
            snapshot.set_mode(training=not getattr(self.model, "training", False))
            snapshot.set_mode(training=True)
            trained = set(map(id, self.parameters.tensors))
            merged = [name for name, p in self.model.named_parameters() if id(p) in trained and snapshot.was_read(p)]
            if merged and snapshot.weights_were_written():
                raise ValueError(
                    f"eval() merges the trained parameters {merged[:4]} into other weights, and the losses are "
                    "evaluated in eval mode, where no gradient would reach them. Turn the merging off (in loralib, "
                    "with merge_weights=False), or freeze them."
                )

    @contextmanager
    def at(self, x: Tensor, seed: int = 0) -> Iterator[None]:
        """The model in eval mode with x really in it. Passes with one `seed` shuffle alike. No trace is left."""
        with (
            _turn,
            differentiable_rnns(self.model),
            without_gradient_hooks(self.parameters.tensors),
            self.parameters.written(x),
            undisturbed(self.model, seed),  # last, since a model's `eval` may make something of its parameters
        ):
            yield

    @contextmanager
    def casting(self) -> Iterator[None]:
        with ExitStack() as stack:
            for kind, dtype in self.autocast.items():
                stack.enter_context(torch.autocast(kind, dtype, cache_enabled=False))
            yield
