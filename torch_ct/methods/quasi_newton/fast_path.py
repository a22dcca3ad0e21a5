"""What `method="auto"` asks of a fast path."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Self, cast

import torch
from torch import Tensor

from torch_ct.methods.method import Method
from torch_ct.methods.paper.localizer import Localizer
from torch_ct.problem.losses import Losses
from torch_ct.problem.problem import Problem
from torch_ct.problem.regularizer import Ridge
from torch_ct.problem.tolerance import Tolerance
from torch_ct.proof.bracket import Bracket, Incumbent
from torch_ct.proof.oracle import Oracle

SHORT_PATIENCE = 40  # passes, where a healthy run gains at almost every one
FLOAT32_NOISE = 2.0**-22  # relative; a line search forgives this much, which float32 cannot resolve
_BASE_PATIENCE = 150  # passes, in which L-BFGS fills its memory and then some
_MAX_CONDITION_PATIENCE = 2000  # passes; an estimate of the condition number can be absurd


@dataclass(frozen=True)
class Handover:
    """What a fast path starts from. `localizer` is transport's, if that has had a turn."""

    oracle: Oracle
    bracket: Bracket
    tolerance: Tolerance
    localizer: Localizer | None


class FastPath(Method):
    """A method that `method="auto"` may choose for the problems that it suits."""

    oracle: Oracle
    bracket: Bracket

    @classmethod
    @abstractmethod
    def suits(cls, problem: Problem) -> bool: ...

    @classmethod
    @abstractmethod
    def start(cls, handover: Handover) -> Self:
        """Begin at the bracket's best point."""

    def is_slow(self) -> bool:
        """Whether SQP, though its steps cost more, should take over if it can."""
        return False

    @property
    def _takes_float32(self) -> bool:
        """Whether float32 passes may feed the bracket. Their noise must not reach a bound, nor refute convexity."""
        return self.bracket.problem.proved_convex and not self.bracket.is_proven

    def _leave_float32(self) -> None:
        """Make all further passes float64, and drop any bounds that float32 ones gave."""
        bracket = self.bracket
        self.oracle.leave_float32()
        if self._takes_float32:
            bracket.best = bracket.stored = Incumbent(bracket.best.x)
            bracket.model, bracket.tangent, bracket.lower = None, None, -math.inf

    def _arranged_ridge(self) -> Ridge:
        problem = self.oracle.problem
        return Ridge(cast(Losses, problem.losses).arrangement.arranged(problem.regularizer.strengths))

    def _storable(self, x: Tensor, start: Tensor, share: float) -> Tensor:
        """x as the parameters would store it, which saves a pass, if that is within this `share` of the step to it."""
        rounded = self.oracle.problem.round(x)
        return x if rounded is x else torch.where((rounded - x).norm() <= share * (x - start).norm(), rounded, x)

    def _epoch_of_transport(self, curvature: float) -> float:
        """About the passes in which transport would shrink the gap by a third, given the largest curvature seen."""
        problem = self.oracle.problem
        weights, condition = len(problem.domain.interior), max(1.0, curvature / problem.regularizer.weakest)
        return _BASE_PATIENCE + 2 * weights + min(math.sqrt(weights * condition), _MAX_CONDITION_PATIENCE)
