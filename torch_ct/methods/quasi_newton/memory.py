"""The L-BFGS inverse Hessian, in a product form that stays positive definite under rounding.

With steps S, gradient changes Y, R the upper triangle of S Y^T and C its diagonal, the inverse is
scale * V V^T + S^T R^-T C R^-1 S, where V = I - S^T R^-T Y.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_ct.kernels.products import product
from torch_ct.problem.state import checkpointed
from torch_ct.proof.oracle import MEMORY_BUDGET

_PAIRS = 100
_FEW_PAIRS = 8  # down to so many, they leave as many pairs' room in the budget to the rest of the search
_LONG = 2048  # parameters; from here a step's time goes into reading the pairs, and float32 halves that
_FLOAT32_CONDITION = 1e8  # beyond this, float32's rounding along the stiffest direction begins to spoil a step
_FLOAT32_JITTER = 1e-6  # of the diagonal, which keeps a float32 Gram matrix definite
_MOST_SCALE = 1.5  # of an initial operator's steps; longer ones overshoot to where the losses are flat

Operator = Callable[[Tensor], Tensor]


@checkpointed("curvature_pairs")
@dataclass
class Memory:
    """The recent steps and changes of gradient from which L-BFGS estimates the inverse Hessian.

    `slots` lists the rows in use, oldest first. `inverse` is R^-1, with rows and columns in slot order.

    Long pairs start in float32, if asked. Results are in the pairs' dtype.
    """

    steps: Tensor
    changes: Tensor
    inverse: Tensor
    scale: float = 1.0
    steepest: float = 0.0
    slots: list[int] = field(default_factory=list)

    @classmethod
    def like(cls, x: Tensor, most: int = _PAIRS, in_float32: bool = False) -> "Memory":
        fitting = max(3, MEMORY_BUDGET // (16 * len(x)))
        pairs = min(most, fitting, max(_FEW_PAIRS, fitting - _FEW_PAIRS))
        dtype = torch.float32 if in_float32 and x.is_cpu and len(x) >= _LONG else x.dtype
        # Most runs fill few of the rows, and zeroing them all would cost as much as several passes.
        steps, changes = (x.new_empty(pairs, len(x), dtype=dtype) for _ in range(2))
        return cls(steps, changes, x.new_zeros(pairs, pairs, dtype=dtype))

    @property
    def dtype(self) -> torch.dtype:
        return self.steps.dtype

    def widen(self) -> None:
        self.steps, self.changes, self.inverse = self.steps.double(), self.changes.double(), self.inverse.double()

    def before_saving(self) -> None:
        """Zero the unused rows, so that a checkpoint holds no uninitialized memory."""
        self.steps[len(self.slots) :] = self.changes[len(self.slots) :] = 0.0

    def clear(self, scale: float) -> None:
        self.slots, self.scale = [], scale

    def add(self, step: Tensor, change: Tensor, initial: Operator | None = None) -> None:
        """Remember a pair, unless it shows no positive curvature. `initial` is the one that `apply` will get."""
        step, change = step.to(self.dtype), change.to(self.dtype)
        inner, square, length = torch.stack([step.dot(change), change.dot(change), step.dot(step)]).tolist()
        vanishes = min(inner, square) < torch.finfo(self.dtype).tiny ** 0.75  # its inverse would overflow
        if vanishes or not 1e-12 * math.sqrt(square * length) < inner < math.inf:
            return
        full = len(self.slots) == len(self.steps)
        slot = self.slots[0] if full else len(self.slots)
        self.slots = [*self.slots[full:], slot]
        self.steps[slot], self.changes[slot] = step, change
        used = len(self.slots)
        # R is triangular in time: dropping its first row and column, or adding a last, leaves the rest of R^-1.
        inverse = self.inverse[:used, :used]
        row, column = inverse[slot].zero_(), inverse[:, slot].zero_()
        column.sub_(inverse @ (self.steps[:used] @ change), alpha=1 / inner)
        row[slot] = 1 / inner
        self.scale = inner / square
        self.steepest = max(self.steepest, square / inner)
        if self.steepest * self.scale > _FLOAT32_CONDITION:
            self.widen()
        if initial is not None:
            expected = float(change.dot(initial(change).to(change)))
            self.scale = min(inner / expected, _MOST_SCALE) if expected > 0 else 1.0

    def gram(self, rows: Tensor) -> Tensor:
        """`rows @ H^-1 @ rows.T`."""
        (steps, changes, inverse), rows = self._in_use(), rows.to(self.dtype)
        along = product(rows, steps.T) @ inverse.T
        across = torch.addmm(rows, along, changes, alpha=-1)
        return gram_of(across).addmm_(along / inverse.diagonal(), along.T, beta=self.scale)

    def apply(self, vector: Tensor, initial: Operator | None = None) -> Tensor:
        """`H^-1 @ vector`. With `initial`, that operator stands between V and V^T."""
        (steps, changes, inverse), vector = self._in_use(), vector.to(self.dtype)
        along = inverse @ (steps @ vector)
        across = torch.addmv(vector, changes.T, along, alpha=-1)
        across = across if initial is None else initial(across).to(self.dtype)
        mixed = torch.addmv(along / inverse.diagonal(), changes, across, alpha=-self.scale) @ inverse
        return torch.addmv(across, steps.T, mixed, beta=self.scale)

    def _in_use(self) -> tuple[Tensor, Tensor, Tensor]:
        used = len(self.slots)
        return self.steps[:used], self.changes[:used], self.inverse[:used, :used]


def gram_of(rows: Tensor) -> Tensor:
    gram = product(rows, rows.T)
    if gram.dtype == torch.float32:
        gram.diagonal().mul_(1 + _FLOAT32_JITTER)
    return gram
