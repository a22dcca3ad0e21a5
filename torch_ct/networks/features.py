"""Run a frozen network over a loader once, and keep its features."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import closing
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.networks.cache import FeatureCache, UnusableCacheError, row_digests
from torch_ct.networks.calling import embedding_width, observing, output_tensor, run_on_copy
from torch_ct.networks.padding import PaddingCheck
from torch_ct.networks.rounding import drift, tf32_explains
from torch_ct.problem.hashing import hash_tensors
from torch_ct.problem.warn import warn
from torch_ct.rows.batches import Batch, Batches, NoRowsError, Unpack, as_labels, named_groups, read_arrays
from torch_ct.rows.nested import to_device
from torch_ct.rows.tables import concatenate
from torch_ct.rows.tokens import LabelledRows, RowLayout

Rows = tuple[Tensor, Tensor | np.ndarray, Tensor | np.ndarray | dict[Hashable, np.ndarray]]
Embed = Callable[[Any, int], Tensor]  # from inputs and their number to features of shape (examples, *positions, width)

# The drift of a cache's features that passes as rounding. Other batch sizes stay well under it on one device, and a
# needless extraction costs only time. Half precision allows a quarter of its epsilon, which is 0.2% in bfloat16.
_DRIFT = {torch.float64: 1e-9, torch.float32: 2e-5, torch.float16: 2.0**-12, torch.bfloat16: 2.0**-9}
# New code, such as another length to truncate to, may change only some part of sorted data. So a reuse runs a few
# batches from all over the loader, but so few that it stays much cheaper than an extraction.
_CHECKED_BATCHES, _CHECK_SPACING = 8, 16


class StoredBatch(NamedTuple):
    """A batch whose labelled `rows` are the rows `stored` of the features."""

    batch: Batch
    rows: LabelledRows
    stored: np.ndarray

    def run(self, embed: Embed) -> Tensor:
        return self.rows.select(embed(self.batch.inputs, len(self.batch.targets)))


class Extracted(NamedTuple):
    """The features, targets and groups of a loader's rows.

    Row i belongs to the `examples[i]`th of the loader's `example_count` examples. Its end batches are `kept`.
    """

    features: Tensor
    targets: np.ndarray
    groups: np.ndarray
    examples: np.ndarray
    example_count: int
    kept: list[StoredBatch]
    group_names: list[Hashable] | None = None

    @property
    def rows(self) -> Rows:
        return self.features, as_labels(self.targets), named_groups(self.groups, self.group_names)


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
        backbone: Returns a tensor, a tuple that starts with one, or an object with `logits`, `pooler_output`,
            `sentence_embedding`, `image_embeds` or `text_embeds`. It may be compiled, exported or frozen. A
            SentenceTransformer gives the features of its `encode`.
        loader: Batches `(inputs, targets, groups)`, or dicts with keys such as `labels` and `groups`, whose other
            entries are the backbone's inputs. Rows that a `DistributedSampler` or Accelerate repeats to even out the
            ranks are dropped. A sampler that repeats or skips rows otherwise draws a warning.
        unpack: A function from any other form of batch to `(inputs, targets, groups)`.
        cache: A folder. The features are streamed to it and returned memory-mapped, on the CPU. A later call reads the
            loader, but runs the backbone on a few batches only, and reuses the cache if the rows (in any order), the
            backbone's tensors and those batches' features are the same. Otherwise it warns and extracts again.

    Returns:
        A rows x columns tensor of features, and each row's target and group. Groups in named columns come as a dict.

    Examples:
        >>> import torch, torch_ct
        >>> backbone = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.ReLU())
        >>> batch = torch.randn(20, 4), torch.arange(20) % 2, ["north", "south"] * 10
        >>> features, targets, groups = torch_ct.extract_features(backbone, [batch])
        >>> features.shape
        torch.Size([20, 8])
    """
    if not isinstance(backbone, nn.Module):
        raise TypeError(f"backbone must be an nn.Module; got {type(backbone).__name__}")
    store = None if cache is None else FeatureCache(cache, hash_state(backbone))

    def embed(inputs: Any, examples: int) -> Tensor:
        features = output_tensor(run_on_copy(backbone, inputs))
        if features.shape[:1] != (examples,):
            raise ValueError(f"a batch of {examples} rows gave features of shape {tuple(features.shape)}")
        return features.reshape(examples, -1)[:, : embedding_width(backbone)]

    with observing(backbone), closing(Extraction(Batches(loader, unpack))) as extraction:
        extracted = extraction.collect(embed, RowLayout(), store)
        extraction.padding.warn_if_it_matters(backbone, embed)
    return extracted.rows


def hash_state(model: nn.Module, without: Iterable[nn.Module] = ()) -> str:
    """A hash of the parameters and buffers of `model`, apart from the parameters of the submodules `without`."""
    skipped = {parameter for module in without for parameter in module.parameters()}
    return hash_tensors(tensor for tensor in chain(model.parameters(), model.buffers()) if tensor not in skipped)


