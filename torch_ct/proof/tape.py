"""A tape: the operations between the trained parameters and one result, with every other argument as a constant.

Each step makes new values and changes none, so a tape has no aliases. A view is a `Window` on a value's memory, and a
write to a part of a tensor is a step that makes the whole of it anew.
"""

import copy
import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ct.problem.hashing import hash_tensors

_CLOCK = count()
_VENDOR_BATCH_NORMS = ("cudnn_batch_norm", "miopen_batch_norm")  # ROCm's has no float64 form, and torch's own has


class Window(NamedTuple):
    """Elements of some memory, as the arguments of `as_strided`."""

    size: tuple[int, ...]
    stride: tuple[int, ...]
    offset: int

    @classmethod
    def of(cls, tensor: Tensor) -> "Window":
        return cls(tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()))

    @classmethod
    def contiguous(cls, size: tuple[int, ...]) -> "Window":
        return cls(size, tuple(math.prod(size[dim + 1 :]) for dim in range(len(size))), 0)

    @property
    def end(self) -> int:
        """One past the last element."""
        reach = 1 + sum((size - 1) * stride for size, stride in zip(self.size, self.stride, strict=True))
        return self.offset + (reach if all(self.size) else 0)

    @property
    def is_dense(self) -> bool:
        """Whether it holds each element from the first to the last exactly once."""
        expected = 1
        for stride, size in sorted(zip(self.stride, self.size, strict=True)):
            if size > 1 and stride != expected:
                return not all(self.size)
            expected *= size
        return True


@dataclass(eq=False)
class Constant:
    """A private copy of a tensor that does not depend on the parameters. It may lie elsewhere than on `device`."""

    tensor: Tensor
    device: torch.device  # where the user's code had it
    wide: Tensor | None = None  # its float64 form, if that is kept

    def at_home(self) -> Tensor:
        return self.tensor.to(self.device)

    @cached_property
    def digest(self) -> str:
        """A name for its values."""
        return f"{hash_tensors([self.tensor])} {tuple(self.tensor.shape)} {self.device}"


@dataclass(frozen=True, eq=False)
class Step:
    """One recorded operation.

    `name` is that of the ATen operation, and `caller` that of the function which the user's code called.

    A step that is `in_place` is given a copy of its first argument.
    """

    operation: Callable[..., Any]
    name: str
    caller: str
    args: Sequence[Any]
    kwargs: dict[str, Any]
    in_place: bool = False
    time: int = field(default_factory=lambda: next(_CLOCK))

    def inputs(self) -> Iterator["Read | Constant"]:
        for argument in (*self.args, *self.kwargs.values()):
            for item in argument if isinstance(argument, list) else (argument,):
                if isinstance(item, Read | Constant):
                    yield item

    def arguments(self, convert: Callable[[Any], Any]) -> tuple[list[Any], dict[str, Any]]:
        def each(argument: Any) -> Any:
            return list(map(convert, argument)) if isinstance(argument, list) else convert(argument)

        return list(map(each, self.args)), {key: each(argument) for key, argument in self.kwargs.items()}

    def with_arguments(self, others: dict[int, Any]) -> "Step":
        """A later step with the same operation, and other arguments at some positions."""
        args = [others.get(position, argument) for position, argument in enumerate(self.args)]
        return Step(self.operation, self.name, self.caller, args, self.kwargs, self.in_place)

    def run(self, args: list[Any], kwargs: dict[str, Any]) -> Sequence[Tensor]:
        result = self.operation(args[0].clone() if self.in_place else args[0], *args[1:], **kwargs)
        return (result,) if isinstance(result, Tensor) else result


@dataclass(frozen=True, eq=False)
class Value:
    """A result of `step`, or without one a parameter. `layout` is dense, and is where it lay when it was recorded."""

    step: Step | None
    position: int
    layout: Window
    dtype: torch.dtype


@dataclass(frozen=True)
class Read:
    """A value, or a window on it. The window's offset counts from the value's first element.

    It is `fenced` if the user's code keeps gradients from it, by `no_grad` or `detach`. A replay ignores that.
    """

    value: Value
    window: Window | None = None
    fenced: bool = field(default=False, compare=False)

    def of(self, whole: Tensor) -> Tensor:
        """These elements of a tensor that stands for the value."""
        if self.window is None:
            return whole
        if whole.stride() != self.value.layout.stride:
            whole = laid_out(whole, self.value.layout)
        return whole.as_strided(self.window.size, self.window.stride, whole.storage_offset() + self.window.offset)


def laid_out(tensor: Tensor, layout: Window) -> Tensor:
    """A copy, broadcast if need be."""
    return tensor.new_empty_strided(layout.size, layout.stride).copy_(tensor)


