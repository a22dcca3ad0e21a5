"""Whether a search over so many parameters fits in memory, asked before any of it is allocated."""

import math
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

import torch

MAX_PARAMETERS = 2**26
_LEAST_COPIES = 20  # of the parameters in float64; about the fewest that a search makes do with
_USUAL_COPIES = 50
_ALWAYS_FITS = 2**26  # bytes; a smaller need is not worth asking the system about
_CGROUPS = Path("/sys/fs/cgroup")
_ADVICE = "Freeze the backbone, use fewer features, or train a head this large with GroupDROLoop(head=False)."


def require_room(count: int, device: torch.device) -> None:
    """Raise if a search over `count` parameters cannot fit on the device that holds its float64 vectors."""
    least, usual = (8 * copies * count for copies in (_LEAST_COPIES, _USUAL_COPIES))
    need = (
        f"there are {count:,} parameters to train, for which the solver needs {least / 1e9:.1f} to {usual / 1e9:.1f} GB"
    )
    if count > MAX_PARAMETERS:
        raise ValueError(f"{need}, and the limit is {MAX_PARAMETERS:,} parameters. {_ADVICE}")
    if least > _ALWAYS_FITS and least > (free := free_bytes(device)):
        raise ValueError(f"{need}, but this process can have only {free / 1e9:.1f} GB more on {device}. {_ADVICE}")


def free_bytes(device: torch.device) -> float:
    """The most that this process could still allocate. It errs high, and is infinite where nothing is known."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    if device.type != "cpu" or sys.platform == "win32":
        return math.inf
    if sys.platform != "linux":
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    import resource  # Windows has none

    system, own = _sizes(Path("/proc/meminfo")), _sizes(Path("/proc/self/status"))
    swap = system.get("SwapFree", 0)
    rooms = [system.get("MemAvailable", math.inf) + swap, _container_limit() - own.get("RssAnon", 0) + swap]
    for limit, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (most := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            rooms.append(most - own.get(used, 0))
    return max(min(rooms), 0)


def _sizes(file: Path) -> dict[str, int]:
    with suppress(OSError):
        return {name: 1024 * int(size) for name, size in re.findall(r"(\w+):\s*(\d+) kB", file.read_text())}
    return {}


def _container_limit() -> float:
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # cgroups 2 and 1
        with suppress(OSError, ValueError):  # no limit reads as "max"
            return int((_CGROUPS / name).read_text())
    return math.inf
