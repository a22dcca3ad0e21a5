"""Global switches of torch that a pass changes, and puts back exactly as they were."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import nn

_BACKENDS: Any = torch.backends


class _SharedSwitch:
    """A context that changes the whole process. The first thread to enter it switches, and the last to leave undoes it.

    If each undid its own change, the one that left last would restore the other's setting for good.
    """

    def __init__(self, switch: Callable[[], AbstractContextManager[object]]) -> None:
        self._switch, self._lock, self._inside, self._undo = switch, threading.Lock(), 0, ExitStack()
        self.__doc__ = switch.__doc__

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._inside:
                self._undo.enter_context(self._switch())
            self._inside += 1
        try:
            yield
        finally:
            with self._lock:
                self._inside -= 1
                if not self._inside:
                    self._undo.close()


@_SharedSwitch
@contextmanager
def without_tf32() -> Iterator[None]:
    """Make float32 kernels round as float32 does, whichever of torch's two sets of flags allowed them less.

    The new flags form a tree, and reading one gives the value that it inherits. So they are switched from the root
    down: one that still differs has a value of its own, and writing that back restores it. The old flags follow,
    since reading one that contradicts the new flags raises.
    """
    cudnn, mkldnn = _BACKENDS.cudnn, _BACKENDS.mkldnn
    old_matmul = _read_old_flag(torch.get_float32_matmul_precision)
    old_cudnn = _read_old_flag(lambda: cudnn.allow_tf32)
    with ExitStack() as stack:
        if old_cudnn:
            stack.enter_context(_old_cudnn_flag_readable())
        # `cudnn.flags` and the compiler write back what they read, which ends the inheritance of these two flags.
        were_on = [flag for flag in (cudnn, _BACKENDS.cuda.matmul) if flag.fp32_precision != "ieee"]
        for parent, flag in ((_BACKENDS, cudnn), (cudnn, _BACKENDS.cuda.matmul)):
            _switch_off(parent, stack)
            if any(flag is other for other in were_on):
                _restore_later((flag,), stack)
        if old_matmul in ("high", "medium"):
            _restore_later((_BACKENDS.cuda.matmul, mkldnn.matmul), stack)
            stack.callback(torch.set_float32_matmul_precision, old_matmul)
            torch.set_float32_matmul_precision("highest")
        # Writing the old cuDNN flag would end the inheritance that is the default, so it is left alone until then.
        if old_cudnn and cudnn.conv.fp32_precision == cudnn.rnn.fp32_precision == "tf32":
            stack.callback(setattr, cudnn, "allow_tf32", True)
            cudnn.allow_tf32 = False
        for flag in (_BACKENDS.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn):
            _switch_off(flag, stack)
        yield


@contextmanager
def _old_cudnn_flag_readable() -> Iterator[None]:
    """Let the user's code enter `cudnn.flags`, which reads the old flag and would raise while the new ones are off.

    It reads as off meanwhile. On its way out `cudnn.flags` writes what it read, so the flag is then turned on again.
    """
    read = torch._C._get_cudnn_allow_tf32
    torch._C._get_cudnn_allow_tf32 = lambda: bool(_read_old_flag(read))
    try:
        yield
    finally:
        torch._C._get_cudnn_allow_tf32 = read
        if _read_old_flag(read) is False:
            _BACKENDS.cudnn.allow_tf32 = True


@contextmanager
def differentiable_rnns(model: nn.Module) -> Iterator[None]:
    """cuDNN has no backward pass for an RNN in eval mode, so a model with one runs on torch's own kernels.

    Enter it only while the model is borrowed, which keeps other threads out.
    """
    with ExitStack() as stack:
        if any(isinstance(module, nn.RNNBase) for module in model.modules()):
            stack.callback(setattr, _BACKENDS.cudnn, "enabled", _BACKENDS.cudnn.enabled)
            _BACKENDS.cudnn.enabled = False
        yield


def _switch_off(flag: Any, stack: ExitStack) -> None:
    if flag.fp32_precision != "ieee":
        stack.callback(setattr, flag, "fp32_precision", flag.fp32_precision)
        flag.fp32_precision = "ieee"


def _restore_later(flags: tuple[Any, ...], stack: ExitStack) -> None:
    """Their parents are off by now, so a flag that reads as off is taken to inherit."""
    for flag in flags:
        stack.callback(
            setattr, flag, "fp32_precision", "none" if flag.fp32_precision == "ieee" else flag.fp32_precision
        )


def _read_old_flag(read: Callable[[], Any]) -> Any:
    try:
        return read()
    except RuntimeError:  # the user has set the new flags, and so does not read the old
        return None


@contextmanager
def ordinary_torch(device: torch.device) -> Iterator[None]:
    """Undo the caller's inference mode, autocast and TF32. Gradients are off."""
    with torch.inference_mode(False), torch.no_grad(), without_tf32(), ExitStack() as stack:
        stack.callback(torch.clear_autocast_cache)  # the caller's block must not go on with copies of old parameters
        for kind in active_autocast(device):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def active_autocast(device: torch.device) -> dict[str, torch.dtype]:
    """The dtype of the caller's autocast, for the CPU and for this device, where it is on."""
    kinds = filter(torch.amp.is_autocast_available, sorted({"cpu", device.type}))
    return {kind: torch.get_autocast_dtype(kind) for kind in kinds if torch.is_autocast_enabled(kind)}


def eagerly() -> AbstractContextManager[object]:
    """Run compiled code as it was written. Nothing is compiled unless the compiler, a slow import, is loaded."""
    return _eager_stance() if "torch._dynamo" in sys.modules else nullcontext()


@_SharedSwitch
def _eager_stance() -> AbstractContextManager[object]:
    return torch.compiler.set_stance("force_eager")
