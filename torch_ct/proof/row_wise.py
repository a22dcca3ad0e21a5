"""The part of a tape that treats each row by itself, so that it can be built again for other rows.

Rows lie along the first dimension. An operation that is not listed here is taken to mix them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from torch_ct.proof.tape import Constant, Read, Step, Tape, Value, Window

NO_REDUCTION, MEAN, SUM = range(3)  # ATen's codes
_REDUCTION_AT = {
    "mse_loss": 2, "huber_loss": 2, "smooth_l1_loss": 2, "soft_margin_loss": 2, "binary_cross_entropy_with_logits": 4,
    "nll_loss_forward": 3, "nll_loss2d_forward": 3, "multi_margin_loss": 5,
}  # fmt: skip
_WITH_LABELS = {"nll_loss_forward", "nll_loss2d_forward", "multi_margin_loss"}
_ELEMENTWISE = (_REDUCTION_AT.keys() - _WITH_LABELS) | {"_to_copy", "abs", "log_sigmoid_forward", "masked_fill"}
_LAYERS = {"mm", "mv", "linear", "convolution"}
_ALONG_DIMS = {"_softmax", "_log_softmax", "sum", "mean", "amax", "amin", "logsumexp", "cumsum", "gather"}


@dataclass(frozen=True)
class RowWise:
    """The steps of a tape that treat each row by itself.

    Row i of each of `results` depends on row i of the `constants`, and on values that all rows share.

    Attributes:
        count: The number of rows.
        steps: The steps behind the results, in their order, each with the positions of its arguments that hold rows.
    """

    results: Sequence[Read | Constant]
    count: int
    steps: dict[Step, tuple[int, ...]]

    @classmethod
    def behind(cls, results: Sequence[Read | Constant], row_leaves: range = range(0)) -> "RowWise | None":
        """None unless the rows are known to stay apart. The leaves at the positions `row_leaves` hold rows too."""
        count, steps, waiting = (*shape_of(results[0]), 0)[0], dict[Step, tuple[int, ...]](), list(results)
        while waiting:
            item = waiting.pop()
            if not count or not _holds_rows(item, count, row_leaves):
                return None
            if isinstance(item, Read) and (step := item.value.step) is not None and step not in steps:
                if reduction_of(step) != NO_REDUCTION or not (positions := row_arguments(step)):
                    return None
                if row_leaves and _shares_any(step, positions, row_leaves):
                    return None
                steps[step] = positions
                waiting += [step.args[position] for position in positions]
        return cls(results, count, dict(sorted(steps.items(), key=lambda entry: entry[0].time)))

    @property
    def constants(self) -> list[Constant]:
        return [item for item in self._rows() if isinstance(item, Constant)]

    @property
    def elements(self) -> int:
        """About how many numbers a replay holds."""
        return sum(math.prod(shape_of(item)) for item in self._rows())

    def form(self) -> str:
        """Equal for two parts only if they differ in nothing but their rows."""
        numbers = dict[Step | None, int]({step: number for number, step in enumerate(self.steps)})

        def of_rows(item: Read | Constant) -> Any:
            if isinstance(item, Constant):
                return tuple(item.tensor.shape[1:]), item.tensor.dtype, item.device
            value = item.value
            return (
                numbers.get(value.step),
                value.position,
                value.dtype,
                _layout_for(value.layout, 0),
                _window_for(item, 0),
            )

        steps = [form_of(step, {at: of_rows(step.args[at]) for at in rows}) for step, rows in self.steps.items()]
        return repr([steps, *map(of_rows, self.results)])

    def rebuilt(self, constants: Sequence[Constant]) -> list[Read | Constant]:
        """The results for other rows. `constants` take the places of this part's own."""
        count, others, values = len(constants[0].tensor), iter(constants), dict[Step | None, Value]()
        steps = dict[Step | None, Step]()

        def moved(item: Read | Constant) -> Read | Constant:
            if isinstance(item, Constant):
                return next(others)
            old = item.value
            if old.step not in values:
                values[old.step] = Value(steps[old.step], 0, _layout_for(old.layout, count), old.dtype)
            return Read(values[old.step], _window_for(item, count))

        for step, positions in self.steps.items():
            steps[step] = step.with_arguments({position: moved(step.args[position]) for position in positions})
        return list(map(moved, self.results))

    def _rows(self) -> Iterator[Read | Constant]:
        for step, positions in self.steps.items():
            yield from (step.args[position] for position in positions)
        yield from self.results


