"""Features on disk, memory-mapped, with the evidence of what they were computed from.

A cache is a folder of three files. `features.bin` holds the rows in C order. `rows.npz` holds each row's digest, and
its target and group unless those need pickle. `torch_ct.json` states the format, the shape and the model; it is removed
first and written last, so a folder without it is unfinished. Windows cannot replace a file that is still mapped, so a
cache that is rebuilt while the old one is in use goes into a subfolder, `rebuilt-1` or a later one.
"""

import hashlib
import json
import mmap
import os
import pickle
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np
import torch

from torch_ct.rows.batches import Batch
from torch_ct.rows.nested import has_rows, take_rows
from torch_ct.rows.tables import concatenate
from torch_ct.rows.tokens import LabelledRows

FORMAT_VERSION = 1
_MANIFEST, _FEATURES, _ROWS = "torch_ct.json", "features.bin", "rows.npz"
_PLACES = ("", *(f"rebuilt-{number}" for number in range(1, 33)))
_MAP_NORESERVE = 0x4000  # on Linux; the mmap module names it only from Python 3.13
_POSITION_STEP = np.uint64(0x9E3779B97F4A7C15)  # odd, so that the positions of an example have distinct digests


class UnusableCacheError(Exception):
    """The error for a cache that cannot be reused.

    Says why a cache cannot stand in for the model and the loader.
    """


class FeatureCache:
    """The cache in `folder` for the model whose tensors hash to `model_hash`."""

    def __init__(self, folder: str | os.PathLike[str], model_hash: str) -> None:
        self.folder = Path(folder).expanduser()
        self._model_hash, self._places = model_hash, [self.folder / name for name in _PLACES]
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"cache must name a folder, but {self.folder} is a file")

    def exists(self) -> bool:
        """Whether anything was written here, finished or not."""
        return any(next(self.folder.glob(f"{name}*"), None) for name in (_MANIFEST, _FEATURES, _ROWS, "rebuilt-"))

    def read(self) -> tuple[torch.Tensor, np.ndarray]:
        """The features and their digests. The labels are the loader's, which every use of a cache reads."""
        place = next((place for place in self._places if (place / _MANIFEST).exists()), self.folder)
        try:
            manifest = json.loads((place / _MANIFEST).read_text())
            if (version := manifest["format_version"]) != FORMAT_VERSION:
                raise UnusableCacheError(f"it has format_version {version!r}, and this torch_ct reads {FORMAT_VERSION}")
            if manifest["model_hash"] != self._model_hash:
                raise UnusableCacheError("the model's parameters or buffers have changed")
            features = _map(place / _FEATURES).view(getattr(torch, manifest["dtype"])).view(manifest["shape"])
            with (place / _ROWS).open("rb") as file, np.load(file) as rows:
                return features, rows["digests"]
        except (OSError, EOFError, ValueError, KeyError, TypeError, RuntimeError, zipfile.BadZipFile) as error:
            raise UnusableCacheError(f"it is unfinished or damaged ({error})") from error

    def write(self, batches: Iterator[tuple[torch.Tensor, Batch, LabelledRows]]) -> None:
        """Stream the batches to disk. An earlier cache stays whole until then, and tensors that map it stay valid."""
        first = next(batches)  # a loader that fails at once leaves the folder as it was
        self.folder.mkdir(parents=True, exist_ok=True)
        columns = []
        with self._staging(_FEATURES) as file:
            for features, batch, rows in chain([first], batches):
                file.write(_as_bytes(features).data)
                columns.append((rows.targets, rows.groups, row_digests(batch, rows)))
        arrays = dict(zip(("targets", "groups", "digests"), map(concatenate, zip(*columns, strict=True)), strict=True))
        with self._staging(_ROWS) as file:
            plain: dict[str, Any] = {name: part for name, part in arrays.items() if part.dtype != object}
            np.savez(file, **plain)
        manifest = {
            "format_version": FORMAT_VERSION,
            "model_hash": self._model_hash,
            "dtype": str(features.dtype).removeprefix("torch."),
            "shape": [len(arrays["digests"]), features.shape[1]],
        }
        with self._staging(_MANIFEST) as file:
            file.write(json.dumps(manifest, indent=2).encode() + b"\n")
        self._publish()

    @contextmanager
    def _staging(self, name: str) -> Iterator[BinaryIO]:
        with (self.folder / f"{name}.partial").open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())

    def _publish(self) -> None:
        """Move the staged files to the first place whose features are not in use, and clear the other places."""
        for place in self._places:
            (place / _MANIFEST).unlink(missing_ok=True)
        for place in self._places:
            place.mkdir(exist_ok=True)
            with suppress(PermissionError):
                for name in (_FEATURES, _ROWS, _MANIFEST):
                    (self.folder / f"{name}.partial").replace(place / name)
                break
        else:
            raise PermissionError(f"the cache in {self.folder} cannot be replaced; close whatever holds its files open")
        for stale in set(self._places) - {place}:
            with suppress(OSError):
                (stale / _ROWS).unlink(missing_ok=True)
                (stale / _FEATURES).unlink(missing_ok=True)
                stale.rmdir()


