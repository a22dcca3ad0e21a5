"""What a loader's samplers do to the rows: which they repeat or skip, how they shard them, and what they draw from."""

import copy
import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
)

from torch_ct.problem.isolation import undisturbed

_LINKS = ("base_dataloader", "batch_sampler", "sampler")
_SURVEYED_EPOCHS = 2  # an endless sampler has repeated a row by then
_UNSURVEYABLE = (TypeError, RuntimeError, AttributeError)  # no length, or a sampler that cannot be copied or compared


class Shard(NamedTuple):
    """One of the `parts` of a data set. Whatever follows its first `rows` rows or `batches` batches is padding."""

    parts: int = 1
    rows: int | None = None
    batches: int | None = None


class Fault(NamedTuple):
    """How a loader fails to give each row once, and whether it gives other rows at each pass."""

    cause: str
    is_random: bool


def find_shard(loader: Any) -> Shard:
    """A `DistributedSampler` and Accelerate both even out the ranks with repeated rows, which come last."""
    for part in _parts(loader):
        if isinstance(part, DistributedSampler):
            return Shard(part.num_replicas, len(range(part.rank, len(part.dataset), part.num_replicas)))  # type: ignore[arg-type]
        if _is_accelerate(part, "BatchSamplerShard"):
            unpadded = _twin(part, loader)
            unpadded.even_batches = False
            if part.batch_size is None:
                return Shard(part.num_processes, batches=len(unpadded))
            with undisturbed(nn.Module()):
                return Shard(part.num_processes, sum(map(len, unpadded)))
    if _is_accelerate(loader, "DataLoaderDispatcher"):
        return Shard(loader.state.num_processes)
    dataset = getattr(loader, "dataset", None)
    return _iterable_shard(dataset) if _is_accelerate(dataset, "IterableDatasetShard") else Shard()


def real_rows(loader: Any, shard: Shard, number: int, seen: int, rows: int) -> int:
    """How many of the `rows` of batch `number`, which follows `seen` rows, are no padding."""
    if shard.batches is not None and number >= shard.batches:
        return 0
    if shard.rows is not None:
        return max(0, min(rows, shard.rows - seen))
    if _is_accelerate(loader, "DataLoaderDispatcher") and loader.end_of_dataloader:  # only now does it tell its padding
        return max(0, min(rows, loader.remainder - loader.state.process_index * rows))
    return rows


def find_fault(loader: Any, shard: Shard, may_be_partial: bool) -> Fault | None:
    """Draw the indices of a pass from a copy of the sampler, which loads no data, and compare them with the data set.

    A sampler that lists its rows, as `SubsetRandomSampler` does, chooses a subset on purpose. So may any sampler if
    the loader `may_be_partial`, because other ranks read the rest.
    """
    dataset = getattr(loader, "dataset", None)
    if isinstance(dataset, IterableDataset) or not hasattr(loader, "sampler"):
        if _is_accelerate(dataset, "IterableDatasetShard") and shard.parts > 1 and shard.rows is None:
            return Fault("may repeat rows to even out the ranks, since its data set has no length", False)
        return Fault("drops its last batch", False) if getattr(loader, "drop_last", False) else None
    if any(getattr(part, "replacement", None) is True for part in _parts(loader)):
        return Fault("repeats some rows and skips others", True)  # even if one draw happens to be whole
    try:
        size = len(dataset)  # type: ignore[arg-type]
        with undisturbed(nn.Module()):
            sampler = _index_sampler(loader)
            drawn = _draw(sampler, shard, size)
            cause = _cause(loader, drawn, size, may_be_partial or shard.parts > 1)
            return None if cause is None else Fault(cause, _is_random(sampler, drawn, shard, size))
    except _UNSURVEYABLE:
        return None


def keeps_order(loader: Any) -> bool:
    """False if the loader has a sampler that may not read its rows in the order of the data set."""
    if isinstance(getattr(loader, "dataset", None), IterableDataset) or not hasattr(loader, "sampler"):
        return True
    try:
        with undisturbed(nn.Module()):
            drawn = _draw(_index_sampler(loader), find_shard(loader), len(loader.dataset))
        return all(first < second for first, second in pairwise(drawn))
    except _UNSURVEYABLE:
        return False


def unshuffled(loader: Any) -> Any:
    """A `DataLoader` with `shuffle=True` as one without. Any other loader is left as it is."""
    if type(loader) is not DataLoader or type(loader.sampler) is not RandomSampler:
        return loader
    if loader.sampler.replacement or len(loader.sampler) != len(loader.sampler.data_source):
        return loader
    names = "batch_size", "collate_fn", "drop_last", "num_workers", "worker_init_fn", "multiprocessing_context"
    return DataLoader(loader.dataset, **{name: getattr(loader, name) for name in names})


def to_read_whole(loader: Any) -> Any:
    """A `DataLoader` as one that does not shuffle, keeps its last batch, and has workers of its own."""
    if type(loader) is not DataLoader:
        return loader
    twin = copy.copy(unshuffled(loader))
    vars(twin).update(drop_last=False, persistent_workers=False, _iterator=None)
    if type(batches := twin.batch_sampler) is BatchSampler:
        vars(twin)["batch_sampler"] = BatchSampler(batches.sampler, batches.batch_size, drop_last=False)
    return twin


def set_epoch(loader: Any, epoch: int) -> None:
    """Tell the epoch to each part that shuffles by it, as a `DistributedSampler` does."""
    for part in (*_parts(loader), getattr(loader, "dataset", None)):
        if callable(setter := getattr(part, "set_epoch", None)):
            setter(epoch)


