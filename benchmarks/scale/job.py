"""One measured `fit_head` call in a process of its own, alone or under torchrun. It prints a line of JSON.

Memory is the peak of anonymous resident memory above what it was before the call, so it leaves out the import and
the pages of the mapped file. It is read from Linux's /proc. Time is the CPU time of rank 0, on one thread.
"""

import json
import os
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch.distributed as dist

import torch_ct


def anonymous_bytes() -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith("RssAnon")).split()[1])


def with_peak_memory(work: Callable[[], Any]) -> tuple[Any, float]:
    """What `work` returns, and the megabytes that it added at most."""
    samples, finished = [anonymous_bytes()], threading.Event()

    def watch() -> None:
        while not finished.wait(0.02):
            samples.append(anonymous_bytes())

    threading.Thread(target=watch, daemon=True).start()
    result = work()
    finished.set()
    return result, (max(samples) - samples[0]) / 1e6


def measure(folder: Path, group_count: int) -> dict:
    features, labels = np.load(folder / "features.npy", mmap_mode="r"), np.load(folder / "labels.npy")
    groups = (np.load(folder / "difficulty.npy") * group_count).astype(int)
    world = None
    if "RANK" in os.environ:
        dist.init_process_group("gloo")
        world, share = dist.group.WORLD, -(-len(labels) // dist.get_world_size())
        own = slice(dist.get_rank() * share, (dist.get_rank() + 1) * share)
        features, labels, groups = features[own], labels[own], groups[own]
        dist.barrier()
    began = time.process_time()
    fit, megabytes = with_peak_memory(lambda: torch_ct.fit_head(features, labels, groups, process_group=world))
    certificate, seconds = fit.certificate, time.process_time() - began
    if world is not None:
        dist.destroy_process_group()
    return {
        "seconds": seconds,
        "passes": certificate.gradient_calls + certificate.value_calls,
        "megabytes": megabytes,
        "status": certificate.status,
        "gap": certificate.gap,
    }


if __name__ == "__main__":
    result = measure(Path(sys.argv[1]), int(sys.argv[2]))
    if os.environ.get("RANK", "0") == "0":
        print(json.dumps(result))
