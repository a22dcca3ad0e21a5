"""A quick look at what some closures capture, which tells `step` whether to record them again.

It can miss a change, in a file or among very much data, so no certificate rests on it alone.
"""

import gc
import zlib
from array import ArrayType
from collections import deque
from contextlib import suppress
from functools import partial
from itertools import islice
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

_MOST_OBJECTS = 5000  # the nearest ones; enough for a deep network, at a few milliseconds
_MOST_ITEMS = 200  # objects of one container; its numbers and strings are all read
_MOST_BYTES = 2**26  # of arrays that are read whole, smallest first, since a write through NumPy leaves no other trace
_SAMPLED_VALUES = 32  # of each other array
_LANES = 509  # sums in a checksum; a prime, so that swapping two rows of a table seldom keeps them all
_PLAIN = (bool, int, float, str, bytes, type(None), np.generic)
_LIBRARIES = ("torch_ct.certifiers.session", "lightning.pytorch.trainer", "pytorch_lightning.trainer", "logging")


def captured_by(*roots: Any) -> list[Any]:
    """A list that compares unequal to an earlier one if a variable was rebound or an array was written to."""
    marks: list[Any] = []
    arrays: list[np.ndarray] = []
    seen, waiting = set[int](), deque(roots)
    while waiting and len(seen) < _MOST_OBJECTS:
        value = waiting.popleft()
        if isinstance(value, _PLAIN):
            marks.append(value if value == value else "nan")
        elif id(value) not in seen:
            seen.add(id(value))
            marks.append(_mark(value))
            arrays.extend(_as_arrays(value))
            waiting.extend(islice(_parts(value), _MOST_ITEMS))
    room = _MOST_BYTES
    for array in sorted(arrays, key=lambda array: array.nbytes):
        room -= array.nbytes
        marks.append(_checksum(array if room >= 0 else array.flat[:: 1 + array.size // _SAMPLED_VALUES]))
    return marks


def _mark(value: Any) -> Any:
    if isinstance(value, Tensor):
        return id(value), None if value.is_inference() else value._version
    if isinstance(value, np.ndarray):
        return value.shape
    if isinstance(value, list | dict | deque | set) and len(value) > _MOST_ITEMS:
        items = value.values() if isinstance(value, dict) else value
        return id(value), hash(tuple(item if isinstance(item, int | float | str) else id(item) for item in items))
    return id(value), len(value) if isinstance(value, list | dict | deque | set) else None


def _as_arrays(value: Any) -> list[np.ndarray]:
    if isinstance(value, Tensor):
        with suppress(TypeError, RuntimeError, ValueError):  # NumPy can see only plain tensors on the CPU
            return [(value.detach().view(torch.int16) if value.dtype == torch.bfloat16 else value.detach()).numpy()]
    return [np.asarray(value)] if isinstance(value, np.ndarray | bytearray | ArrayType) else []


def _checksum(array: np.ndarray) -> int:
    """Long arrays are first summed into a few words, which is several times faster than a hash of them."""
    if array.dtype.hasobject:
        return zlib.crc32(array.tobytes())
    data = array.ravel("K").view(np.uint8)
    whole = len(data) - len(data) % (8 * _LANES)
    sums = data[:whole].view(np.uint64).reshape(-1, _LANES).sum(0).tobytes() if whole else b""
    return zlib.crc32(sums + data[whole:].tobytes())


def _parts(value: Any) -> Any:
    if isinstance(value, FunctionType):
        names = _names_in(value.__code__)
        named = [value.__globals__.get(name) for name in names]
        modules = [vars(module) for module in named if isinstance(module, ModuleType)]  # as in `config.cap`
        named += filter(_is_setting, (module.get(name) for module in modules for name in names))
        return [*(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__, *named]
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, CellType):
        with suppress(ValueError):  # a variable that is not yet assigned
            return [value.cell_contents]
    if isinstance(value, list | tuple | dict | deque | set):
        return filter(_is_not_empty, value.values() if isinstance(value, dict) else value)
    if isinstance(value, type):
        return [item for name, item in vars(value).items() if not name.startswith("_") and _is_setting(item)]
    if isinstance(value, Tensor | ModuleType) or type(value).__module__.startswith(_LIBRARIES):
        return ()
    attributes = getattr(value, "__dict__", {})
    # The collector also sees slots, and the fields of compiled classes, such as the blocks of a pandas table.
    hidden = (part for part in gc.get_referents(value) if part is not attributes and not isinstance(part, type))
    return filter(_is_not_empty, [*hidden, *attributes.values()])


def _is_setting(value: Any) -> bool:
    return value is not None and not callable(value) and not isinstance(value, ModuleType)


def _is_not_empty(value: Any) -> bool:
    """Each module has a dozen empty tables of hooks."""
    return not isinstance(value, dict | set) or bool(value)


def _names_in(code: CodeType) -> list[str]:
    inner = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names_in(constant))
    return [*code.co_names, *inner]
