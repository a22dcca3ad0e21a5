"""How much memory a device has. What is free now would make results depend on other programs."""

import os
from contextlib import suppress
from pathlib import Path

import torch

_ASSUMED_MEMORY = 2**32  # bytes, of a device that does not tell
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_of(device: torch.device) -> int:
    """A device's bytes in all. Of the host's, this process counts on its share among the ranks of the machine."""
    if device.type == "cpu":
        return _host_memory() // int(os.environ.get("LOCAL_WORLD_SIZE") or 1)
    backend = getattr(torch, device.type, None)
    if backend is not None and hasattr(backend, "get_device_properties"):
        return backend.get_device_properties(device).total_memory
    return _ASSUMED_MEMORY


def _host_memory() -> int:
    if not hasattr(os, "sysconf"):  # Windows
        return _ASSUMED_MEMORY
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)
