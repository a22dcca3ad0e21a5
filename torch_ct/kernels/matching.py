"""Recognize a linear head in a recorded program, so that the heads' kernels can steer a certifier.

The rows are the constant sides of the program's products. Whatever follows those is not read but probed, so it may be
written in any way: its slopes at two sets of logits give each row's group, weight and target, if it is a known loss.
Nothing here is trusted. A wrong match costs only time.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_ct.kernels.losses import HeadLosses
from torch_ct.kernels.row_losses import CrossEntropy, Logistic, RowLoss, SquaredError
from torch_ct.kernels.table import Table
from torch_ct.problem.losses import Arrangement
from torch_ct.proof.oracle import MEMORY_BUDGET
from torch_ct.proof.program import Program
from torch_ct.proof.tape import Constant, Read, Results, Step, Tape

_ROWS_AT = {"mm": 0, "mv": 0, "linear": 0, "addmm": 1, "addmv": 1, "_sparse_addmm": 1}  # the weight follows
_UNIT = 2.0**-100  # parameters are numbered in this unit, which is exact and moves no loss
_MOST_LOGITS = MEMORY_BUDGET // 16  # probing holds several float64 arrays of them
_AGREEMENT = 1e-9  # far above float64's rounding, and far below the difference between two kinds of loss


@dataclass(frozen=True)
class Match:
    """A linear head that was recognized in a recording: its features, its loss and its targets.

    Row i adds `coefficients[i]` times its loss to group `groups[i]`, and `constants` are the rest of the groups'.

    `order` is outputs x (features + bias), and holds positions in x.
    """

    features: Any
    order: Tensor
    groups: np.ndarray
    loss: RowLoss
    targets: Tensor
    coefficients: np.ndarray
    constants: Tensor

    def summary(self) -> tuple[object, int, int]:
        """What the matches of all ranks must share; then this one's rows, and the values that they store."""
        is_sparse = sparse.issparse(self.features)
        form = type(self.loss), self.targets.dim(), is_sparse, self.order.cpu().numpy().tobytes()
        return form, len(self.groups), self.features.nnz if is_sparse else self.features.numel()

    def losses(self, **sizes: Any) -> HeadLosses:
        """`sizes` are those over all ranks."""
        rows, (outputs, width) = np.flatnonzero(self.coefficients > 0), self.order.shape
        table = Table(self.features, rows, self.groups[rows], outputs)
        sizes |= {"groups": len(self.constants), "outputs": outputs, "bias": width > table.width}
        losses = HeadLosses(table, self.targets, self.coefficients[table.rows], self.loss, **sizes)
        losses.arrangement, losses.constants = Arrangement.of(self.order.flatten()), self.constants
        return losses


def match_head(program: Program, x: Tensor) -> Match | None:
    """None unless every product has constant rows and the same weight, and the rest is a known loss for each row."""
    if program.store.spilled:  # the kernels would need a second copy of the rows
        return None
    with suppress(RuntimeError), torch.enable_grad():  # a program that cannot be probed is no head
        return _match(program, x)
    return None


def _match(program: Program, x: Tensor) -> Match | None:
    steps = list(dict.fromkeys(step for _, tape in program.tapes or () for step in tape.steps if step.name in _ROWS_AT))
    operands = [step.args[_ROWS_AT[step.name] :][:2] for step in steps]
    if not all(isinstance(rows, Constant) and isinstance(weight, Read) for rows, weight in operands):
        return None
    parts, scaled = [rows.tensor for rows, _ in operands], any(step.kwargs for step in steps)
    kinds = {(part.layout, part.dtype, part.device, part.shape[1:]) for part in parts}
    if scaled or len(kinds) != 1 or parts[0].dim() != 2:
        return None
    numbers = (torch.arange(1, len(x) + 1, device=x.device).double() * _UNIT).requires_grad_()
    leaves, count = program.parameters.split(numbers), sum(map(len, parts))
    order = _order([_weight(step, leaves).detach() / _UNIT - 1 for step in steps], len(x))
    if order is None or not 0 < count * len(order) <= _MOST_LOGITS:
        return None

    # Two sets of logits settle the terms, and a third tests them.
    angles = torch.arange(len(order) * count, device=x.device).view(len(order), count).float()
    zero, away, test = points = [0.0 * angles.double(), 2 + angles.sin().double(), angles.cos().double()]
    at_zero, at_away = (_losses(program, steps, leaves, logits.requires_grad_()) for logits in (zero, away))
    (first,), (second,) = torch.autograd.grad(at_zero.sum(), zero), torch.autograd.grad(at_away.sum(), away, None, True)
    # The groups are numbered too, so that a row's slope tells its group.
    labels = torch.arange(1, len(at_away) + 1, device=x.device).double()
    numbered, *direct = torch.autograd.grad(at_away, (away, *leaves), labels, allow_unused=True)
    weight, bias = program.parameters.flatten(direct)[order].tensor_split([parts[0].shape[1]], 1)
    reached = sum(part is not None for part in direct)
    if reached > bias.shape[1] or weight.any() or not torch.allclose(bias, numbered.sum(1, keepdim=True)):
        return None  # the parameters enter in some other way as well
    ratios = (numbered * second).sum(0) / second.square().sum(0)
    groups = ratios.nan_to_num(1.0).round().clamp(1, len(labels)).long() - 1
    with torch.no_grad():
        found = _known_loss(points, (first, second), (at_zero, _losses(program, steps, leaves, test)), groups)
    return None if found is None else Match(_stacked(parts), order, groups.cpu().numpy(), *found)


