"""The one way to read a loader: checked once, and then as (inputs, targets, groups) at every pass."""

from collections import Counter
from collections.abc import Callable, Generator, Hashable, Iterable, Mapping
from contextlib import closing, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import default_collate
from tqdm import tqdm

from torch_ct.driver.progress import DELAY_SECONDS, is_watched
from torch_ct.driver.ranks import Ranks
from torch_ct.problem.warn import warn
from torch_ct.rows.labels import INFER, MAX_GROUPS, Membership, check_group_count, in_order, warn_of_groups
from torch_ct.rows.nested import describe, has_rows, take_rows
from torch_ct.rows.options import label_counts
from torch_ct.rows.samplers import Shard, find_fault, find_shard, generators_restored, real_rows
from torch_ct.rows.tables import as_array, column_names, select_columns, warn_if_misaligned

Unpack = Callable[[Any], tuple[Any, Any, Any]]

_TARGET_KEYS = ("labels", "label", "targets", "target", "y")
_GROUP_KEYS = ("groups", "group", "group_ids", "group_id", "g")
MEND = "Pass unpack=, a function from a batch to (inputs, targets, groups)."


class Batch(NamedTuple):
    """One batch of a loader, in its three parts."""

    inputs: Any
    targets: Any
    groups: Any = None


class NoRowsError(ValueError):
    """The error for a loader that gives no rows."""

    def __init__(self, cause: str = "the loader gave no rows. If it is a generator, it may be used up.") -> None:
        super().__init__(cause)


