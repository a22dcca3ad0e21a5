"""The two bounds. Methods hand them evaluations, and lower models and planes mixed from evaluations."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torch_ct.problem.problem import Problem, Sample
from torch_ct.problem.state import checkpointed
from torch_ct.proof.convexity import Examiner
from torch_ct.proof.lower import LowerModel
from torch_ct.proof.planes import Planes

_CANCELLATION = 1e-4  # relative; float64 loses this much on features of 1e11 that differ by ones


class ContradictionError(ValueError):
    """The error for evaluations that contradict each other.

    Two evaluations disagree that cannot, if the losses are one fixed function. No bound may be reported.

    If the bounds have crossed by so little that cancellation may be the cause, `excess` is by how much.
    """

    excess = 0.0


@checkpointed("incumbent")
@dataclass(frozen=True)
class Incumbent:
    """The best point so far, with its upper bound.

    The claim max over y of f(x, y) <= upper. `error` of that is allowance; `sample` is the evaluation at x.
    """

    x: Tensor
    upper: float = math.inf
    error: float = 0.0
    sample: Sample | None = None


@checkpointed("tangent")
@dataclass(frozen=True)
class Tangent:
    """The point at which one gradient gave the lower bound `lower`, with the `slopes` that it took for any kinks."""

    x: Tensor
    y: np.ndarray
    lower: float
    slopes: np.ndarray | None = None


@checkpointed("bracket")
@dataclass
class Bracket:
    """A search's estimates of the two bounds. They prove nothing, since kernels or float32 passes may feed them.

    `best` is the best float64 point, and `stored` the best that the user's parameters can hold exactly. `tangent` is
    the best single tangent, from which the checker makes a lower bound. Once convexity is `refuted`, `lower` comes
    from the gradient at `best` alone, so that the gap measures stationarity.
    """

    is_proven: ClassVar[bool] = False

    problem: Problem
    examiner: Examiner
    best: Incumbent
    stored: Incumbent
    model: LowerModel | None = None
    lower: float = -math.inf
    refuted: bool = False
    concave: bool = True
    recent: Sample | None = None
    tangent: Tangent | None = None

    @classmethod
    def start(cls, problem: Problem, x: Tensor) -> Self:
        return cls(problem, Examiner(problem), Incumbent(x), Incumbent(x))

    @property
    def gap(self) -> float:
        return self.best.upper - self.lower

    @property
    def stored_gap(self) -> float:
        return self.stored.upper - self.lower

    @property
    def weights(self) -> np.ndarray | None:
        """Those at which `lower` holds."""
        return None if self.model is None else self.model.y

    @property
    def losses(self) -> np.ndarray | None:
        """Those of the stored point."""
        return None if self.stored.sample is None else self.stored.sample.losses

    @property
    def checkable_lower(self) -> float:
        """The lower bound that the checker can be expected to find."""
        return self.lower if self.is_proven or self.tangent is None else min(self.lower, self.tangent.lower)

    @property
    def seeks_stationary_point(self) -> bool:
        """Whether convexity is refuted for a weighted sum of losses, which is then trained without a lower bound."""
        return self.refuted and self.problem.adversary is not None

    def observe(self, sample: Sample) -> None:
        """Take all that a sample proves."""
        if not sample.finite or (self.is_proven and not sample.exact):
            return
        self._cover(sample)
        if not self.problem.proved_convex:
            self.examine(sample)
        elif self.examiner.usual_value is None:
            self.examiner.learn(sample, is_best=True)
        if sample.gradient is None:
            return
        model = LowerModel.tangent(self.problem, sample.x, sample.y, sample.value - sample.error, sample.gradient)
        if self.refuted and sample.losses is not None:
            if self.best.x is sample.x:
                self.model, self.lower = model, float(model.value)
        elif self.problem.proved_convex or self.examiner.is_tame(sample, sample.y):
            lower, best = float(model.value), -math.inf if self.tangent is None else self.tangent.lower
            if best < lower < math.inf and self.problem.domain.contains(sample.y):
                self.tangent = Tangent(sample.x, sample.y, lower, sample.slopes)
            self.transport(model, search=self.is_proven or not self.problem.losses.smooth)  # one tangent will do

    def transport(self, model: LowerModel, theta: float = 1.0, *, search: bool = True) -> None:
        """Mix `model` into the lower model, if that raises the bound: in the best share, or else in share `theta`."""
        if not self.problem.domain.contains(model.y):
            return
        candidates = [model]
        if self.model is not None:
            shares = {float(self.model.best_theta(self.problem, model))} if search else set()
            if self.problem.project or not search:  # the closed form knows nothing of a projection
                shares.add(theta)
            candidates = [self.model.mix(self.problem, model, share) for share in sorted(shares) if share > 0]
        for candidate in candidates:
            lower = float(candidate.minimum(self.problem))
            if self.lower < lower < math.inf:
                self.model, self.lower = candidate, lower
        self._test_order()

    def recover(self, planes: Planes) -> None:
        """Take the point that the planes cover. A weighted sum of losses is evaluated there instead."""
        if planes.best is not None and self.problem.adversary is None:
            self._offer(Incumbent(planes.best.x, planes.upper, self.problem.roundoff * abs(planes.upper)))
            self._test_order()

    def store(self, planes: Planes) -> None:
        """Take the planes of a rounded point. Rounding may leave the feasible set, so it never improves on `best`."""
        if planes.best is not None and max(planes.upper, self.best.upper) < self.stored.upper:
            self.stored = Incumbent(planes.best.x, max(planes.upper, self.best.upper))

    def refute(self) -> None:
        self.refuted = True
        if self.problem.adversary is not None:
            self.model, self.lower = None, -math.inf

    def widened(self, problem: Problem) -> Self:
        """For the same problem on a larger domain. Lower models stay true, and upper bounds are recomputed."""
        unknown = Incumbent(self.stored.x)
        examiner = replace(self.examiner, problem=problem)
        bracket = replace(self, problem=problem, examiner=examiner, best=unknown, stored=unknown)
        for incumbent in (self.best, self.stored):
            if incumbent.sample is not None:
                bracket._cover(incumbent.sample)
        return bracket

    def examine(self, sample: Sample) -> None:
        """Test convexity against the last sample and the lower model, without moving either bound."""
        if not sample.finite:
            return
        self.examiner.learn(sample, self.best.sample is sample)
        if self.recent is not None:
            self.compare(self.recent, sample)
        self.recent = sample
        if not self.refuted and self.model is not None and self.examiner.below_model(self.model, sample):
            self.refute()
        self._test_order()

    def compare(self, one: Sample, other: Sample) -> None:
        """Test convexity and concavity on a pair of samples, both ways."""
        for pair in ((one, other), (other, one)):
            if self.concave and one.losses is None and self.examiner.above_plane(*pair):
                self.concave = False
            if not self.refuted and (not self.concave or self.examiner.below_tangent(*pair)):
                self.refute()

    def _cover(self, sample: Sample) -> None:
        if sample.losses is not None:
            self._offer(Incumbent(sample.x, *self.problem.worst(sample.losses, sample.ridge), sample))

    def _offer(self, candidate: Incumbent) -> None:
        if candidate.upper < self.stored.upper and torch.equal(self.problem.round(candidate.x), candidate.x):
            self.stored = candidate
        if candidate.upper <= self.best.upper:
            self.best = candidate

    def _test_order(self) -> None:
        """The lower bound may pass the upper one by rounding alone. By more, one of the assumptions is false."""
        lower, excess = self.lower, self.lower - self.best.upper
        if not excess > 0 or self.refuted:
            return
        if excess <= self.examiner.noise(abs(lower)) or (self.problem.proved_convex and not self.is_proven):
            # Widen by what the evaluations are seen to be off by.
            self.lower = float(np.nextafter(self.best.upper - excess, -math.inf))
        elif not self.problem.proved_convex:
            self.refute()
        else:
            upper, self.model, self.lower = self.best.upper, None, -math.inf
            self.best = self.stored = Incumbent(self.stored.x)
            error = ContradictionError(
                f"the lower bound {lower:.10g} is above the upper bound {upper:.10g}, though the losses are convex, so "
                "neither can be trusted. The data changed during the run, a gradient is not that of its loss, or the "
                "losses lose most of their digits to cancellation (centre and scale the features and targets)."
            )
            error.excess = excess if excess <= _CANCELLATION * abs(lower) else 0.0
            raise error


@checkpointed("proven_bracket")
@dataclass
class ProvenBracket(Bracket):
    """A bracket that only exact passes of the program have fed. It alone holds bounds, and they may not cross."""

    is_proven: ClassVar[bool] = True

    def as_estimates(self) -> Bracket:
        return Bracket(**vars(self))
