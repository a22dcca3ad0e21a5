"""What the recorder must know of torch's functions and ATen's operations, and how it finds their tensors."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C._functorch import get_unwrapped, is_functorch_wrapped_tensor

ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
# Of their first tensor, these read the shape, dtype and device, and none of the values.
_READ_A_FORM = ALLOCATIONS | {
    "zeros_like", "ones_like", "full_like", "rand_like", "randn_like", "new_zeros", "new_ones", "new_full",
}  # fmt: skip
_READ_ONLY_FORMS = {"is_same_size", "_fused_sdp_choice", "_has_compatible_shallow_copy_type"}  # of all their tensors
_CALLS_ON_A_FORM = _READ_A_FORM | {
    "shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "len", "stride", "storage_offset", "dtype",
    "device", "layout", "type", "element_size", "get_device", "requires_grad", "is_leaf", "version", "is_contiguous",
    "is_floating_point", "is_complex", "is_inference", "is_sparse", "is_nested", "is_quantized", "is_cpu", "is_cuda",
    "is_mps", "is_meta", "hash", "grad_fn", "retain_grad", "register_hook", "grad", "base", "new_tensor",
}  # fmt: skip
_CALLS_ON_FORMS = {name.strip("_") for name in _READ_ONLY_FORMS} | {
    "result_type", "an assignment to grad", "an assignment to data",
}  # fmt: skip
_READ_FIRST_ONLY = {"to", "type_as", "view_as", "expand_as", "reshape_as"}  # their other tensors give only a form
_RANDOM_IF_NONZERO = {"dropout_p", "dropout", "train"}  # attention and recurrent kernels are random only with dropout
_SUMS_IN_NO_ORDER = {"index_add", "index_put", "index_reduce", "scatter_add", "scatter_reduce", "put", "_sparse_addmm"}
_ATOMS = (int, float, bool, str, type(None), torch.dtype, torch.device)


class Operation:
    """The facts about one overload of an ATen operation.

    Attributes:
        keys: The names of its arguments.
        reads_values: Whether it reads more of its tensors than their shapes, dtypes and devices.
        changes_form: Whether it works in place on a tensor's shape or strides alone.
        shape_varies: Whether values decide the shape of the result, other than through a mask.
        sums_in_no_order: Whether an accelerator adds its terms as they happen to arrive.
    """

    def __init__(self, overload: Any) -> None:
        self._arguments, tags = overload._schema.arguments, overload.tags
        self.name = name = overload.overloadpacket.__name__.removesuffix("_")
        self.keys = [argument.name for argument in self._arguments]
        self.is_aten, self.is_inplace_view = overload.namespace == "aten", torch.Tag.inplace_view in tags
        self.reads_values = name not in _READ_A_FORM and name not in _READ_ONLY_FORMS
        self.changes_form = self.is_inplace_view and name not in ("resize", "resize_as", "set")
        self.shape_varies = torch.Tag.dynamic_output_shape in tags and name not in ("index", "masked_select")
        self.sums_in_no_order = name in _SUMS_IN_NO_ORDER
        self._writes = overload._schema.is_mutable and not self.changes_form
        self._is_seeded = torch.Tag.nondeterministic_seeded in tags

    def written(self, args: Any, kwargs: Any) -> list[Tensor]:
        """The tensors whose values it changes."""
        if not self._writes:
            return []
        return tensors_in([value for argument, value in self._bound(args, kwargs) if argument.is_write])

    def is_random(self, args: Any, kwargs: Any) -> bool:
        if not self._is_seeded:
            return False
        switches = (value for argument, value in self._bound(args, kwargs) if argument.name in _RANDOM_IF_NONZERO)
        return all(value is None or value for value in switches)

    def _bound(self, args: Any, kwargs: Any) -> Iterator[tuple[Any, Any]]:
        for place, argument in enumerate(self._arguments):
            yield argument, args[place] if place < len(args) else kwargs.get(argument.name, argument.default_value)


facts_of = cache(Operation)


def name_of(function: Any) -> str:
    """What to call a function of torch's Python interface, or the use of a tensor's attribute."""
    name = getattr(function, "__name__", "")
    if name == "__get__":
        name = getattr(function.__self__, "__name__", "an attribute")
    elif name == "__set__":
        name = f"an assignment to {getattr(function.__self__, '__name__', 'an attribute')}"
    return name.strip("_")


def read_by_call(name: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> list[Tensor]:
    """The tensors whose values a call may read: all that it is given, unless it is known to need only their form."""
    if name in _CALLS_ON_FORMS:
        return []
    if name in _READ_FIRST_ONLY:
        return tensors_in(args[:1])
    if name in _CALLS_ON_A_FORM:
        args, kwargs = args[1:], {key: value for key, value in kwargs.items() if key != "input"}
    return tensors_in((*args, *kwargs.values()))


def tensors_in(values: Iterable[Any]) -> list[Tensor]:
    """At any depth, and without the wrappers of `vmap` and `jvp`."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            while is_functorch_wrapped_tensor(value):
                value = get_unwrapped(value)
            found.append(value)
        elif isinstance(value, _ATOMS):
            continue
        elif isinstance(value, slice):
            found += tensors_in((value.start, value.stop, value.step))
        elif isinstance(value, np.ndarray):
            found += tensors_in(value.flat if value.dtype.hasobject else ())
        elif isinstance(value, list | tuple | Sequence) and not isinstance(value, range | bytes):
            found += tensors_in(value)
        elif isinstance(value, Mapping):
            found += tensors_in(value.values())
    return found


def storage_of(tensor: Tensor) -> torch.UntypedStorage | None:
    """None for sparse, nested and wrapped tensors, whose elements cannot be followed."""
    is_wrapper = type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
    if is_wrapper or tensor.is_nested or not torch._C._has_storage(tensor):
        return None
    try:
        return tensor.untyped_storage()
    except NotImplementedError:
        return None
