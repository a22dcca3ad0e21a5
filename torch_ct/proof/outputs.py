"""Find a model's outputs on a tape, which does not say where the model ends and the loss begins."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ct.proof.tape import Constant, Read, Step, Tape

# These sum over the columns of the rows, so even a result that is smaller than the weights belongs to the rows.
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "baddbmm", "addmv", "_sparse_addmm", "linear", "convolution"}


def replay_from_outputs(tape: Tape, leaves: Sequence[Tensor], stored: Sequence[Tensor]) -> Tensor:
    """A float64 replay, from what the trained layers give in their own dtype when they hold the `stored` parameters."""
    own = tape.results(stored, wide=False)
    return tape.replay(leaves, given={step: own[step] for step in _output_steps(tape, own)})


def _output_steps(tape: Tape, own: dict[Step | None, Sequence[Tensor]]) -> set[Step]:
    """The steps whose results are the outputs of a layer.

    A step gives weights until it meets the rows, whatever its operation. The step that meets them gives outputs. So
    does a product of outputs, which is a frozen layer, and a later step that takes weights, unless it merely adds a
    penalty to a loss.
    """
    weights, outputs = set[Step | None]({None}), set[Step]()
    for step in tape.steps:
        values = [read.value for read in step.inputs() if isinstance(read, Read)]
        others = [value for value in values if value.step not in weights]
        if not others and not _meets_the_rows(step, own[step][0]):
            weights.add(step)
            continue
        takes_weights, follows_outputs = len(others) < len(values), all(value.step in outputs for value in others)
        is_elementwise = torch.Tag.pointwise in getattr(step.operation, "tags", ()) or step.name in ("stack", "cat")
        if (takes_weights and not is_elementwise) or (follows_outputs and (takes_weights or step.name in _PRODUCTS)):
            outputs.add(step)
    return outputs


def _meets_the_rows(step: Step, result: Tensor) -> bool:
    """Whether a step on weights takes a constant that is data, and not a mask, an index or a scale for the weights."""
    inputs = list(step.inputs())
    sizes = [math.prod(read.value.layout.size) for read in inputs if isinstance(read, Read)]
    if not sizes:
        return True  # autocast's copy of the rows
    has_constant = any(isinstance(item, Constant) for item in inputs)
    is_padded = step.name in ("stack", "cat", "overwrite")
    return has_constant and not is_padded and (step.name in _PRODUCTS or result.numel() > sum(sizes))
