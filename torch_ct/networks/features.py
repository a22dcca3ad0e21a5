"""Run a frozen network over a loader once, and keep its features."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, SequentialSampler, WeightedRandomSampler
from tqdm import tqdm

from torch_ct.monitor.progress import DELAY_SECONDS
from torch_ct.networks.batches import Unpack, call_model, read_batches, to_device
from torch_ct.networks.cache import Entry, FeatureCache, UnusableCacheError, row_digests
from torch_ct.online.sampler import GroupBalancedSampler
from torch_ct.oracles.isolation import undisturbed
from torch_ct.problem.hashing import hash_tensors
from torch_ct.problem.warn import warn

Labels = torch.Tensor | np.ndarray
Rows = tuple[torch.Tensor, Labels, Labels]
_Batch = tuple[Any, np.ndarray, np.ndarray]


class NoRowsError(ValueError):
    def __init__(self) -> None:
        super().__init__("the loader gave no rows. If it is a generator, it may have been used up already.")


def extract_features(
    backbone: nn.Module,
    loader: Iterable[Any],
    *,
    unpack: Unpack | None = None,
    cache: str | os.PathLike[str] | None = None,
) -> Rows:
    """Return `(features, targets, groups)` for every row of `loader`, ready for `fit_head`.

    The backbone runs in eval mode and without gradients. Its modes and buffers, and the random generators, are left as
    they were. Its output is flattened to one row per sample and stays on its device. Targets and groups come back as
    CPU tensors, or as NumPy arrays if they are not numbers.

    Args:
        backbone: Returns a tensor, a tuple that starts with one, or an object with `logits` or `pooler_output`.
        loader: Batches `(inputs, targets, groups)`, or dicts with keys such as `labels` and `groups`, whose other
            entries are passed to the backbone as keywords. Rows that a `DistributedSampler` repeats are dropped.
        unpack: A function from any other form of batch to `(inputs, targets, groups)`.
        cache: A folder. The features are streamed to it and returned memory-mapped, on the CPU. A later call reads the
            loader, but runs the backbone on one batch only, and reuses the cache if the rows (in any order), the
            backbone's tensors and that batch's features are the same. Otherwise it warns and extracts again.
    """
    if not isinstance(backbone, nn.Module):
        raise TypeError(f"backbone must be an nn.Module; got {type(backbone).__name__}")
    store = None if cache is None else FeatureCache(cache, hash_state(backbone))
    return collect_rows(backbone, lambda inputs: call_model(backbone, inputs), loader, unpack, store)


def hash_state(model: nn.Module, without: nn.Module | None = None) -> str:
    """A hash of the parameters and buffers of `model`, apart from those of the submodule `without`."""
    skipped = set() if without is None else set(without.parameters())
    return hash_tensors(tensor for tensor in chain(model.parameters(), model.buffers()) if tensor not in skipped)


def device_of(model: nn.Module) -> torch.device:
    """Where the model takes its inputs."""
    return next(chain(model.parameters(), model.buffers(), [torch.empty(0)])).device


def keeps_order(loader: Iterable[Any]) -> bool:
    """False if the loader has a sampler that may not read the data set from first row to last."""
    if isinstance(getattr(loader, "dataset", None), IterableDataset):
        return True
    return all(
        sampler is None or isinstance(sampler, SequentialSampler | range) or not getattr(sampler, "shuffle", True)
        for sampler in _samplers(loader)
    )


def collect_rows(
    model: nn.Module,
    embed: Callable[[Any], torch.Tensor],
    loader: Iterable[Any],
    unpack: Unpack | None,
    cache: FeatureCache | None,
) -> Rows:
    """Apply `embed`, which runs `model`, to the inputs of every batch, or reuse `cache`."""
    if cache is not None and isinstance(loader, Iterator):
        raise TypeError("cache= needs a loader that can be read twice, such as a DataLoader; got an iterator")
    _warn_if_not_whole(loader)

    def features_of(inputs: Any, rows: int) -> torch.Tensor:
        features = embed(to_device(inputs, device_of(model)))
        if features.shape[:1] != (rows,):
            raise ValueError(f"a batch of {rows} rows gave features of shape {tuple(features.shape)}")
        return features.reshape(rows, -1).clone()  # a view would keep every token's activations alive

    if cache is None:
        with observing(model, loader):
            parts = [(features_of(inputs, len(y)), y, g) for inputs, y, g in _batches(loader, unpack)]
        features, targets, groups = zip(*_of_one_width(parts), strict=True)
        return torch.cat(features), _as_labels(np.concatenate(targets)), _as_labels(np.concatenate(groups))

    entry = None
    if cache.exists():
        try:
            with observing(model, loader):
                entry = _verified(cache.read(), _batches(loader, unpack), features_of)
        except UnusableCacheError as reason:
            warn(f"extracting the features in {cache.folder} again, because {reason}")
    if entry is None:
        with observing(model, loader):
            stream = ((features_of(x, len(y)), y, g, row_digests(x, y, g)) for x, y, g in _batches(loader, unpack))
            cache.write(map(Entry._make, _of_one_width(stream)))
        entry = cache.read()
    return entry.features, _as_labels(entry.targets), _as_labels(entry.groups)


@contextmanager
def observing(model: nn.Module, loader: Iterable[Any]) -> Iterator[None]:
    """Evaluate without gradients, and leave no trace on the model or on any generator that orders the loader."""
    with ExitStack() as stack, undisturbed(model), torch.no_grad():
        for owner in (loader, *_samplers(loader)):
            if isinstance(generator := getattr(owner, "generator", None), torch.Generator):
                stack.callback(generator.set_state, generator.get_state())
        yield


def _batches(loader: Iterable[Any], unpack: Unpack | None) -> Iterator[_Batch]:
    try:
        total = len(loader)  # type: ignore[arg-type]
    except TypeError:
        total = None
    batches = read_batches(loader, unpack)
    empty = True
    for inputs, targets, groups in tqdm(
        batches, "torch_ct: features", total, leave=False, unit="batch", disable=None, delay=DELAY_SECONDS
    ):
        empty = False
        yield inputs, _as_array(targets), _as_array(groups)
    if empty:
        raise NoRowsError


def _of_one_width(batches: Iterable[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
    kinds = set()
    for batch in batches:
        kinds.add(f"{batch[0].shape[1]} of {batch[0].dtype}")
        if len(kinds) > 1:
            raise ValueError(
                f"the features of a row differ between batches: {' and '.join(sorted(kinds))}. "
                "Pool the backbone's output over tokens or pixels."
            )
        yield batch


def _verified(entry: Entry, batches: Iterator[_Batch], features_of: Callable[[Any, int], torch.Tensor]) -> Entry:
    """Check the rows by their digests, and the model's code, which no hash covers, on one batch."""
    first = next(batches)
    digests = [row_digests(*batch) for batch in chain([first], batches)]
    order = np.argsort(entry.digests)
    if not np.array_equal(np.sort(np.concatenate(digests)), entry.digests[order]):
        raise UnusableCacheError("the loader's inputs, targets or groups have changed")
    fresh = features_of(first[0], len(first[1])).cpu()
    stored = entry.features[order[np.searchsorted(entry.digests[order], digests[0])]]
    if fresh.dtype != stored.dtype or fresh.shape != stored.shape:
        raise UnusableCacheError("the model now gives features of another dtype or width")
    # Another batch size or device rounds differently, most of all with TF32 or half precision.
    tolerance = 5e-2 if fresh.element_size() <= 2 else 5e-3
    if (fresh.double() - stored.double()).norm() > tolerance * stored.double().norm():
        raise UnusableCacheError("the model now gives other features")
    return entry


def _samplers(loader: Iterable[Any]) -> tuple[Any, Any]:
    return getattr(loader, "sampler", None), getattr(getattr(loader, "batch_sampler", None), "sampler", None)


def _warn_if_not_whole(loader: Iterable[Any]) -> None:
    if any(isinstance(s, GroupBalancedSampler | WeightedRandomSampler) for s in _samplers(loader)):
        cause = "repeats some rows and skips others"
    elif isinstance(loader, DataLoader) and loader.drop_last:
        cause = "drops its last batch"
    else:
        return
    warn(
        f"the loader {cause}, so a certificate will cover only the rows that it gave. "
        "Pass a plain DataLoader over the whole data set.",
    )


def _as_array(values: Any) -> np.ndarray:
    """A copy, since a tensor from a loader's worker holds a file descriptor for as long as it lives."""
    if isinstance(values, torch.Tensor):
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True).copy()
    if all(isinstance(value, str) for value in values):
        return np.array(values, dtype=str)
    array = np.array(values)
    return np.array(values, dtype=object) if array.dtype.kind == "U" else array


def _as_labels(array: np.ndarray) -> Labels:
    return torch.from_numpy(array) if array.dtype.kind in "biuf" else array
