"""Remember what frozen modules give, for code that must run again in each pass because a value leaks from it.

The user's code still runs and takes its own branches. Only a call of a module without trained parameters is skipped,
if its inputs and its settings are those of the pass before. An output is copied when other code first reads it. So of
a chain of frozen layers only the last output is kept, and stand-ins without values link the others.
"""

import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten
from torch.utils.weak import WeakIdKeyDictionary

from torch_ct.problem.hashing import checksum
from torch_ct.proof.operations import storage_of
from torch_ct.proof.recorder import Recorder
from torch_ct.proof.rounding import AnotherFunctionError
from torch_ct.proof.store import Store
from torch_ct.proof.tape import Constant

_PLAIN = (int, float, str, type(None))
_NOT_KEPT = "a branch that reads another output of a frozen module"


@dataclass(eq=False)
class _Output:
    """One tensor that a call gave. `kept` is None while no code but a later frozen call has read it."""

    shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    kept: Constant | None = None

    def restored(self) -> Tensor:
        if self.kept is not None:
            return self.kept.tensor.to(self.device, copy=True)
        nothing = torch.nan if self.dtype.is_floating_point else 0
        return torch.full((), nothing, dtype=self.dtype, device=self.device).expand(self.shape)


@dataclass(frozen=True)
class _Call:
    """The leaves of a call's result and their structure, with the module's `settings` that the call left alone."""

    module: nn.Module  # which keeps its `id` from being used again
    leaves: list[Any]
    structure: TreeSpec
    settings: set[Hashable]


@dataclass
class _Running:
    """A frozen call that is under way."""

    module: nn.Module
    inputs: list[Any]
    reads_parameters: bool = False


@dataclass
class FrozenCalls:
    """A memory of what frozen modules gave, so that they need not run again.

    The calls of the last whole pass.

    Attributes:
        enabled: Whether calls are remembered and skipped.
        ran: Whether the last pass had to run any of those that it remembers.
    """

    store: Store
    trained: Sequence[Tensor]
    enabled: bool = False
    ran: bool = False
    calls: dict[Hashable, _Call] = field(default_factory=dict)

    @contextmanager
    def one_pass(self, recorder: Recorder) -> Iterator[None]:
        """Stand between every module and its callers, as a hook cannot. Enter it only while the model is borrowed."""
        if not self.enabled or recorder.failed:
            yield
            return
        present, ordinary = _Pass(self, recorder), nn.Module._call_impl

        def call(module: nn.Module, *args: Any, **kwargs: Any) -> Any:
            return present.call(module, (args, kwargs), partial(ordinary, module, *args, **kwargs))

        nn.Module._call_impl, recorder.on_read, self.ran = call, present.read, False  # type: ignore[assignment]
        try:
            yield
        finally:
            nn.Module._call_impl, recorder.on_read = ordinary, None  # type: ignore[method-assign]
        self.calls = present.calls if self.enabled else {}


class _Pass:
    """One run of the user's code. `calls` are those that it has made or skipped."""

    def __init__(self, memory: FrozenCalls, recorder: Recorder) -> None:
        self.calls: dict[Hashable, _Call] = {}
        self._memory, self._recorder, self._trained = memory, recorder, set(map(id, memory.trained))
        self._repeats: Counter[Hashable] = Counter()  # the code may change something between two calls that look alike
        self._unread = WeakIdKeyDictionary()  # the `_Output` that each tensor is
        self._stand_ins = WeakIdKeyDictionary()
        self._running: dict[int, _Running] = {}  # by thread

    def call(self, module: nn.Module, arguments: Any, run: Callable[[], Any]) -> Any:
        is_watched = self._memory.enabled and self._recorder.watches_this_thread
        if not is_watched or threading.get_ident() in self._running or not self._is_frozen(module):
            return run()
        inputs, structure = tree_flatten(arguments)
        with _unwatched():
            is_data = all(map(_can_be_named, inputs)) and not self._recorder.varies(inputs)
            names = (id(module), repr(structure), *map(self._name_of, inputs)) if is_data else None
        if names is None:
            return run()
        self._repeats[names] += 1
        key, settings = (names, self._repeats[names]), _settings_of(module)
        if (earlier := self._memory.calls.get(key)) is not None and earlier.settings <= settings:
            self.calls[key] = earlier
            return self._restored(earlier)
        self._running[threading.get_ident()] = running = _Running(module, inputs)
        try:
            result = run()
        finally:
            del self._running[threading.get_ident()]
        if (call := self._remembered(result, running, settings & _settings_of(module))) is None:
            self.read([item for item in inputs if isinstance(item, Tensor)], False)
        else:
            self.calls[key], self._memory.ran = call, True
        return result

    def read(self, tensors: list[Tensor], any_varies: bool) -> None:
        """Torch is about to read these."""
        if not self._memory.enabled:
            return
        if (running := self._running.get(threading.get_ident())) is not None:
            running.reads_parameters |= any_varies
        for tensor in tensors:
            if tensor in self._stand_ins:
                self._recorder.hidden = _NOT_KEPT  # in case the code catches the error
                raise AnotherFunctionError(_NOT_KEPT)
            if tensor in self._unread and not (running and any(tensor is item for item in running.inputs)):
                output = self._unread.pop(tensor)
                with _unwatched():
                    output.kept = output.kept or self._memory.store.shared(tensor)

    def _is_frozen(self, module: nn.Module) -> bool:
        return self._trained.isdisjoint(map(id, module.parameters()))

    def _name_of(self, item: Any) -> Hashable:
        return (self._unread.get(item) or checksum(item)) if isinstance(item, Tensor) else repr(item)

    def _remembered(self, result: Any, running: _Running, settings: set[Hashable]) -> _Call | None:
        """An object of another kind, such as a decoder's cache, is remembered as None."""
        with _unwatched():
            leaves, structure = tree_flatten(result)
            tensors = {id(leaf): leaf for leaf in leaves if isinstance(leaf, Tensor)}
            if running.reads_parameters or self._recorder.varies(leaves) or not tensors:
                return None
            if not all(map(_can_be_named, tensors.values())):
                return None
            for tensor in tensors.values():
                self._unread[tensor] = _Output(tensor.shape, tensor.dtype, tensor.device)
            plain = [leaf if _can_be_named(leaf) else None for leaf in leaves]
        outputs = [self._unread[leaf] if id(leaf) in tensors else leaf for leaf in plain]
        return _Call(running.module, outputs, structure, settings)

    def _restored(self, call: _Call) -> Any:
        with _unwatched():
            tensors = {leaf: leaf.restored() for leaf in call.leaves if isinstance(leaf, _Output)}
            for output, tensor in tensors.items():
                self._unread[tensor] = output
                if output.kept is None:
                    self._stand_ins[tensor] = True
            return tree_unflatten([tensors.get(leaf, leaf) for leaf in call.leaves], call.structure)


def _can_be_named(item: Any) -> bool:
    if isinstance(item, Tensor):
        return storage_of(item) is not None and not (item.is_quantized or item.is_meta)
    return isinstance(item, _PLAIN)


def _settings_of(module: nn.Module) -> set[Hashable]:
    """The numbers, strings and flags that a module and its children hold."""
    attributes = ((id(part), *entry) for part in module.modules() for entry in vars(part).items())
    return {attribute for attribute in attributes if isinstance(attribute[2], _PLAIN)}


@contextmanager
def _unwatched() -> Iterator[None]:
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        yield
