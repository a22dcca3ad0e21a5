"""Where the constants of tapes are kept: on their device while they fit, then on the host, then on disk."""

import tempfile
import weakref
from collections import Counter
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ct.problem.hashing import bits_of, plain_parts
from torch_ct.problem.memory import memory_of
from torch_ct.proof.tape import Constant

_SHARE = 0.25  # of a memory; the rest is for the model, a pass, and the kernels' copy of the rows
_SMALL = 2**14  # bytes; a constant below this is quick to hash, and stays on its device
_FILE_SIZE = 2**28  # bytes; constants share files, since each one holds a descriptor
_ALIGNMENT = 64  # bytes
_HOST = torch.device("cpu")


class Store:
    """Private copies of tensors. Their room is free again once nothing refers to them.

    Attributes:
        spilled: Whether some copy has not fitted on its device.
    """

    def __init__(self) -> None:
        self.spilled = False
        self._used: Counter[torch.device | None] = Counter()  # None is the disk
        self._by_digest: weakref.WeakValueDictionary[str, Constant] = weakref.WeakValueDictionary()
        self._latest: weakref.WeakValueDictionary[Any, Constant] = weakref.WeakValueDictionary()  # of each form
        self._file: _File | None = None
        self._room_on = cache(lambda device: _SHARE * memory_of(device))

    def shared(self, tensor: Tensor) -> Constant:
        """The one copy of these values. Code often reads the same rows again, and comparing is faster than hashing."""
        form = tensor.shape, tensor.dtype, tensor.device
        compares = tensor.layout == torch.strided and tensor.nbytes >= _SMALL
        if compares and (latest := self._latest.get(form)) is not None and _same_bits(latest.tensor, tensor):
            return latest
        digest = Constant(tensor, tensor.device).digest
        if (constant := self._by_digest.get(digest)) is None:
            self._by_digest[digest] = constant = self.copy(tensor)
            constant.digest = digest
        if compares:
            self._latest[form] = constant
        return constant

    def copy(self, tensor: Tensor) -> Constant:
        """A new copy, in the first place that has room."""
        size = bytes_of(tensor)
        with torch.inference_mode(False):
            if size < _SMALL:
                return Constant(tensor.detach().clone(), tensor.device)
            place, copy = self._placed(tensor.detach(), size)
        constant = Constant(copy, tensor.device)
        self.spilled |= place != tensor.device
        self._used[place] += size
        weakref.finalize(constant, self._used.subtract, {place: size})
        return constant

    def _placed(self, tensor: Tensor, size: int) -> tuple[torch.device | None, Tensor]:
        for device in dict.fromkeys([tensor.device, _HOST]):
            if self._used[device] + size <= self._room_on(device):
                with suppress(torch.OutOfMemoryError):  # the model has taken more than its share
                    return device, tensor.to(device, copy=True)
        if tensor.layout != torch.strided:
            return _HOST, tensor.to(_HOST, copy=True)
        try:
            if self._file is None or self._file.room < size:
                self._file = _File(max(size, _FILE_SIZE))
            return None, self._file.append(tensor)
        except OSError as error:
            raise MemoryError(
                f"the frozen part's outputs fit neither in memory nor in {tempfile.gettempdir()}, which has taken "
                f"{self._used[None] / 1e9:.1f} GB of them ({error}). Set TMPDIR to a folder with more room."
            ) from error


class _File:
    """A temporary file, mapped into memory. The system removes it with its last tensor, also if the process dies."""

    def __init__(self, size: int) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)  # the map has a descriptor of its own
        self._bytes, self._end = torch.from_numpy(np.memmap(self._file, np.uint8, "w+", shape=size)), 0

    @property
    def room(self) -> int:
        return len(self._bytes) - self._end

    def append(self, tensor: Tensor) -> Tensor:
        """It writes to the file and not to the map, where a full disk would kill the process."""
        start, self._end = self._end, self._end + tensor.nbytes + -tensor.nbytes % _ALIGNMENT
        self._file.seek(start)
        self._file.write(tensor.cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
        self._file.flush()
        return self._bytes[start : start + tensor.nbytes].view(tensor.dtype).view(tensor.shape)


def bytes_of(tensor: Tensor) -> int:
    return sum(part.nbytes for part in plain_parts(tensor))


def _same_bits(kept: Tensor, tensor: Tensor) -> bool:
    if kept.device != tensor.device:
        return False
    first, second = bits_of(kept), bits_of(tensor)
    if not tensor.is_cpu:
        return first.equal(second)
    return first[:1].equal(second[:1]) and np.array_equal(first.numpy(), second.numpy())  # torch is slower at this