def overwrite(whole: Tensor, part: Tensor, layout: Window, window: Window) -> Tensor:
    """A copy of `whole`, with `part` in `window`."""
    result = laid_out(whole, layout)
    result.as_strided(*window).copy_(part)
    return result


Results = dict[Step, Sequence[Tensor]]


def _behind(output: Read | Constant, through_fences: bool) -> tuple[set[Step], set[int]]:
    steps, leaves, waiting = set[Step](), set[int](), [output]
    while waiting:
        if isinstance(read := waiting.pop(), Read) and (through_fences or not read.fenced):
            if (step := read.value.step) is None:
                leaves.add(read.value.position)
            elif step not in steps:
                steps.add(step)
                waiting.extend(step.inputs())
    return steps, leaves


class Tape:
    """A record of the operations that lead from the trained parameters to one result.

    The steps on which `output` depends, in their order.
    """

    def __init__(self, output: Read | Constant) -> None:
        self.output = output
        self._stand_ins: Mapping[Step, Callable[..., Tensor]] = {}
        self.steps = sorted(_behind(output, through_fences=True)[0], key=lambda step: step.time)

    def leaves(self, through_fences: bool = True) -> set[int]:
        """The positions of the parameters on which the output depends."""
        return _behind(self.output, through_fences)[1]

    def with_stand_ins(self, functions: Mapping[Step, Callable[..., Tensor]]) -> "Tape":
        """A tape whose replays give the arguments of these steps to other functions."""
        other = copy.copy(self)
        other._stand_ins = functions
        return other

    def reads(self) -> Iterator[Read | Constant]:
        for step in self.steps:
            yield from step.inputs()
        yield self.output

    def replay(
        self, leaves: Sequence[Tensor], wide: bool = True, keep: bool = False, given: Results | None = None
    ) -> Tensor:
        """The output at these parameters, with its autograd graph.

        If `wide`, every step runs in float64 on the leaves' device, and `keep` saves the constants in that form.
        Otherwise each runs in the dtype and on the device on which it was recorded. Steps in `given` are not run.
        """
        return self._run(leaves, wide, keep, given)[0]

    def results(self, leaves: Sequence[Tensor], wide: bool = True) -> dict[Step | None, Sequence[Tensor]]:
        """What each step gives in a replay. The leaves are under None."""
        return self._run(leaves, wide, False, None)[1]

    def _run(
        self, leaves: Sequence[Tensor], wide: bool, keep: bool, given: Results | None
    ) -> tuple[Tensor, dict[Step | None, Sequence[Tensor]]]:
        device, results = leaves[0].device, dict[Step | None, Sequence[Tensor]]({None: leaves})

        def widened(tensor: Tensor) -> Tensor:
            return tensor.to(device).double() if tensor.is_floating_point() else tensor.to(device)

        def fetch(item: Any) -> Any:
            if isinstance(item, Read):
                tensor = item.of(results[item.value.step][item.value.position])
                return widened(tensor) if wide and tensor.dtype != torch.float64 else tensor
            if isinstance(item, Constant):
                if wide and keep and item.wide is None:
                    item.wide = widened(item.tensor)
                return item.at_home() if not wide else widened(item.tensor) if item.wide is None else item.wide
            if wide and isinstance(item, torch.dtype) and item.is_floating_point:
                return torch.float64
            return device if wide and isinstance(item, torch.device) else item

        for step in self.steps:
            if given and step in given:
                results[step] = given[step]
                continue
            args, kwargs = step.arguments(fetch)
            if wide and step.name in ("_softmax", "_log_softmax"):
                args[2] = False  # half_to_float
            if wide and step.name in _VENDOR_BATCH_NORMS:
                results[step] = torch.native_batch_norm(*args)
                continue
            stand_in = self._stand_ins.get(step)
            results[step] = step.run(args, kwargs) if stand_in is None else (stand_in(*args, **kwargs),)
        return fetch(self.output), results

    @cached_property
    def digest(self) -> str:
        """Equal for two tapes only if they have the same operations and constants."""
        numbers = dict[Step | None, int]({step: number for number, step in enumerate(self.steps)})

        def name(item: Any) -> Any:
            if isinstance(item, Read):
                return numbers.get(item.value.step), item.value.position, item.value.layout[:2], item.window
            return item.digest if isinstance(item, Constant) else item

        text = repr([*((step.name, step.arguments(name)) for step in self.steps), name(self.output)])
        return hashlib.sha256(text.encode()).hexdigest()


TapedPiece = tuple[int | None, Tape]  # part of one group's loss, or (with None) of the vector of all losses
