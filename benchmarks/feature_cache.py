"""Where the benchmarks find their data, and keep their features so that a backbone runs once."""

import os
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


def data_file(*parts: str) -> Path:
    """A file in the folder named by TORCH_CT_DATA. Raises OSError if it is not there."""
    path = Path(os.environ.get("TORCH_CT_DATA", ""), *parts)
    if not path.exists():
        raise OSError(f"{Path(*parts)} was not found. Set TORCH_CT_DATA to the folder that holds it.")
    return path
