"""Rewrite tapes so that the cost of a replay follows the rows, and not the pieces in which the user's code took them.

A tape that runs all rows and then picks a few is made to pick first. Small tapes that differ only in their rows are
joined into one. The results are ordinary tapes with the same sum for each group.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_ct.proof.group_means import RowGroups
from torch_ct.proof.row_wise import MEAN, NO_REDUCTION, SUM, RowWise, form_of, reduction_of, row_arguments, shape_of
from torch_ct.proof.store import Store
from torch_ct.proof.tape import Constant, Read, Step, Tape, TapedPiece, Value, Window

aten = torch.ops.aten
_JOINED_ELEMENTS = 2**21  # in a joined tape; with so many, Python's share of a replay is small
_MOST_PICKED = 0.5  # of a tape's rows; picking more saves little, and costs a copy


def compacted(pieces: Iterable[TapedPiece], store: Store, room: int) -> list[TapedPiece]:
    """`room` is the bytes that picked rows may take, since groups that overlap would each copy theirs."""
    result: list[TapedPiece] = []
    waiting: dict[Hashable, list[_Sum]] = {}
    sizes: dict[Hashable, int] = {}
    for index, tape in pieces:
        if (pick := _only_pick(tape)) is not None and pick.size <= room:
            tape, room = pick.made_first(tape, store), room - pick.size
        if (piece := _Sum.of(index, tape)) is None or 2 * (size := piece.rows.elements) > _JOINED_ELEMENTS:
            result.append((index, tape))
            continue
        form = piece.form()
        if sizes.get(form, 0) + size > _JOINED_ELEMENTS:
            result.append(_joined(waiting.pop(form), store))
            del sizes[form]
        waiting.setdefault(form, []).append(piece)
        sizes[form] = sizes.get(form, 0) + size
    return result + [_joined(alike, store) for alike in waiting.values()]


@dataclass(frozen=True)
class _Pick:
    """A step that selects some rows of a larger result.

    `step` needs only the rows `chosen` of `rows`. `again` makes its stand-in from those alone.
    """

    step: Step
    rows: RowWise
    chosen: Tensor
    again: Callable[[Read | Constant], Step]

    @property
    def size(self) -> int:
        return sum(constant.tensor[0].nbytes for constant in self.rows.constants) * len(self.chosen)

    def made_first(self, tape: Tape, store: Store) -> Tape:
        """The tape as it was, if it needs the other rows elsewhere."""
        picked = cache(lambda constant: _kept(constant.tensor[self.chosen], constant, store))
        (result,) = self.rows.rebuilt(list(map(picked, self.rows.constants)))
        shorter = _replaced(tape, self.step, self.again(result))
        return shorter if self.rows.steps.keys().isdisjoint(shorter.steps) else tape


def _only_pick(tape: Tape) -> _Pick | None:
    """Several picks on one tape share the work before them, which is cheap already."""
    picks = [(step, index) for step in tape.steps if (index := _rows_needed(step)) is not None]
    if len(picks) != 1:
        return None
    ((step, index),) = picks
    if (rows := RowWise.behind(step.args[:1])) is None:
        return None
    chosen = torch.arange(rows.count)[index.cpu()]
    if not 0 < len(chosen) <= _MOST_PICKED * rows.count:
        return None
    if step.name == "sum":
        return _Pick(step, rows, chosen, lambda result: step.with_arguments({0: result}))
    return _Pick(step, rows, chosen, lambda result: Step(aten.clone.default, "clone", step.caller, [result], {}))


def _rows_needed(step: Step) -> Tensor | None:
    """A mask or the positions of the rows of its first argument that a step selects, or sums with a weight."""
    source, index = step.args[0], None
    if not isinstance(source, Read):
        return None
    if step.name == "index" and len(step.args[1]) == 1:
        index = step.args[1][0]
    elif step.name == "index_select" and step.args[1] == 0:
        index = step.args[2]
    elif step.name == "sum" and reduction_of(step) == SUM and (last := source.value.step) and last.name == "mul":
        weights = next((item for item in last.args if isinstance(item, Constant)), None)
        if weights is not None and source.window is None and shape_of(weights) == shape_of(source):
            return weights.tensor != 0 if weights.tensor.dim() == 1 else None
    return index.tensor if isinstance(index, Constant) and index.tensor.dim() == 1 else None


@dataclass(frozen=True)
class _Sum:
    """A piece that adds up losses of `rows` in the step `total`, and may scale that in the `later` steps."""

    index: int | None
    tape: Tape
    rows: RowWise
    total: Step
    later: list[Step]

    @classmethod
    def of(cls, index: int | None, tape: Tape) -> "_Sum | None":
        later: list[Step] = []
        for step in _from_the_end(tape.output):
            is_total = step.name == "group_means" or (reduction_of(step) != NO_REDUCTION and not _has_own_divisor(step))
            if is_total and (positions := _summed_arguments(step)):
                rows = RowWise.behind([step.args[position] for position in positions])
                return None if rows is None else cls(index, tape, rows, step, later)
            if not _scales(step):
                break
            later.append(step)
        return None

    def form(self) -> Hashable:
        """Equal for pieces that can be joined. Means can be only if they are over equally many rows."""
        if self.total.name == "group_means":
            return self.rows.form()
        count = self.rows.count if reduction_of(self.total) == MEAN else None
        total = form_of(self.total, dict.fromkeys(_summed_arguments(self.total)))
        return self.index, count, self.rows.form(), repr([total, *(form_of(step, {0: None}) for step in self.later)])


def _joined(pieces: Sequence[_Sum], store: Store) -> TapedPiece:
    first = pieces[0]
    if len(pieces) == 1:
        return first.index, first.tape
    stacked = cache(lambda parts: _kept(torch.cat([part.at_home() for part in parts]), parts[0], store))
    results = first.rows.rebuilt(list(map(stacked, zip(*(piece.rows.constants for piece in pieces), strict=True))))
    arguments: dict[int, Any] = dict(zip(_summed_arguments(first.total), results, strict=True))
    if first.total.name == "group_means":
        arguments[1] = RowGroups.joined([piece.total.args[1] for piece in pieces])
    tape = _replaced(first.tape, first.total, first.total.with_arguments(arguments))
    if reduction_of(first.total) == MEAN and isinstance(mean := tape.output, Read):  # the sum of the pieces' means
        step = Step(aten.mul.Scalar, "mul", first.total.caller, [mean, len(pieces)], {})
        tape = Tape(Read(Value(step, 0, Window.contiguous(shape_of(mean)), mean.value.dtype)))
    return first.index, tape


def _from_the_end(item: Any) -> Iterator[Step]:
    """The steps that lead to a result through their first arguments, for as long as each is read whole."""
    while isinstance(item, Read) and (step := item.value.step) is not None and not item.value.position:
        if item.window is not None and any(size != 1 for size in (*item.window.size, *item.value.layout.size)):
            return
        yield step
        item = step.args[0]


def _summed_arguments(total: Step) -> tuple[int, ...]:
    return (0,) if total.name == "group_means" else row_arguments(total)


def _scales(step: Step) -> bool:
    """Whether a step multiplies or divides its first argument by one constant number."""
    if step.name not in ("mul", "div") or step.kwargs:
        return False
    factor = step.args[1]
    return not factor.tensor.dim() if isinstance(factor, Constant) else not isinstance(factor, Read)


def _has_own_divisor(step: Step) -> bool:
    """Whether it is a mean that divides by the weight of its labels, which differs between pieces of one size."""
    if not step.name.startswith("nll_loss") or reduction_of(step) != MEAN:
        return False
    _, labels, weights, _, ignored = step.args
    return weights is not None or not isinstance(labels, Constant) or bool((labels.tensor == ignored).any())


def _kept(tensor: Tensor, like: Constant, store: Store) -> Constant:
    return store.copy(tensor.to(like.device))


def _replaced(tape: Tape, old: Step, new: Step) -> Tape:
    """The tape with another step that gives the results of `old`."""
    steps = dict[Step | None, Step]({old: new})
    value_for = cache(lambda value: Value(steps[value.step], value.position, value.layout, value.dtype))

    def moved(item: Any) -> Any:
        return Read(value_for(item.value), item.window) if isinstance(item, Read) and item.value.step in steps else item

    for step in tape.steps:
        if any(isinstance(item, Read) and item.value.step in steps for item in step.inputs()):
            steps[step] = Step(step.operation, step.name, step.caller, *step.arguments(moved), step.in_place)
    return Tape(moved(tape.output))
