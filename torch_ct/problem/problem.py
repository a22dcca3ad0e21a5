"""A problem as one immutable value, and what one pass tells of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_ct.dual.adversary import Adversary
from torch_ct.dual.domains import Domain
from torch_ct.problem.losses import Losses, Payoff
from torch_ct.problem.regularizer import Ridge
from torch_ct.problem.state import checkpointed
from torch_ct.problem.weighting import Weighting

ROUNDOFF = 2.0**-46  # 64 float64 epsilons: the relative error charged to every evaluation and every bound


@checkpointed("sample")
@dataclass(frozen=True)
class Sample:
    """One evaluation at (x, y). `value` is within `error` of f(x, y), and `slope` is a supergradient in y.

    Where f(x, y) = y @ (losses + offsets) + ridge - penalty(y), `losses` and `ridge` give f(x, .) everywhere.
    `ridge` includes any l1 penalty, and `gradient` does not. With `slopes`, `value` and `gradient` are those of a
    function under f, in which each kink is a line of that slope.
    A sample that is not `exact` was computed in float32, and can only steer.
    """

    x: Tensor
    y: np.ndarray
    value: float
    error: float
    slope: np.ndarray
    gradient: Tensor | None = None
    losses: np.ndarray | None = None
    ridge: float = 0.0
    exact: bool = True
    slopes: np.ndarray | None = None

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.slope).all())


@dataclass(frozen=True)
class Problem:
    """A min-max problem.

    Minimize over x the maximum over y of f(x, y), which is as convex in x as `regularizer`, and concave in y.

    With `Losses`, f is their sum under the weights y, plus the regularizer. A `Payoff` is f itself.

    x is a flat float64 vector, made of tensors of `sizes`, and ranges over the image of `project`. `round` maps it to
    the nearest point that the user's parameters can store. An evaluation is off by at most `roundoff` of its size, plus
    `oracle_error`. Each bound also gives away `slack`, since a small value that is a difference of larger terms has a
    larger error. Code that branches on a rounded value may miss a kink by `branch_error` of its size.

    `l1` adds `l1 @ |x|` to a weighted sum of losses, and where it is positive the ridge may be zero. `nonnegative` says
    that no loss is ever below zero.
    """

    losses: Losses | Payoff
    regularizer: Ridge
    weighting: Weighting
    sizes: Sequence[int]
    round: Callable[[Tensor], Tensor]
    project: Callable[[Tensor], Tensor] | None = None
    roundoff: float = ROUNDOFF
    oracle_error: float = 0.0
    slack: float = 0.0
    branch_error: float = 0.0
    l1: Tensor | None = None
    nonnegative: bool = False

    @property
    def domain(self) -> Domain:
        return self.weighting.domain

    @property
    def adversary(self) -> Adversary | None:
        """None unless f is a weighted sum of losses."""
        return self.weighting.adversary

    @property
    def offsets(self) -> np.ndarray | float:
        return self.weighting.offsets

    @property
    def proved_convex(self) -> bool:
        return self.losses.proof.convex

    def feasible(self, x: Tensor) -> Tensor:
        return x if self.project is None else self.project(x)

    def value_at(self, sample: Sample, y: np.ndarray) -> tuple[float, float] | None:
        """f(sample.x, y) and its error, if the sample determines it."""
        if sample.losses is None:
            return (sample.value, sample.error) if np.array_equal(y, sample.y) else None
        return self.weigh(y, sample.losses, sample.ridge)

    @np.errstate(all="ignore")  # a trial point may overflow
    def weigh(self, y: np.ndarray, losses: np.ndarray, ridge: float) -> tuple[float, float]:
        """The weighted sum f(x, y), and its error."""
        assert self.adversary is not None
        penalty = self.adversary.penalty(y)
        error = float(y @ self._errors(losses)) + ROUNDOFF * (ridge + penalty + self.adversary.strength) + self.slack
        return float(y @ (losses + self.offsets)) + ridge - penalty, error

    def worst(self, losses: np.ndarray, ridge: float) -> tuple[float, float]:
        """An upper bound on the weighted sum over all y, and the part of it that is allowance for error."""
        assert self.adversary is not None
        errors = self._errors(losses)
        worst, y = self.adversary.best(losses + self.offsets + errors)
        error = ROUNDOFF * (ridge + self.adversary.strength) + self.slack
        return worst + ridge + error, error + float(y @ errors)

    def _errors(self, losses: np.ndarray) -> np.ndarray:
        errors = self.roundoff * np.abs(losses) + ROUNDOFF * np.abs(self.offsets) + self.oracle_error
        return errors if self.weighting.constraints is None else errors + self.weighting.constraints.cancellation