def _weight(step: Step, leaves: Sequence[Tensor]) -> Tensor:
    """What a product multiplies its rows by. MPS runs `linear` as one operation, which takes the transpose."""
    weight = Tape(step.args[_ROWS_AT[step.name] + 1]).replay(leaves)
    return weight.t() if step.name == "linear" else weight


def _bias(step: Step) -> Read | Constant | None:
    """The argument of a product that is neither its rows nor its weight."""
    return next(iter(step.args[:1] if _ROWS_AT[step.name] else step.args[2:]), None)


def _order(weights: list[Tensor], size: int) -> Tensor | None:
    """From each product's weight, as positions in x. Whatever else x holds is taken to be the bias."""
    first = weights[0]
    if not all(weight.equal(first) for weight in weights) or not first.equal(first.round().clamp(0, size - 1)):
        return None
    order = first.long().reshape(len(first), -1).T
    uses = torch.bincount(order.flatten(), minlength=size)
    bias = (uses == 0).nonzero()
    if uses.max() > 1 or len(bias) not in (0, len(order)):
        return None
    return torch.cat([order, bias], 1) if len(bias) else order


def _losses(program: Program, steps: list[Step], leaves: Sequence[Tensor], logits: Tensor) -> Tensor:
    """The groups' losses, if the products gave these logits, which are outputs x rows."""
    sizes, given = [len(step.args[_ROWS_AT[step.name]].tensor) for step in steps], Results()
    for step, part in zip(steps, logits.T.split(sizes), strict=True):
        part = part[:, 0] if step.name.endswith("mv") else part
        given[step] = [part if (bias := _bias(step)) is None else part + Tape(bias).replay(leaves)]
    totals = logits.new_zeros(len(program.names))
    for index, tape in program.tapes or ():
        totals[slice(None) if index is None else index] += tape.replay(leaves, given=given)
    return program.placed(totals)


def _known_loss(
    points: list[Tensor], slopes: Sequence[Tensor], values: Sequence[Tensor], groups: Tensor
) -> tuple[RowLoss, Tensor, np.ndarray, Tensor] | None:
    """The loss with the rows' `slopes` at the first two sets of logits, and the groups' `values` at the first and last.

    Each kind's slope is a function of the logits, less `rate` times the target. At zero it vanishes for `neutral`.
    """
    (zero, away, test), outputs = points, len(points[0])
    kinds = [(CrossEntropy(), 1 / outputs, 1.0), (Logistic(), 0.5, 1 / outputs), (SquaredError(), 0.0, 2 / outputs)]
    for loss, neutral, rate in kinds[outputs == 1 :]:
        rise = loss.evaluate(away, torch.full_like(away.T, neutral))[1]
        coefficients = ((slopes[1] - slopes[0]) * rise).sum(0) / rise.square().sum(0)
        kept = coefficients > 0
        targets = (neutral - slopes[0] / (rate * coefficients)).where(kept, neutral).T
        rests = [
            value.index_add(0, groups, loss.evaluate(logits, targets)[0] * coefficients * kept, alpha=-1)
            for value, logits in zip(values, (zero, test), strict=True)
        ]
        if kept.any() and ((rests[0] - rests[1]).abs() <= _AGREEMENT * (values[0].abs() + values[1].abs())).all():
            has_labels = loss.relative and bool(((targets - targets.round())[kept].abs() < _AGREEMENT).all())
            return loss, targets.argmax(1) if has_labels else targets, coefficients.cpu().numpy(), rests[0]
    return None


def _stacked(parts: list[Tensor]) -> Any:
    if parts[0].layout == torch.strided:
        return torch.cat(parts)
    entries = torch.cat([part.to_sparse_coo() for part in parts]).coalesce().cpu()
    return sparse.csr_array((entries.values().double().numpy(), tuple(entries.indices().int().numpy())), entries.shape)
