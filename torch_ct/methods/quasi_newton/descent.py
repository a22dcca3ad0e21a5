"""L-BFGS on a smooth function that its caller evaluates, and the line search that it shares with SQP."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_ct.methods.method import Stalled
from torch_ct.methods.quasi_newton.memory import Memory, Operator
from torch_ct.problem.problem import Problem, Sample
from torch_ct.problem.regularizer import Ridge
from torch_ct.problem.state import checkpointed

_MAX_BACKTRACKS = 25  # by then the step is at most 2^-25 of the first, and mostly under rounding


@checkpointed("line_search")
@dataclass
class Ray:
    """A line search along one direction.

    Backtracking from `start`, where the objective is `value` and falls at the rate `decrease`.
    """

    start: Tensor
    direction: Tensor
    value: float
    decrease: float
    length: float = 1.0
    backtracks: int = 0

    def trial(self) -> Tensor:
        return torch.add(self.start, self.direction, alpha=self.length)

    def accepts(self, value: float, allowance: float) -> bool:
        """Armijo's test, relaxed by `allowance`. A refusal shortens the step."""
        if value <= self.value + allowance - 1e-4 * self.length * max(self.decrease, 0.0):
            return True
        fall = self.length * self.decrease
        ratio = fall / (2 * (value - self.value + fall)) if math.isfinite(value) and fall > 0 else 0.0
        self.length *= min(0.5, max(0.1 if self.backtracks < 2 else 0.01, ratio))
        self.backtracks += 1
        if self.backtracks > _MAX_BACKTRACKS:
            raise Stalled
        return False


def first_scale(regularizer: Ridge, size: float, gradient_square: float) -> float:
    """A step length that would remove an objective of this `size`, if it were linear."""
    return min(1 / regularizer.strongest, size / gradient_square if size > 0 and gradient_square > 0 else 1.0)


@dataclass
class LBFGS:
    """The L-BFGS minimizer, for a function that its caller evaluates.

    Evaluate at `trial()`, and if it `takes` that point, call `aim`. Gradients are flat, whatever x is.

    `initial` is an estimate of the inverse Hessian.
    """

    x: Tensor
    memory: Memory
    gradient: Tensor | None = None
    ray: Ray | None = None

    def restart(self) -> None:
        """Go on with another function, keeping the curvature pairs."""
        self.ray = None

    def trial(self) -> Tensor:
        return self.x if self.ray is None else self.ray.trial()

    def takes(self, x: Tensor, value: float, gradient: Tensor, noise: float, initial: Operator | None = None) -> bool:
        """Move to the trial point, or else shorten the step. The value may rise by its `noise`."""
        if self.ray is not None:
            if not self.ray.accepts(value, noise):
                return False
            assert self.gradient is not None
            self.memory.add((x - self.x).flatten(), gradient - self.gradient, initial)
        self.x, self.gradient = x, gradient
        return True

    def aim(self, value: float, initial: Operator | None = None) -> Ray:
        """Begin the next line search, from the point that was just taken."""
        assert self.gradient is not None
        direction = self.memory.apply(self.gradient, initial).neg_().to(self.gradient.dtype)
        self.ray = Ray(self.x, direction.view_as(self.x), value, -float(direction.dot(self.gradient)))
        return self.ray


@checkpointed("descent")
@dataclass(kw_only=True)
class Descent(LBFGS):
    """L-BFGS on a problem's samples."""

    problem: Problem

    @classmethod
    def start(cls, problem: Problem, x: Tensor) -> "Descent":
        return cls(x, Memory.like(x), problem=problem)

    def update(self, sample: Sample, value: float, noise: float = 0.0, initial: Operator | None = None) -> bool:
        """Take the function's `value` and the sample's gradient. Returns whether the trial point was accepted.

        `noise` adds to the sample's own error.
        """
        gradient = sample.gradient
        assert gradient is not None
        square = float(gradient.dot(gradient))
        value = value if math.isfinite(square) else math.nan
        if self.ray is None:
            if not math.isfinite(value):
                raise Stalled
            if not self.memory.slots and initial is None:
                self.memory.clear(first_scale(self.problem.regularizer, abs(value), square))
        if is_taken := self.takes(sample.x, value, gradient, 2 * (sample.error + noise), initial):
            self.aim(value, initial)
        return is_taken
