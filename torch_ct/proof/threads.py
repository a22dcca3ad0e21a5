"""Follow a model into the worker threads in which a closure runs it, as `nn.DataParallel` does."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from torch_ct.proof.recorder import Recorder


def trained_modules(model: nn.Module, parameters: Sequence[Tensor]) -> list[nn.Module]:
    """Those that hold any of these parameters, themselves or in a child."""
    own = set(map(id, parameters))
    return [module for module in model.modules() if not own.isdisjoint(map(id, module.parameters()))]


@contextmanager
def in_every_thread(recorder: Recorder, modules: Sequence[nn.Module]) -> Iterator[None]:
    """Record each call of these modules, whichever thread makes it. Other work in other threads stays out of sight."""
    home = threading.get_ident()

    def enter(*_: object) -> None:
        if threading.get_ident() != home:
            recorder.draws.has_threads = True
            recorder.join()

    def leave(*_: object) -> None:
        if threading.get_ident() != home:
            recorder.leave()

    with ExitStack() as stack:
        for module in modules:
            if not isinstance(module, torch.jit.ScriptModule):  # which takes no hooks
                stack.enter_context(module.register_forward_pre_hook(enter, prepend=True))
                stack.enter_context(module.register_forward_hook(leave, always_call=True))
        yield