class Batches:
    """A loader's batches, without the empty ones and without the rows that pad a rank's shard.

    A batch is a triple, a dict, or whatever `unpack` turns into a triple. In a dict, the entries other than the
    targets and the groups are the inputs. Construction loads no data. It warns if the loader repeats or skips rows,
    or is one of more shards than there are `ranks`; an entry point that has no `process_group` passes None.
    Read each pass to its end, since a loader may keep its place. The loader's own generators are then restored.
    Groups in several columns come as one matrix. Once a batch is read, `group_names` has those columns' names, if any,
    and `in_columns` says that they came as columns, and not as a matrix. With `infer_groups`, a batch may have no
    groups, which then are NaN.

    `is_whole` says that a pass has every row once. If the loader is `quiet`, nothing else does. One that is read
    `as_given`, as for training, is also quiet: it keeps its padding, and its generators move on.
    """

    def __init__(
        self,
        loader: Iterable[Any],
        unpack: Unpack | None = None,
        ranks: Ranks | None = None,
        infer_groups: bool = False,
        *,
        quiet: bool = False,
        as_given: bool = False,
    ) -> None:
        if not isinstance(loader, Iterable) and not hasattr(loader, "__getitem__"):
            raise TypeError(f"loader must be a DataLoader or another iterable of batches; got {describe(loader)}")
        if unpack is not None and not callable(unpack):
            raise TypeError(f"unpack must be a function from a batch to (inputs, targets, groups); got {unpack!r}")
        self.loader, self._unpack, self._shard = loader, unpack, Shard() if as_given else find_shard(loader)
        self._as_given = as_given
        self._collates = unpack is None and getattr(loader, "collate_fn", None) is default_collate
        self.group_names: list[Hashable] | None = None
        self.in_columns, self._infer_groups = False, infer_groups
        among_ranks = dist.is_available() and dist.is_initialized() if ranks is None else ranks.size > 1
        fault = find_fault(loader, self._shard, may_be_partial=among_ranks)
        self.rows_are_random = fault is not None and fault.is_random
        is_partial = ranks is not None and self._shard.parts > ranks.size
        self.is_whole = fault is None and not is_partial
        if quiet or as_given:
            return
        if fault is not None:
            warn(
                f"the loader {fault.cause}, so the result will cover only the rows that it gave. "
                "Pass a plain DataLoader over the whole data set."
            )
        if is_partial:
            warn(
                f"the loader reads one of {self._shard.parts} shards, so the result will not cover the whole data "
                "set. Pass the process_group of all the shards, or a loader without a distributed sampler."
            )

    def __iter__(self) -> Generator[Batch, None, None]:
        seen, to_join = 0, False
        with nullcontext() if self._as_given else generators_restored(self.loader):
            for number, raw in enumerate(self.loader):
                inputs, targets, groups = self._split(raw)
                if self._is_transposed(targets):
                    targets = torch.stack(targets, 1)
                rows = _length(targets, "targets")
                if not rows:
                    continue
                groups = np.full(rows, np.nan) if groups is None else groups
                if not seen:
                    to_join, self.group_names = are_columns(groups, rows, self._collates), column_names(groups)
                    self.in_columns = to_join or self.group_names is not None
                    warn_if_misaligned(inputs=inputs, targets=targets, groups=groups)
                groups = select_columns(groups, self.group_names, "a batch's groups")
                batch = Batch(inputs, targets, joined(groups) if to_join else groups)
                if _length(batch.groups, "groups") != rows:
                    raise ValueError(f"a batch has {rows} targets but {len(batch.groups)} groups. {MEND}")
                if not seen:
                    _check_groups(batch.groups, targets)
                if real := real_rows(self.loader, self._shard, number, seen, rows):
                    yield batch if real == rows else _first_rows(batch, real)
                seen += rows

    def _split(self, batch: Any) -> Batch:
        """The groups are None if the batch has none."""
        parts = batch if self._unpack is None else self._unpack(batch)
        if self._unpack is None and isinstance(batch, Mapping):
            target = _find_key(batch, _TARGET_KEYS, "targets")
            lacks_groups = self._infer_groups and not any(key in batch for key in _GROUP_KEYS)
            group = None if lacks_groups else _find_key(batch, _GROUP_KEYS, "groups")
            inputs = {key: value for key, value in batch.items() if key not in (target, group)}
            parts = inputs, batch[target], batch.get(group)
        if isinstance(parts, tuple | list) and len(parts) in (2, 3):
            split = Batch(*parts)
            if split.groups is not None or self._infer_groups:
                return split
        if self._unpack is not None:
            raise TypeError(f"unpack must return (inputs, targets, groups); it returned {describe(parts)}. {INFER}")
        raise TypeError(f"a batch must be (inputs, targets, groups) or a dict; got {describe(batch)}. {MEND} {INFER}")

    def _is_transposed(self, targets: Any) -> bool:
        """Collating rows whose target is a list of numbers gives a tensor for each place in the list."""
        is_list = self._collates and isinstance(targets, list) and bool(targets)
        return is_list and all(isinstance(part, torch.Tensor) and part.ndim == 1 for part in targets)


def group_sizes(batches: Iterable[Batch], ignore_index: int | None) -> dict[Hashable, int]:
    """One pass that counts each group's rows or, with an `ignore_index`, its labels. The groups are in order."""
    sizes: Counter[Hashable] = Counter()
    ungrouped = 0
    for _, targets, groups in batches:
        counts = label_counts(targets, ignore_index)
        members = Membership.parse(groups, counts > 0)
        own = np.bincount(members.codes, counts[members.rows], len(members.labels))
        sizes.update(dict(zip(members.labels, map(int, own), strict=True)))
        ungrouped += int(np.count_nonzero(counts[~members.grouped]))
        if len(sizes) > MAX_GROUPS:
            check_group_count(len(sizes))
    warn_of_groups(sizes, ungrouped)
    return {name: sizes[name] for name in in_order(sizes)}


def _first_rows(batch: Batch, rows: int) -> Batch:
    if not has_rows(batch.inputs, len(batch.targets)):
        raise ValueError(
            "the sampler pads this rank's last batch with repeated rows, and the batch's inputs cannot be split to "
            "drop them. Give each rank a Subset of the data set instead."
        )
    return Batch(*(take_rows(part, slice(rows)) for part in batch))


def are_columns(groups: Any, rows: int, collated: bool) -> bool:
    """Collating rows whose group is a tuple or a dict of attributes gives one column for each attribute."""
    if isinstance(groups, Mapping):
        return True
    if not isinstance(groups, tuple | list) or not groups:
        return False
    is_full = all(np.ndim(part) == 1 and len(part) == rows for part in groups)
    return is_full and (collated or len(groups) != rows or any(isinstance(part, torch.Tensor) for part in groups))


