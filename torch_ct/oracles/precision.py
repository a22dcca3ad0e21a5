"""Choose how the user's code is made to run in float64, and what to allow for where it cannot be."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torch_ct.oracles.flags import without_tf32
from torch_ct.oracles.parameters import Parameters
from torch_ct.oracles.promotion import Audit, Promote, is_narrow
from torch_ct.problem.problem import ROUNDOFF

ALLOWANCE = 16  # epsilons of the narrowest dtype, relative to each loss, when float64 is out of reach

_SMALLER_PIECES = (
    "The bounds need passes in float64, which take twice the memory of float32. Use smaller batches, or closures that "
    "yield their loss in pieces."
)

Result = TypeVar("Result")


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA and XPU raise a class of their own. The CPU and MPS allocators raise a plain `RuntimeError`."""
    phrases = ("out of memory", "can't allocate memory", "not enough memory", "alloc_failed")
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(p in str(error).lower() for p in phrases)


@dataclass(frozen=True)
class Scope:
    """Call the user's code inside `guard()`, and differentiate with respect to `leaves`."""

    leaves: Sequence[Tensor]
    guard: Callable[[], AbstractContextManager[object]]


class Precision:
    """`plain` code is float64 as it is, `promoted` code runs under `Promote`, and `native` code resists both."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.mode = "native"
        self.roundoff = ROUNDOFF
        self.audit = Audit()
        self._auditing = False

    def calibrate(self, one_pass: Callable[[], Result]) -> Result:
        """Run `pass`, which must call `scope`, in each mode until one holds."""
        narrow = [dtype for dtype in self.parameters.dtypes if is_narrow(dtype)]
        self._auditing = True
        try:
            for self.mode in ("promoted",) if narrow else ("plain", "promoted"):
                self.audit = Audit()
                try:
                    result = one_pass()
                except (RuntimeError, TypeError, ValueError) as error:
                    if is_out_of_memory(error):
                        error.add_note(_SMALLER_PIECES)
                        raise
                    continue  # if the fault is not one of dtypes, the native pass raises it again
                if not self.audit.epsilon:
                    return result
            self.mode, self.audit = "native", Audit()
            result = one_pass()
        finally:
            self._auditing = False
        self.roundoff = ALLOWANCE * max(
            self.audit.coarsest, *(torch.finfo(dtype).eps for dtype in self.parameters.dtypes)
        )
        self.roundoff = max(self.roundoff, ROUNDOFF)
        return result

    def snap(self, x: Tensor) -> Tensor:
        return self.parameters.round(x) if self.mode == "native" else x

    @contextmanager
    def scope(self, x: Tensor, *, grad: bool, in_float32: bool = False) -> Iterator[Scope]:
        parameters = self.parameters
        with ExitStack() as stack:
            stack.enter_context(parameters.holding(x))
            stack.enter_context(torch.set_grad_enabled(grad))
            leaves, mode = parameters.tensors, None
            if self.mode == "promoted" and not in_float32:
                stack.enter_context(torch.compiler.set_stance("force_eager"))  # compiled code would trace the mode
                leaves = [part.clone().requires_grad_() for part in parameters.split(x)]
                device = parameters.home
                stand_ins = dict(zip(map(id, parameters.tensors), leaves, strict=True))
                mode = Promote(stand_ins, None if device == parameters.device else device)
            elif self.mode != "plain":
                stack.enter_context(without_tf32())
            yield Scope(leaves, lambda: self._guard(mode))

    @contextmanager
    def _guard(self, mode: Promote | None) -> Iterator[None]:
        with self.audit if self._auditing else nullcontext(), mode or nullcontext():
            yield

    def gradient(self, output: Tensor, scope: Scope, seed: Tensor | None = None) -> Tensor | None:
        """The flat gradient of `output`, or None if it does not depend on the parameters."""
        own = self.parameters.tensors
        bypassed = own if self._auditing and scope.leaves is not own else []
        parts = torch.autograd.grad(output, [*scope.leaves, *bypassed], seed, allow_unused=True)
        if any(part is not None for part in parts[len(own) :]):
            raise RuntimeError("a parameter was used in its own dtype")
        return None if all(part is None for part in parts) else self.parameters.flatten(parts[: len(own)])


@contextmanager
def ordinary_torch(device: torch.device) -> Iterator[None]:
    """Undo the caller's inference mode and autocast. Only a `Scope` turns gradients on."""
    with torch.inference_mode(False), torch.no_grad(), ExitStack() as stack:
        stack.callback(torch.clear_autocast_cache)  # the caller's block must not go on with copies of old parameters
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield
