"""Features on disk, memory-mapped, with the evidence of what they were computed from.

A cache is a folder of three files. `features.bin` holds the rows in C order. `rows.npz` holds each row's target, group
and digest. `torch_ct.json` states the format, the shape and the model; it is removed first and written last, so a
folder without it is unfinished.
"""

import hashlib
import json
import os
import pickle
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import torch

from torch_ct.networks.batches import take_rows

FORMAT_VERSION = 1
_MANIFEST, _FEATURES, _ROWS = "torch_ct.json", "features.bin", "rows.npz"


class UnusableCacheError(Exception):
    """Says why a cache cannot stand in for the model and the loader."""


class Entry(NamedTuple):
    features: torch.Tensor
    targets: np.ndarray
    groups: np.ndarray
    digests: np.ndarray


class FeatureCache:
    """The cache in `folder` for the model whose tensors hash to `model_hash`."""

    def __init__(self, folder: str | os.PathLike[str], model_hash: str) -> None:
        self.folder = Path(folder).expanduser()
        self._model_hash = model_hash
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"cache must name a folder, but {self.folder} is a file")

    def exists(self) -> bool:
        """Whether anything was written here, finished or not."""
        return any(next(self.folder.glob(f"{name}*"), None) for name in (_MANIFEST, _FEATURES, _ROWS))

    def read(self) -> Entry:
        try:
            manifest = json.loads((self.folder / _MANIFEST).read_text())
            if (version := manifest["format_version"]) != FORMAT_VERSION:
                raise UnusableCacheError(f"it has format_version {version!r}, and this torch_ct reads {FORMAT_VERSION}")
            if manifest["model_hash"] != self._model_hash:
                raise UnusableCacheError("the model's parameters or buffers have changed")
            features = self._map().view(getattr(torch, manifest["dtype"])).view(manifest["shape"])
            with (self.folder / _ROWS).open("rb") as file, np.load(file) as rows:
                return Entry(features, rows["targets"], rows["groups"], rows["digests"])
        except (OSError, EOFError, ValueError, KeyError, TypeError, RuntimeError, zipfile.BadZipFile) as error:
            raise UnusableCacheError(f"it is unfinished or damaged ({error})") from error

    def write(self, batches: Iterator[Entry]) -> None:
        """Stream the batches to disk. Tensors that map an earlier cache in this folder keep their values."""
        first = next(batches)  # a loader that fails at once leaves the folder as it was
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / _MANIFEST).unlink(missing_ok=True)
        columns = []
        with self._replacing(_FEATURES) as file:
            for batch in chain([first], batches):
                file.write(_as_bytes(batch.features).data)
                columns.append(batch[1:])
        targets, groups, digests = (np.concatenate(column) for column in zip(*columns, strict=True))
        if targets.dtype == object or groups.dtype == object:
            raise TypeError("cache= needs targets and groups that are numbers or strings")
        with self._replacing(_ROWS) as file:
            np.savez(file, targets=targets, groups=groups, digests=digests)
        manifest = {
            "format_version": FORMAT_VERSION,
            "model_hash": self._model_hash,
            "dtype": str(first.features.dtype).removeprefix("torch."),
            "shape": [len(digests), first.features.shape[1]],
        }
        with self._replacing(_MANIFEST) as file:
            file.write(json.dumps(manifest, indent=2).encode() + b"\n")

    def _map(self) -> torch.Tensor:
        try:
            return torch.from_numpy(np.memmap(self.folder / _FEATURES, mode="c"))
        except OSError:  # Linux refuses a copy-on-write map that is larger than its memory
            return torch.from_numpy(np.memmap(self.folder / _FEATURES, mode="r"))

    @contextmanager
    def _replacing(self, name: str) -> Iterator[BinaryIO]:
        partial = self.folder / f"{name}.partial"
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.folder / name)


def row_digests(inputs: Any, targets: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row of a batch, so that two passes can be compared whatever their order."""
    digests = []
    for row in range(len(targets)):
        digest = hashlib.sha256(repr((targets[row : row + 1].tolist(), groups[row : row + 1].tolist())).encode())
        for piece in _pieces(take_rows(inputs, slice(row, row + 1))):
            digest.update(piece)
        digests.append(digest.digest()[:8])
    return np.frombuffer(b"".join(digests), dtype="<u8")


def _pieces(value: Any) -> Iterator[bytes | memoryview]:
    if isinstance(value, torch.Tensor):
        yield f"{value.dtype}{tuple(value.shape)}".encode()
        yield _as_bytes(value).data
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items()))
    elif isinstance(value, tuple | list):
        for part in value:
            yield from _pieces(part)
    else:
        yield pickle.dumps(value, protocol=4)


def _as_bytes(tensor: torch.Tensor) -> np.ndarray:
    flat = torch.empty(tensor.numel(), dtype=tensor.dtype)
    flat.view(tensor.shape).copy_(tensor.detach())
    return flat.view(torch.uint8).numpy()