def joined(columns: Any) -> np.ndarray:
    """Columns of attributes as one matrix, rows x attributes."""
    parts = columns.values() if isinstance(columns, Mapping) else columns
    arrays = [as_array(part, "groups") for part in parts]
    are_alike = len({array.dtype for array in arrays}) == 1
    return np.column_stack(arrays if are_alike else [array.astype(object) for array in arrays])


def _check_groups(groups: Any, targets: Any) -> None:
    """Their form only. A group may be missing in a row whose label is ignored, and pixels may each have their own."""
    try:
        if not 2 < getattr(groups, "ndim", 1) <= getattr(targets, "ndim", 1):
            Membership.parse(groups, np.zeros(len(groups), dtype=bool))
    except (TypeError, ValueError) as error:
        raise ValueError(f"in the first batch, {str(error).rstrip('.')}. {MEND}") from None


def _find_key(batch: Mapping[str, Any], keys: tuple[str, ...], role: str) -> str:
    found = [key for key in keys if key in batch]
    if len(found) != 1:
        advice = f"{MEND} {INFER}" if role == "groups" else MEND
        raise ValueError(f"a dict batch must hold its {role} under just one of {keys}; it has {list(batch)}. {advice}")
    return found[0]


def _length(values: Any, role: str) -> int:
    if isinstance(values, Mapping):
        raise TypeError(f"a batch's {role} must have one entry per row; got {describe(values)}. {MEND}")
    try:
        return len(values)
    except TypeError:
        raise TypeError(
            f"a batch's {role} must have one entry per row; got {values!r}. Pass a DataLoader, not a Dataset. "
            "If this is a batch, pass unpack=."
        ) from None


def read_arrays(batches: Batches, title: str = "features") -> Generator[Batch, None, None]:
    """One pass with a progress bar, with the targets and groups as NumPy arrays."""
    try:
        total = len(batches.loader)  # type: ignore[arg-type]
    except (TypeError, ValueError, NotImplementedError):
        total = None
    bar = partial(tqdm, leave=False, unit="batch", disable=not is_watched(), delay=DELAY_SECONDS)
    with closing(iter(batches)) as stream:
        yield from map(with_arrays, bar(stream, f"torch_ct: {title}", total))


def with_arrays(batch: Batch) -> Batch:
    return Batch(batch.inputs, _as_array(batch.targets, "targets"), _as_array(batch.groups, "groups"))


def _as_array(values: Any, role: str) -> np.ndarray:
    """A copy, since a tensor from a loader's worker holds a file descriptor for as long as it lives."""
    try:
        array = as_array(values, role)
    except (TypeError, ValueError) as error:
        raise ValueError(f"in a batch, {str(error).rstrip('.')}. {MEND}") from None
    if array.dtype != object:
        return array.copy()
    if not all(isinstance(label, Hashable) for label in array.flat):
        raise ValueError(f"a batch's {role} must be labels or arrays; got {describe(array.flat[0])}. {MEND}")
    if all(isinstance(label, tuple) for label in array.flat):  # as columns, which a cache can store
        kinds = {type(part) for label in array.flat for part in label}
        return np.array(array.tolist()) if kinds in ({int}, {str}) and len(set(map(len, array.flat))) == 1 else array
    return array.astype(str) if all(isinstance(label, str) for label in array.flat) else array


def named_groups(groups: np.ndarray, names: list[Hashable] | None) -> Tensor | np.ndarray | dict[Hashable, np.ndarray]:
    """Groups from `read_arrays`, with the names of their columns if they had any."""
    if names is not None and groups.shape[1:] == (len(names),):
        return dict(zip(names, groups.T, strict=True))
    return as_labels(groups)


def as_labels(array: np.ndarray) -> Tensor | np.ndarray:
    return torch.from_numpy(array) if array.dtype.kind in "biuf" else array
