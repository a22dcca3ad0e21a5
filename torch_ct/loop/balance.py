"""Weigh a batch's losses so that every group counts equally, from running counts of the groups' rows."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ct.driver.ranks import Ranks
from torch_ct.online.pooling import Sums, checked_sums, is_recomputing, pooled_sums
from torch_ct.rows.batches import are_columns, joined
from torch_ct.rows.labels import Membership, check_group_count
from torch_ct.rows.tables import column_names, select_columns

UNKNOWN = "(unknown groups)"
# The most that one row may weigh, in whole batches. A group that is rarer still would throw SGD off at each visit.
_HEAVIEST_ROW = 8


class Balance:
    """The groups' running counts, and the sums of their losses since the last `end_epoch`, on the losses' device.

    Each vector has an entry for `UNKNOWN` and then one for each of `names`. A new label on the host gets an entry of
    its own. One on a device cannot be read without waiting, and several ranks would have to agree on its place, so
    there new labels share the first entry. `columns` names the columns of groups that come as a table.
    """

    def __init__(self, names: list[Hashable], columns: list[Hashable] | None, ranks: Ranks) -> None:
        self._columns, self._ranks = columns, ranks
        self._name(names)
        self._seen = torch.zeros(1 + len(names), dtype=torch.int64, device="cpu")
        self._seen_before, self._sums = self._seen.clone(), self._seen.float()

    def weigh(self, losses: Any, groups: Any, counts_rows: bool) -> Tensor:
        """The batch's weighted mean. Its rows enter the running counts if it `counts_rows`, which is a collective."""
        if not isinstance(losses, Tensor) or not losses.ndim:
            got = "one number" if isinstance(losses, Tensor) else f"a {type(losses).__name__}"
            raise TypeError(f"losses must be a tensor with a loss for each row, as from reduction='none'; got {got}")
        if not losses.is_floating_point():
            raise TypeError(f"losses must be floating, not {losses.dtype}. They are the first argument.")
        if self._seen.device != losses.device:
            self._move(losses.device)
        group = self._ranks.group if counts_rows else None
        sums, counts = pooled_sums(lambda: self._sums_of(losses, groups), len(self._seen), group, losses.device)
        seen = self._seen if is_recomputing() else self._seen + counts.long()
        if counts_rows and not is_recomputing():
            self._seen, self._sums = seen, self._sums + sums.detach().float()
        rows = counts.sum().clamp(min=1)
        return (_row_weights(seen.to(sums.dtype)).minimum(_HEAVIEST_ROW * rows) * sums).sum() / rows

    @property
    def has_new_rows(self) -> bool:
        return not self._seen.equal(self._seen_before)

    def end_epoch(self) -> tuple[dict[Hashable, float], dict[Hashable, float]]:
        """For the groups that had rows since the last call: their mean loss, and the weight of each of their rows."""
        rows, weights = (self._seen - self._seen_before).tolist(), _row_weights(self._seen.float()).tolist()
        figures = zip([UNKNOWN, *self.names], rows, self._sums.tolist(), weights, strict=True)
        present = [(name, total / count, weight) for name, count, total, weight in figures if count]
        self._seen_before, self._sums = self._seen, torch.zeros_like(self._sums)
        return {name: loss for name, loss, _ in present}, {name: weight for name, _, weight in present}

    def state_dict(self) -> dict[str, Any]:
        vectors = {"seen": self._seen, "seen_before": self._seen_before, "sums": self._sums}
        return {"names": list(self.names)} | {key: vector.cpu().clone() for key, vector in vectors.items()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._name(state["names"])
        self._seen, self._seen_before, self._sums = (state[key].cpu() for key in ("seen", "seen_before", "sums"))

    def _name(self, names: list[Hashable]) -> None:
        """Also keep the labels as a table of numbers, groups x attributes, with which a device can compare a batch."""
        check_group_count(len(names))
        self.names, self._places = list(names), {name: place for place, name in enumerate(names, 1)}
        rows = [name if isinstance(name, tuple) else (name,) for name in names]
        are_numbers = len(set(map(len, rows))) == 1 and all(isinstance(x, int | float) for row in rows for x in row)
        self._table = torch.tensor(rows, device="cpu") if are_numbers else None

    def _move(self, device: torch.device) -> None:
        def moved(vector: Tensor) -> Tensor:
            return vector.to(device, non_blocking=device.type == "cuda")

        self._seen, self._seen_before, self._sums = map(moved, (self._seen, self._seen_before, self._sums))
        self._table = None if self._table is None else moved(self._table)

    def _sums_of(self, losses: Tensor, groups: Any) -> Sums:
        losses, groups = self._by_row(losses, groups)
        parts = [groups.get(name) for name in self._columns or groups] if isinstance(groups, Mapping) else groups
        parts = parts if isinstance(parts, tuple | list) and parts else [parts]
        if all(isinstance(part, Tensor) and (torch.compiler.is_compiling() or not part.is_cpu) for part in parts):
            return self._sums_on_device(losses, torch.column_stack(parts).to(losses.device))
        if (known := looked_up(groups, self._places)) is not None:
            _check_lengths(len(losses), len(known))
            return checked_sums(losses, known, len(self._seen))
        groups = select_columns(groups, self._columns, "groups")
        is_list_of_columns = column_names(groups) is None and are_columns(groups, len(losses), collated=False)
        members = Membership.parse(joined(groups) if is_list_of_columns else groups)
        _check_lengths(len(losses), members.length)
        if self._ranks.size == 1 and (new := [label for label in members.labels if label not in self._places]):
            self._add(new)
        places = np.array([self._places.get(label, 0) for label in members.labels], dtype=np.int64)
        if not np.array_equal(members.rows, np.arange(len(losses))):  # a row may be in several groups, or in none
            losses = losses[torch.from_numpy(members.rows).to(losses.device, non_blocking=losses.is_cuda)]
        return checked_sums(losses, torch.from_numpy(places[members.codes]), len(self._seen))

    def _by_row(self, losses: Tensor, groups: Any) -> tuple[Tensor, Any]:
        """An example's losses for its labels, tokens or pixels are averaged, unless each has a group of its own."""
        if losses.ndim == 1:
            return losses, groups
        is_alike = isinstance(groups, Tensor | np.ndarray) and groups.shape == losses.shape
        if is_alike and groups.dtype not in (torch.bool, np.bool_) and not isinstance(self.names[0], tuple):
            return losses.flatten(), groups.flatten()
        return losses.flatten(1).mean(1, dtype=torch.promote_types(losses.dtype, torch.float32)), groups

    def _sums_on_device(self, losses: Tensor, columns: Tensor) -> Sums:
        """From rows x columns of labels or of memberships, in operations whose sizes do not depend on the values."""
        _check_lengths(len(losses), len(columns))
        if columns.dtype == torch.bool and columns.shape[1] > 1:
            labels = self._columns or range(columns.shape[1])
            places = torch.tensor([self._places.get(label, 0) for label in labels], device="cpu")
            sums, counts = checked_sums(
                (losses[:, None] * columns).flatten(), places.repeat(len(losses)), len(self._seen)
            )
            places = places.to(losses.device, non_blocking=losses.is_cuda)
            return sums, torch.zeros_like(counts).index_add(0, places, columns.sum(0, dtype=counts.dtype))
        if self._table is None or self._table.shape[1] != columns.shape[1]:
            raise ValueError(f"groups has {columns.shape[1]} columns of numbers, but the groups are {self.names[:20]}")
        matches = (columns[:, None] == self._table).all(2)
        return checked_sums(losses, (1 + matches.long().argmax(1)) * matches.any(1), len(self._seen))

    def _add(self, labels: list[Hashable]) -> None:
        self._name([*self.names, *labels])
        self._seen, self._seen_before, self._sums = (
            torch.cat([vector, vector.new_zeros(len(labels))]) for vector in (self._seen, self._seen_before, self._sums)
        )
        self._move(self._seen.device)


def looked_up(labels: Any, numbers: Mapping[Hashable, int]) -> Tensor | None:
    """The number of each label in a vector on the host, or None unless it is one and all its labels have a number.

    Reading a batch's labels in full takes as long as a step of a small network, so it is left to those that are new.
    """
    if not isinstance(labels, Tensor | np.ndarray) or labels.ndim != 1:
        return None
    try:
        return torch.from_numpy(np.array([numbers[label] for label in labels.tolist()], dtype=np.int64))
    except (KeyError, TypeError):
        return None


def _row_weights(seen: Tensor) -> Tensor:
    """The weight of a row of each group, which is 1 if all groups have been seen equally often."""
    return seen.sum() / ((seen > 0).sum() * seen).clamp(min=1)


def _check_lengths(losses: int, groups: int) -> None:
    if losses != groups:
        raise ValueError(f"there are {losses} rows of losses but {groups} of groups; they must be equal")
