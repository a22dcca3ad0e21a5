"""Keep the benchmarks' features on disk, so that a backbone runs once."""

from collections.abc import Callable
from pathlib import Path

import torch

FOLDER = Path(__file__).resolve().parents[1] / ".cache" / "features"


def cached(name: str, compute: Callable[[], torch.Tensor]) -> torch.Tensor:
    """The tensor saved under `name`, computed if it is not there. The name must state everything it depends on."""
    path = FOLDER / f"{name}.pt"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        torch.save(compute(), partial)
        partial.replace(path)
    return torch.load(path, weights_only=True)
