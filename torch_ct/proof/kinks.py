"""The kinks on a tape, and the tape with a line in place of each.

A kink is the larger or the smaller of two affine functions, and only linear steps follow it. In a program that is
proved convex, those steps cannot give a maximum a negative factor, or a minimum a positive one. So a line between a
kink's two sides leaves the program convex, and nowhere larger.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_ct.proof.tape import Read, Step, Tape
from torch_ct.proof.tracing.flags import Term, is_affine
from torch_ct.proof.tracing.linear import LINEAR_RULES, PRODUCTS
from torch_ct.proof.tracing.prove import operands_of

# What to put for each element of a kink. It gets the left side, the right side less the left, and 1 for a maximum or -1
# for a minimum.
Line = Callable[[Tensor, Tensor, int], Tensor]


def _between(line: Line, left: Any, right: Any, sign: int = 1) -> Tensor:
    return line(left, right - left, sign)


def _clamp(line: Line, source: Tensor, low: Any = None, high: Any = None) -> Tensor:
    return _between(line, low, source) if high is None else _between(line, high, source, -1)


def _l1_norm(line: Line, source: Tensor, order: float, dim: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
    return _between(line, -source, source).sum(dim, keepdim=keepdim)


_KINKS: dict[str, Callable[..., Tensor]] = {
    "abs": lambda line, source: _between(line, -source, source),
    "relu": lambda line, source: _between(line, 0.0, source),
    "leaky_relu": lambda line, source, slope=0.01: _between(line, slope * source, source),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda line, source, high: _clamp(line, source, None, high),
    "maximum": _between,
    "minimum": partial(_between, sign=-1),
    "linalg_vector_norm": _l1_norm,
}
_OF_MANY_SIDES = ("max", "amax", "min", "amin", "multi_margin_loss")


@dataclass(frozen=True)
class TapeKinks:
    """The `steps` of a tape that are kinks. `are_all_that_curves` says that the rest of the tape is linear.

    `unhandled` names a call that has a corner but is no kink in this sense, for the message of a run that stalls.
    """

    tape: Tape
    steps: list[Step]
    are_all_that_curves: bool
    unhandled: str | None = None

    @classmethod
    def of(cls, tape: Tape, device: torch.device) -> "TapeKinks":
        before_a_curve: set[Step | None] = set()
        for step in reversed(tape.steps):
            if step in before_a_curve or not _is_linear(step):
                before_a_curve.update(read.value.step for read in step.inputs() if isinstance(read, Read))
        steps = [step for step in tape.steps if _has_two_sides(step) and step not in before_a_curve]
        corners = [step for step in tape.steps if step.name in _OF_MANY_SIDES and step not in before_a_curve] + steps
        if not steps:
            return cls(tape, [], False, corners[0].caller if corners else None)
        operand = operands_of(tape, device)

        def is_kink(step: Step) -> bool:
            terms = [term for term in map(operand, step.inputs()) if isinstance(term, Term)]
            return bool(terms) and all(map(is_affine, terms))

        steps = list(filter(is_kink, steps))
        known = {None, *steps}
        others = (read for read in tape.reads() if isinstance(read, Read) and read.value.step not in known)
        is_linear = all(_is_linear(read.value.step) or is_affine(operand(read)) for read in others)
        return cls(tape, steps, is_linear, next((step.caller for step in corners if step not in known), None))

    def replaced_by(self, line: Line) -> Tape:
        return self.tape.with_stand_ins({step: partial(_KINKS[step.name], line) for step in self.steps})


def with_slopes(slopes: Tensor) -> Line:
    """For one pass. Each element takes the next of `slopes`, from 0 for its left side to 1 for its right, or else 0."""

    def line(left: Tensor, rise: Tensor, sign: int) -> Tensor:
        nonlocal slopes
        own, slopes = slopes[: rise.numel()], slopes[rise.numel() :]
        return left + F.pad(own, (0, rise.numel() - len(own))).view(rise.shape) * rise

    return line


def _is_linear(step: Step | None) -> bool:
    assert step is not None
    varying = sum(isinstance(item, Read) for item in step.inputs())
    return step.name == "overwrite" or (step.name in LINEAR_RULES and (step.name not in PRODUCTS or varying < 2))


def _has_two_sides(step: Step) -> bool:
    if step.name == "clamp":
        return sum(bound is not None for bound in step.args[1:]) == 1
    if step.name == "linalg_vector_norm":
        return len(step.args) > 1 and step.args[1] == 1
    return step.name in _KINKS
