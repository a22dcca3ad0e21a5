"""The two bounds. Methods only hand evaluations to them, so no method can make them false."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_ct.bounds.convexity import above_plane, below_model, below_tangent
from torch_ct.bounds.lower import LowerModel
from torch_ct.bounds.planes import Planes
from torch_ct.bounds.problem import Problem, Sample


@dataclass(frozen=True)
class Incumbent:
    """The claim max over y of f(x, y) <= upper. `error` of that is allowance; `sample` is the evaluation at x."""

    x: Tensor
    upper: float = math.inf
    error: float = 0.0
    sample: Sample | None = None


@dataclass
class Bracket:
    """`best` is the best float64 point, and `stored` the best that the user's parameters can hold exactly.

    Once convexity is `refuted`, `lower` bounds nothing. It then comes from the gradient at `best` alone, so that the
    gap measures stationarity.
    """

    problem: Problem
    best: Incumbent
    stored: Incumbent
    model: LowerModel | None = None
    lower: float = -math.inf
    refuted: bool = False
    concave: bool = True
    recent: Sample | None = None
    usual_losses: np.ndarray | float = 0.0

    @property
    def gap(self) -> float:
        return self.best.upper - self.lower

    def observe(self, sample: Sample) -> None:
        """Take all that a sample proves."""
        if not sample.finite:
            return
        self._cover(sample)
        if not self.problem.proved_convex:
            self.examine(sample)
        if sample.gradient is None:
            return
        model = LowerModel.tangent(self.problem, sample.x, sample.y, sample.value - sample.error, sample.gradient)
        if self.refuted and sample.losses is not None:
            if self.best.x is sample.x:
                self.model, self.lower = model, float(model.value)
        else:
            self.transport(model)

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

    def refute(self) -> None:
        self.refuted = True
        if self.problem.adversary is not None:
            self.model, self.lower = None, -math.inf

    def reprice(self) -> None:
        """Recompute the upper bounds after the domain has grown. Lower models stay true."""
        old = self.best, self.stored
        self.best = self.stored = Incumbent(self.stored.x)
        for incumbent in old:
            if incumbent.sample is not None:
                self._cover(incumbent.sample)

    def is_tame(self, sample: Sample) -> bool:
        """Whether the losses are within a few times those at the start or at zero.

        Far beyond, a convex loss may clamp or saturate in floating point, and its gradient then refutes nothing.
        """
        return sample.losses is None or bool(sample.y @ (sample.losses - 3 * self.usual_losses) <= 0)

    def _cover(self, sample: Sample) -> None:
        if sample.losses is not None:
            self._offer(Incumbent(sample.x, *self.problem.worst(sample.losses, sample.ridge), sample))

    def _offer(self, candidate: Incumbent) -> None:
        if candidate.upper < self.stored.upper and torch.equal(self.problem.round(candidate.x), candidate.x):
            self.stored = candidate
        if candidate.upper <= self.best.upper:
            self.best = candidate

    def examine(self, sample: Sample) -> None:
        """Test convexity against the last sample and the lower model, without moving either bound."""
        problem, recent = self.problem, self.recent
        if not sample.finite:
            return
        if recent is not None and sample.losses is None and above_plane(problem, recent, sample):
            self.concave = False
            self.refute()
        if self.refuted:
            return
        if sample.losses is not None and (recent is None or not sample.x.any()):
            self.usual_losses = np.maximum(self.usual_losses, np.abs(sample.losses))
        pairs = [] if recent is None else [(recent, sample), (sample, recent)]
        broken = any(below_tangent(problem, base, other) for base, other in pairs if self.is_tame(base))
        if broken or (self.model is not None and below_model(problem, self.model, sample)):
            self.refute()
        self.recent = sample
        self._test_order()

    def _test_order(self) -> None:
        if self.lower > self.best.upper and not self.refuted:
            slack = 0.0 if self.problem.proved_convex else 1e-9 * abs(self.lower)
            if self.problem.proved_convex or self.lower - self.best.upper <= slack:
                # The evaluations are noisier than their allowance: widen by what they are seen to be off by.
                self.lower = float(np.nextafter(2 * self.best.upper - self.lower, -math.inf))
            else:
                self.refute()
