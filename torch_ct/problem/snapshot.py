"""What a model holds at one moment, and the way back to it."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Snapshot:
    """A model's modes, buffers and attributes. Take it before `set_mode`, and `restore` it when the work is done.

    Buffers are copied at once, since a forward pass may write to them even in eval mode. A parameter is copied only
    if a module's own `train()` is about to write to it, as one that merges an adapter does. Undoing a merge by
    subtraction would leave its rounding in the weight.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._modules = [_ModuleState(module) for module in model.modules()]
        self.has_own_switch = any(state.has_own_switch for state in self._modules)
        self._parameters = [_Kept(p) for p in model.parameters() if _is_ordinary(p)] if self.has_own_switch else []
        self._read: set[int] = set()

    def set_mode(self, training: bool) -> None:
        with self._watching():
            _set_mode(self._model, training)

    def was_read(self, tensor: Tensor) -> bool:
        """Whether a change of mode has computed anything from this tensor."""
        return _is_ordinary(tensor) and _memory_of(tensor) in self._read

    def weights_were_written(self) -> bool:
        return any(kept.values is not None or kept.was_replaced for kept in self._parameters) or any(
            kept.has_changed() for state in self._modules for kept in state.buffers
        )

    def restore(self) -> None:
        try:
            with self._watching():
                for state in self._modules:  # parents come first, since their `train` sets their children's modes too
                    state.restore_mode()
        finally:
            for kept in self._parameters:
                kept.restore()
            for state in self._modules:
                state.restore_contents()

    def _watching(self) -> AbstractContextManager[object]:
        return _CopyBeforeWriting(self._parameters, self._read) if self.has_own_switch else nullcontext()


class _ModuleState:
    """One module, without its children."""

    def __init__(self, module: nn.Module) -> None:
        self._module, self._mode, attributes = module, getattr(module, "training", None), vars(module)
        kind = type(module)
        self.has_own_switch = kind.train is not nn.Module.train or kind.eval is not nn.Module.eval
        self.has_own_switch |= "train" in attributes
        self._tables = [(table, table.copy()) for table in (attributes, *attributes.values()) if type(table) is dict]
        self.buffers = [_Kept(buffer).copied() for _, buffer in module._buffers.items() if _is_ordinary(buffer)]

    def restore_mode(self) -> None:
        module = self._module
        if self._mode is None:  # a frozen TorchScript module has no mode, until `eval()` gives it one
            vars(module).pop("training", None)
            return
        if self.has_own_switch and (self._mode or module.training):
            with suppress(NotImplementedError):
                module.train(self._mode)
        if module.training != self._mode:
            module.training = self._mode

    def restore_contents(self) -> None:
        """Plain attributes go back only with a tensor, since they may say what it holds. A count of calls stays."""
        stored = (new for now, old in self._tables for key, new in now.items() if new is not old.get(key))
        has_changed = any(map(_has_tensor, stored))
        for kept in self.buffers:
            has_changed |= kept.has_changed()
            kept.restore()
        if has_changed:
            for now, old in self._tables:
                for key in now.keys() - old.keys():
                    del now[key]
                now.update(old)


class _Kept:
    """A tensor's memory and shape, and once they are `copied`, its values."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.values: Tensor | None = None
        self._alias, self._requires_grad = tensor.data, tensor.requires_grad
        self._version = None if tensor.is_inference() else tensor._version

    def copied(self) -> "_Kept":
        if self.values is None:
            self.values = self._elements().clone()
        return self

    @property
    def was_replaced(self) -> bool:
        return self.tensor.shape != self._alias.shape or _memory_of(self.tensor) != _memory_of(self._alias)

    def has_changed(self) -> bool:
        """Values are compared only on the host. On a device that would wait for it."""
        if self.was_replaced or (self._version is not None and self.tensor._version != self._version):
            return True
        return self.values is not None and self._alias.is_cpu and not _are_equal(self._elements(), self.values)

    def restore(self) -> None:
        """The version goes back with the values, so that a graph which awaits its backward pass stays valid."""
        if self.tensor.is_leaf and self.tensor.requires_grad != self._requires_grad:
            self.tensor.requires_grad_(self._requires_grad)
        if self.was_replaced:
            self.tensor.data = self._alias
        if self.values is not None and (not self._alias.is_cpu or self.has_changed()):  # a map may be read-only
            with torch.inference_mode(self._alias.is_inference()):
                self._elements().copy_(self.values)
            if self._version is not None:
                torch._C._autograd._unsafe_set_version_counter((self.tensor,), (self._version,))

    def _elements(self) -> Tensor:
        """Each element once: an expanded tensor cannot be written to."""
        strides = self._alias.stride()
        return self._alias[tuple(slice(None if step else 1) for step in strides)] if 0 in strides else self._alias


class _CopyBeforeWriting(TorchDispatchMode):
    """A torch mode that saves some tensors just before they change.

    Copies any of these tensors that an operation writes to, and notes the memory that is `read`.
    """

    def __init__(self, tensors: Iterable[_Kept], read: set[int]) -> None:
        super().__init__()
        self._tensors, self._read = tensors, read

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # nothing is compiled here, and skipping Dynamo takes seconds to import it

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        given = dict(zip((argument.name for argument in func._schema.arguments), args, strict=False)) | kwargs
        for argument in func._schema.arguments:
            memory = set(_memories(given.get(argument.name)))
            if argument.alias_info is None:
                self._read |= memory
            elif argument.alias_info.is_write:
                for kept in self._tensors:
                    if _memory_of(kept.tensor) in memory:
                        kept.copied()
        return func(*args, **kwargs)


def _set_mode(module: nn.Module, training: bool) -> None:
    """A module from `torch.export` refuses, and so does any that holds one. Its mode is fixed in its graph."""
    try:
        module.train() if training else module.eval()
    except NotImplementedError:
        module.training = training
        for child in module.children():
            _set_mode(child, training)


def _is_ordinary(value: object) -> TypeGuard[Tensor]:
    """Whether this is a tensor that is plain memory, as a lazy, offloaded, sparse or quantized one is not."""
    if not isinstance(value, Tensor) or nn.parameter.is_lazy(value) or hasattr(value, "__tensor_flatten__"):
        return False
    return value.layout == torch.strided and not (value.is_meta or value.is_quantized or value.is_nested)


def _memory_of(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _memories(value: Any) -> Iterator[int]:
    return (_memory_of(part) for part in tree_leaves(value) if _is_ordinary(part))


def _are_equal(first: Tensor, second: Tensor) -> bool:
    return torch.equal(first, second) or bool(((first == second) | ((first != first) & (second != second))).all())


def _has_tensor(value: object) -> bool:
    return any(map(_has_tensor, value)) if isinstance(value, tuple | list) else isinstance(value, Tensor)
