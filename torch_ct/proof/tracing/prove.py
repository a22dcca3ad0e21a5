"""Apply the rules to each step of a tape."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_ct.problem.losses import Proof
from torch_ct.proof.tape import Constant, Read, Step, Tape, Value, Window, laid_out, overwrite
from torch_ct.proof.tracing.curved import CURVED_RULES
from torch_ct.proof.tracing.flags import AFFINE, CURVED, CURVES_DOWN, UNKNOWN, NoRule, Term, flags_of, has, uniform
from torch_ct.proof.tracing.linear import LINEAR_RULES


def _overwrite(whole: Any, part: Any, layout: Window, window: Window) -> Tensor:
    return overwrite(flags_of(whole), flags_of(part), layout, window)


RULES = LINEAR_RULES | CURVED_RULES | {"overwrite": _overwrite}


@dataclass(frozen=True)
class _Found:
    """What is known of a step's first result. `obstacle` is the call to blame for elements that are not convex."""

    term: Term
    obstacle: str | None = None


def prove(tape: Tape, device: torch.device) -> Proof:
    """Whether every element of the output is convex in the parameters, at all their values. `device` does the work."""
    operand, known = _traced(tape, device)
    result = operand(tape.output)
    if isinstance(result, Term) and isinstance(tape.output, Read) and has(result.flags, CURVES_DOWN).any():
        return Proof(False, known(tape.output.value).obstacle)
    return Proof(True)


def operands_of(tape: Tape, device: torch.device) -> Callable[[Any], Any]:
    """A function from any argument on the tape to what the rules get for it: a `Term`, if it depends on parameters."""
    return _traced(tape, device)[0]


def _traced(tape: Tape, device: torch.device) -> tuple[Callable[[Any], Any], Callable[[Value], _Found]]:
    found: dict[Step, _Found] = {}
    constants: dict[Step | None, Sequence[Tensor]] = {}  # autocast's copies of constants

    def known(value: Value) -> _Found:
        if value.step is None:
            return _Found(Term(uniform(AFFINE).to(device)))
        if value.position or not value.dtype.is_floating_point:
            return _Found(Term(uniform(UNKNOWN).to(device)), value.step.caller)
        return found[value.step]

    def operand(item: Any) -> Any:
        if not isinstance(item, Read):
            return item.tensor.to(device) if isinstance(item, Constant) else item
        if item.value.step in constants:
            return item.of(constants[item.value.step][item.value.position]).to(device)
        term, layout = known(item.value).term, item.value.layout
        flags = term.flags.to(device) if not term.flags.dim() else term.flags
        window = item.window or layout._replace(offset=0)
        steps = tuple(pair for pair in zip(window.size, window.stride, strict=True) if pair[0] != 1)
        whole = flags.expand(layout.size) if item.window is None else laid_out(flags, layout)
        return Term(item.of(whole), (item.value, window.offset, steps), None if item.window else term.multiple_of)

    for step in tape.steps:
        args, kwargs = step.arguments(operand)
        reads = [item for item in step.inputs() if isinstance(item, Read) and item.value.step not in constants]
        if not reads:
            constants[step] = step.run(args, kwargs)
            continue
        chooses = any(not read.value.dtype.is_floating_point for read in reads)  # as the labels from an argmax do
        term = Term(uniform(UNKNOWN)) if chooses else _apply_rule(step.name, args, kwargs)
        obstacle = None
        if distance := _distance_from_convex(term.flags):  # blame the earliest call since which it has been so far
            earlier = (read for read in reads if _distance_from_convex(operand(read).flags) >= distance)
            obstacle = next((known(read.value).obstacle for read in earlier), step.caller)
        found[step] = _Found(term, obstacle)
    return operand, known


def _apply_rule(name: str, args: list[Any], kwargs: dict[str, Any]) -> Term:
    """An operation without a rule spoils only its own results."""
    if name in RULES:
        with suppress(NoRule, TypeError, RuntimeError, IndexError):  # besides NoRule: an overload with other arguments
            result = RULES[name](*args, **kwargs)
            return result if isinstance(result, Term) else Term(result)
    return Term(uniform(UNKNOWN))


def _distance_from_convex(flags: Tensor) -> int:
    """0 if every element is convex, 1 if each is convex or concave, and otherwise 2."""
    return int(has(flags, CURVES_DOWN).any()) + int((flags & CURVED == CURVED).any())