def row_digests(batch: Batch, rows: LabelledRows) -> np.ndarray:
    """A 64-bit hash of each row of a batch, so that two passes can be compared whatever their order."""
    digests = []
    for example, pieces in enumerate(_pieces_by_example(batch.inputs, len(batch.targets))):
        one = slice(example, example + 1)
        digest = hashlib.sha256(repr((batch.targets[one].tolist(), batch.groups[one].tolist())).encode())
        for piece in pieces:
            digest.update(piece)
        digests.append(digest.digest()[:8])
    by_example = np.frombuffer(b"".join(digests), dtype="<u8")
    return by_example[rows.examples] + _POSITION_STEP * rows.positions.astype(np.uint64)


def _map(path: Path) -> torch.Tensor:
    """The file's bytes. Writing to them changes this process's copy, and never the cache."""
    with suppress(OSError):
        return torch.from_numpy(np.memmap(path, mode="c"))
    # Linux refuses a copy-on-write map that is larger than its memory, unless no memory is set aside for it.
    with path.open("rb") as file:
        if sys.platform == "linux":
            with suppress(OSError):
                return torch.frombuffer(
                    mmap.mmap(file.fileno(), 0, mmap.MAP_PRIVATE | _MAP_NORESERVE), dtype=torch.uint8
                )
        with tempfile.TemporaryFile(dir=path.parent) as private:
            shutil.copyfileobj(file, private)
            return torch.from_numpy(np.memmap(private, mode="r+"))


def _pieces_by_example(inputs: Any, count: int) -> Iterable[Iterable[bytes | memoryview]]:
    if not has_rows(inputs, count):  # as in a graph batch, any part may bear on any example
        whole = hashlib.sha256(b"".join(_pieces(inputs))).digest()
        return ([whole, str(example).encode()] for example in range(count))
    if count and isinstance(inputs, torch.Tensor) and inputs.layout == torch.strided and not inputs.is_nested:
        form, _ = _pieces(inputs[:1])  # the same pieces as below, from one copy
        return ([form, row.data] for row in _as_bytes(inputs).reshape(count, -1))
    return (_pieces(take_rows(inputs, slice(example, example + 1))) for example in range(count))


def _pieces(value: Any) -> Iterator[bytes | memoryview]:
    if isinstance(value, torch.Tensor):
        yield f"{value.dtype}{tuple(value.shape)}".encode()
        yield _as_bytes(value.to_dense()).data
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items()))
    elif isinstance(value, tuple | list):
        for part in value:
            yield from _pieces(part)
    elif isinstance(value, SimpleNamespace):  # a pickled tensor holds its address, which changes from run to run
        yield from _pieces(vars(value))
    elif callable(getattr(value, "to_dict", None)):
        yield from _pieces(value.to_dict())
    else:
        yield pickle.dumps(value, protocol=4)


def _as_bytes(tensor: torch.Tensor) -> np.ndarray:
    flat = torch.empty(tensor.numel(), dtype=tensor.dtype, device="cpu")
    flat.view(tensor.shape).copy_(tensor.detach())
    return flat.view(torch.uint8).numpy()