def row_arguments(step: Step) -> tuple[int, ...]:
    """The positions of the arguments whose row i alone gives row i of the step's first result, before any reduction."""
    name, args = step.name, step.args
    shapes = {at: shape_of(item) for at, item in enumerate(args) if isinstance(item, Read | Constant)}
    if len(shapes) < sum(1 for _ in step.inputs()):  # some tensor is in a list, or is a keyword
        return ()
    if name in _ELEMENTWISE or torch.Tag.pointwise in getattr(step.operation, "tags", ()):
        rank = max(map(len, shapes.values()))
        lengths = {at: shape[0] for at, shape in shapes.items() if shape and len(shape) == rank}
        return tuple(at for at, length in lengths.items() if length == max(lengths.values()))
    if name in ("addmm", "addmv"):
        return (0, 1) if len(shapes[0]) == len(shapes[2]) and shapes[0][0] == shapes[1][0] else (1,)
    if name == "embedding":
        return (1,)
    if name in ("sum", "mean") and reduction_of(step) != NO_REDUCTION:
        return (0,)
    if (rank := len(shapes.get(0, ()))) < 2:
        return ()
    if name in _ALONG_DIMS:
        dims = _dims(step)
        return tuple(shapes) if dims and all(dim % rank for dim in dims) else ()
    return (0, 1) if name in _WITH_LABELS else (0,) if name in _LAYERS else ()


def reduction_of(step: Step) -> int:
    """Whether a step ends with the `SUM` or the `MEAN` of all its elements."""
    if step.name in ("sum", "mean") and not _dims(step):
        return SUM if step.name == "sum" else MEAN
    if (position := _REDUCTION_AT.get(step.name)) is None:
        return NO_REDUCTION
    return step.args[position] if position < len(step.args) else MEAN


def form_of(step: Step, instead: dict[int, Any]) -> Any:
    """A step's operation and the names of its arguments. Those at some positions are named by `instead`."""
    args = [instead[at] if at in instead else _name_of(item) for at, item in enumerate(step.args)]
    return id(step.operation), args, {key: _name_of(item) for key, item in step.kwargs.items()}


def shape_of(item: Read | Constant) -> tuple[int, ...]:
    return tuple(item.tensor.shape) if isinstance(item, Constant) else (item.window or item.value.layout).size


def _name_of(item: Any) -> Any:
    if isinstance(item, Read):
        return (item.value.position, item.window) if item.value.step is None else Tape(item).digest
    if isinstance(item, list):
        return list(map(_name_of, item))
    return item.digest if isinstance(item, Constant) else item


def _dims(step: Step) -> list[int]:
    dims = step.args[1] if len(step.args) > 1 else None
    return [dims] if isinstance(dims, int) else dims or []


def _shares_any(step: Step, positions: tuple[int, ...], leaves: range) -> bool:
    """Whether an argument that all rows share depends on these leaves."""
    shared = (item for at, item in enumerate(step.args) if isinstance(item, Read) and at not in positions)
    return any(not Tape(item).leaves().isdisjoint(leaves) for item in shared)


def _holds_rows(item: Read | Constant, count: int, row_leaves: range) -> bool:
    """Whether it has `count` rows. Row i of a window must lie within row i of its value."""
    if shape_of(item)[:1] != (count,):
        return False
    if isinstance(item, Constant):
        return item.tensor.layout == torch.strided
    layout, window = item.value.layout, item.window
    if item.value.position not in (row_leaves if item.value.step is None else [0]) or layout.size[:1] != (count,):
        return False
    if window is None:
        return True
    width, first_row = math.prod(layout.size[1:]), Window(window.size[1:], window.stride[1:], window.offset)
    return _is_row_after_row(layout) and (count == 1 or window.stride[0] == width) and first_row.end <= width


def _is_row_after_row(layout: Window) -> bool:
    return layout.size[0] == 1 or layout.stride[0] == math.prod(layout.size[1:])


def _layout_for(layout: Window, count: int) -> Window:
    """Row after row. If it was so before, each row keeps its order, on which windows rely."""
    size = (count, *layout.size[1:])
    if not _is_row_after_row(layout):
        return Window.contiguous(size)
    return Window(size, (math.prod(size[1:]), *layout.stride[1:]), 0)


def _window_for(read: Read, count: int) -> Window | None:
    if (window := read.window) is None:
        return None
    return Window((count, *window.size[1:]), (math.prod(read.value.layout.size[1:]), *window.stride[1:]), window.offset)