def own_generators(loader: Any) -> Iterator[tuple[str, Callable[[], Any], Callable[[Any], object]]]:
    """For each random generator of the loader, its samplers and its data set: a name, and its state's accessors."""
    for place, owner in enumerate((*_parts(loader), getattr(loader, "dataset", None))):
        for attribute, value in getattr(owner, "__dict__", {}).items():
            name = f"{place}.{attribute} {type(value).__name__}"
            if isinstance(value, torch.Generator | np.random.RandomState):
                yield name, value.get_state, value.set_state
            elif isinstance(value, np.random.Generator):
                bits = value.bit_generator
                yield name, partial(getattr, bits, "state"), partial(setattr, bits, "state")
            elif type(value) is random.Random:
                yield name, value.getstate, value.setstate


def starts_afresh(loader: Any) -> bool:
    """Whether a pass may be left unfinished: that of a list, or of a `DataLoader` made of torch's own parts."""
    if type(loader) is not DataLoader or isinstance(loader.dataset, IterableDataset):
        return isinstance(loader, list | tuple)
    return all(type(part).__module__.startswith("torch.") for part in _parts(loader))


@contextmanager
def generators_restored(loader: Any) -> Iterator[None]:
    """Leave the random generators that the loader, its samplers and its data set own as they were."""
    with ExitStack() as stack:
        for _, read, write in own_generators(loader):
            stack.callback(write, read())
        if _is_accelerate(loader, "DataLoaderShard") or _is_accelerate(loader, "DataLoaderDispatcher"):
            stack.callback(setattr, loader, "iteration", loader.iteration)  # the seed of its next shuffle
        yield


def _cause(loader: Any, drawn: list[Any], size: int, may_be_partial: bool) -> str | None:
    if len(set(drawn)) < len(drawn):
        return "repeats some rows"
    for part in _parts(loader):
        if isinstance(part, DistributedSampler) and part.drop_last and size % part.num_replicas:
            return "drops rows to even out the ranks"
        if _is_accelerate(part, "BatchSamplerShard") and part.drop_last:
            step = (part.batch_size or 1) * (1 if part.split_batches else part.num_processes)
            return "drops its last batch" if size % step else None
    for sampler in _innermost(loader):
        if isinstance(sampler, DistributedSampler):
            size = find_shard(loader).rows or 0
        elif isinstance(sampler, SubsetRandomSampler | SequentialSampler | range | list | np.ndarray | torch.Tensor):
            size = len(drawn) if any(_is_accelerate(p, "BatchSamplerShard") for p in _parts(loader)) else len(sampler)
        elif isinstance(sampler, RandomSampler) and len(sampler) < len(sampler.data_source):
            return "skips some rows"
        elif may_be_partial:
            size = len(sampler) if getattr(loader, "drop_last", False) else len(drawn)
    if len(drawn) >= size:
        return None
    return "drops its last batch" if getattr(loader, "drop_last", False) else "skips some rows"


def _is_random(sampler: Any, drawn: list[Any], shard: Shard, size: int) -> bool:
    """A sampler that shuffles by its epoch draws the same rows until the epoch is set, and so counts as random."""
    by_epoch = any(isinstance(part, DistributedSampler) and part.shuffle for part in _parts(sampler))
    return by_epoch or any(sorted(_draw(sampler, shard, size)) != sorted(drawn) for _ in range(3))


def _draw(sampler: Any, shard: Shard, size: int) -> list[Any]:
    batches = (item.tolist() if hasattr(item, "tolist") else item for item in islice(sampler, shard.batches))
    indices = (index for batch in batches for index in (batch if isinstance(batch, list) else [batch]))
    limit = _SURVEYED_EPOCHS * size if shard.rows is None else shard.rows
    return [index.item() if isinstance(index, torch.Tensor) else index for index in islice(indices, limit)]


def _iterable_shard(dataset: Any) -> Shard:
    share = dataset.batch_size // dataset.num_processes if dataset.split_batches else dataset.batch_size
    try:
        steps, rest = divmod(len(dataset.dataset), share * dataset.num_processes)
    except TypeError:
        return Shard(dataset.num_processes)
    return Shard(dataset.num_processes, steps * share + max(0, min(share, rest - dataset.process_index * share)))


def _parts(loader: Any) -> Iterator[Any]:
    """The loader, and every loader and sampler inside it."""
    yield loader
    for link in _LINKS:
        inner = getattr(loader, link, None)
        if inner is not None and inner is not loader:
            yield from _parts(inner)


def _innermost(loader: Any) -> list[Any]:
    """The sampler that chooses the rows, if there is one. A batch sampler overrides the loader's own sampler."""
    for link in ("batch_sampler", "sampler"):
        if (inner := getattr(loader, link, None)) is not None and inner is not loader:
            return _innermost(inner) or [inner]
    return []


def _index_sampler(loader: Any) -> Any:
    batched = getattr(loader, "batch_sampler", None) is not None
    return _twin(loader.batch_sampler if batched else loader.sampler, loader)


def _twin(sampler: Any, loader: Any) -> Any:
    """A copy that can be drawn from without moving the original on. It shares the data."""
    shared = [getattr(part, name, None) for part in _parts(loader) for name in ("dataset", "data_source")]
    return copy.deepcopy(sampler, {id(data): data for data in shared if data is not None})


def _is_accelerate(value: Any, name: str) -> bool:
    return any(kind.__name__ == name and kind.__module__.startswith("accelerate") for kind in type(value).__mro__)