class Extraction:
    """A pass over a loader that has begun, so that its `first` batch can be studied without being read twice."""

    def __init__(self, batches: Batches) -> None:
        self._batches, self._rest, self.padding = batches, read_arrays(batches), PaddingCheck()
        first = next(self._rest, None)
        if first is None:
            raise NoRowsError
        self.first = first
        self._stream: Iterator[Batch] = chain([first], self._rest)

    def close(self) -> None:
        """End an unfinished pass, so that the loader's generators are restored now."""
        self._rest.close()

    def collect(self, embed: Embed, layout: RowLayout, cache: FeatureCache | None) -> Extracted:
        """Finish the pass. A cache that turns out to be unusable takes a second one."""
        if cache is None:
            return self._result(torch.cat([features for features, _, _ in self._embedded(embed, layout)]))
        if isinstance(self._batches.loader, Iterator):
            raise TypeError("cache= needs a loader that can be read twice, such as a DataLoader; got an iterator")
        if cache.exists():
            try:
                return self._reused(*cache.read(), embed, layout)
            except UnusableCacheError as reason:
                warn(f"extracting the features in {cache.folder} again, because {reason}")
        cache.write(self._embedded(embed, layout))
        return self._result(cache.read()[0])

    def _walk(self, layout: RowLayout) -> Iterator[StoredBatch]:
        """The batches that have labelled rows. It notes their labels, and which examples they came from."""
        self._labels: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._kept: list[StoredBatch] = []
        self._examples = count = 0
        for batch in self._stream:
            rows = layout.rows(*batch)
            self._labels.append((rows.targets, rows.groups, rows.examples + self._examples))
            self._examples += len(batch.targets)
            if len(rows.examples):
                self.padding.see(batch.inputs, len(batch.targets))
                own = StoredBatch(batch, rows, count + np.arange(len(rows.examples)))
                count += len(rows.examples)
                if self._kept:
                    self._kept[1:] = [own]
                else:  # a copy, since a loader may fill the same tensors again
                    self._kept = [own._replace(batch=batch._replace(inputs=to_device(batch.inputs, "cpu", fresh=True)))]
                yield own
        if not count:
            raise NoRowsError("every label in the loader is ignored") if self._examples else NoRowsError
        self._stream = self._rest = read_arrays(self._batches)  # it reads nothing unless there is another walk

    def _embedded(self, embed: Embed, layout: RowLayout) -> Iterator[tuple[Tensor, Batch, LabelledRows]]:
        kinds = set()
        for own in self._walk(layout):
            features = own.run(embed)
            kinds.add(f"{features.shape[1]} of {features.dtype}")
            if len(kinds) > 1:
                raise ValueError(
                    f"the features of a row differ between batches: {' and '.join(sorted(kinds))}. "
                    "Pool the backbone's output over tokens or pixels."
                )
            yield features, own.batch, own.rows

    def _reused(self, features: Tensor, digests: np.ndarray, embed: Embed, layout: RowLayout) -> Extracted:
        """Check the rows by their digests, and the model's code, which no hash covers, on a few batches."""
        order = np.argsort(digests, kind="stable")
        known, parts, change, due = digests[order], [], None, 0
        for own in self._walk(layout):
            parts.append(row_digests(own.batch, own.rows))
            if own.stored[0] >= due and change is None:
                places = order[np.searchsorted(known, parts[-1]).clip(max=len(known) - 1)]
                change = _change(features[places], partial(own.run, embed))
                due = own.stored[0] + max(_CHECK_SPACING * len(places), len(known) // _CHECKED_BATCHES)
        found = np.concatenate(parts)
        ours = np.argsort(found, kind="stable")
        if not np.array_equal(found[ours], known):
            raise UnusableCacheError("the loader's inputs, targets or groups have changed")
        if change is not None:
            raise UnusableCacheError(f"the model now gives {change}")
        return self._result(features, order[np.argsort(ours)])

    def _result(self, features: Tensor, stored: np.ndarray | None = None) -> Extracted:
        """The last walk's row i is row `stored[i]` of the features, by default row i."""
        order = slice(None) if stored is None else np.argsort(stored)
        targets, groups, examples = (concatenate(column)[order] for column in zip(*self._labels, strict=True))
        kept = self._kept if stored is None else [own._replace(stored=stored[own.stored]) for own in self._kept]
        return Extracted(features, targets, groups, examples, self._examples, kept, self._batches.group_names)


def _change(stored: Tensor, compute: Callable[[], Tensor]) -> str | None:
    """How the features that `compute` now makes differ from these, if by more than rounding."""
    fresh = compute()
    if (fresh.dtype, fresh.shape) != (stored.dtype, stored.shape):
        return "features of another dtype or width"
    are_same = drift(fresh, stored) <= _DRIFT.get(fresh.dtype, 0.0) or tf32_explains(fresh, stored, compute)
    return None if are_same else "other features"
