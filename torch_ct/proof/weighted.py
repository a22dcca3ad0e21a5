"""The oracle of f(x, w) = w @ (losses(x) + offsets) + ridge(x) - penalty(w)."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_ct.dual.adversary import Adversary
from torch_ct.problem.losses import Choice, Losses
from torch_ct.problem.problem import Problem, Sample
from torch_ct.problem.state import checkpointed
from torch_ct.problem.tolerance import Passes
from torch_ct.proof.lower import LowerModel
from torch_ct.proof.oracle import Oracle


@checkpointed("linearization")
@dataclass(frozen=True)
class Linearization:
    """All losses and their gradients at x, with the ridge term and its gradient `pull`."""

    x: Tensor
    losses: np.ndarray
    jacobian: Tensor
    ridge: float
    pull: Tensor
    exact: bool

    def gradient(self, y: np.ndarray) -> Tensor:
        """That of f at these weights. The Jacobian of a float32 pass may be float32."""
        return self.pull + torch.from_numpy(y).to(self.jacobian) @ self.jacobian


class WeightedOracle(Oracle):
    """The evaluations of a weighted sum of the groups' losses that a method may ask for."""

    def __init__(self, problem: Problem, losses: Losses, count: Passes | None = None) -> None:
        super().__init__(problem, count)
        self.losses = losses
        self.allows_float32 = losses.offers_float32
        self._slice: tuple[np.ndarray, Tensor, Tensor] | None = None  # a block's y, on the device, with its constant

    @property
    def adversary(self) -> Adversary:
        assert self.problem.adversary is not None
        return self.problem.adversary

    def value(self, x: Tensor, y: np.ndarray) -> Sample:
        x = self.losses.snap(x)
        losses, ridge, _ = self._read(x, self.losses.values(x))
        self.count.value_calls += 1
        return self._sample(x, y, losses, ridge, None)

    def worst_case(self, x: Tensor) -> Sample:
        sample = self.value(x, self.problem.domain.interior)
        if sample.losses is None or not sample.finite:
            return sample
        y = self.adversary.best(sample.losses + self.problem.offsets)[1]
        return self._sample(sample.x, y, sample.losses, sample.ridge, None)

    def gradient(self, x: Tensor, y: np.ndarray, slopes: np.ndarray | None = None) -> Sample:
        x = self.losses.snap(x)
        if slopes is None:
            return self._finish(x, lambda _: y, *self.losses.weighted(x, y))
        slopes = np.clip(np.nan_to_num(slopes), 0.0, 1.0)  # this is all that the lower bound asks of them
        losses, lowered, gradient = self.losses.lowered(x, y, slopes)
        sample = self._finish(x, lambda _: y, losses, gradient)
        value, error = self.problem.weigh(y, lowered.cpu().numpy(), sample.ridge)
        # The lines' terms have both signs, but their sizes add up to at most the losses' and the drop from them.
        error = max(error, sample.error) + self.problem.roundoff * abs(sample.value - value)
        return replace(sample, value=value, error=error, slopes=slopes)

    def respond(self, x: Tensor, choose: Choice) -> Sample:
        """The gradient at weights that depend on the losses. This takes two passes unless one graph holds them all."""
        x = self.losses.snap(x)
        both = self.losses.respond(x, choose)
        if both is not None:
            return self._finish(x, choose, *both)
        sample = self.gradient(x, choose(self.losses.values(x).cpu().numpy()))
        self.count.value_calls += 1
        return sample

    def tangent(self, x: Tensor, y: np.ndarray) -> tuple[LowerModel, Tensor]:
        problem = self.problem
        x = self.losses.snap(x)
        losses, gradient = self.losses.weighted(x, y)
        self.count.gradient_calls += 1
        offset = x - problem.regularizer.anchor
        gradient += problem.regularizer.times(offset)
        if self._slice is None or self._slice[0] is not y:
            constant, error = problem.weigh(y, np.zeros_like(y), 0.0)
            self._slice = y, losses.new_tensor(y), losses.new_tensor(constant - error)
        _, weights, floor = self._slice
        low = floor.add(problem.regularizer.rise(offset), alpha=1 - problem.roundoff)
        low += losses.sub(losses.abs(), alpha=problem.roundoff).dot(weights)
        return LowerModel.tangent(problem, x, y, low, gradient), gradient

    def linearize(self, x: Tensor, in_float32: bool) -> Linearization:
        x = self.losses.snap(x)
        values, jacobian = self.losses.jacobian(x, in_float32)
        losses, ridge, pull = self._read(x, values)
        self.count.gradient_calls += 1
        return Linearization(x, losses, jacobian, ridge, pull, not in_float32)

    def slice(self, point: Linearization, y: np.ndarray) -> Sample:
        """The sample at any weights, for free."""
        return self._sample(point.x, y, point.losses, point.ridge, point.gradient(y), point.exact)

    def counted(self, parts: list[Tensor]) -> list[Tensor]:
        """What the losses found in a pass that only steers: their `curvature`, `moments` or `sketch`."""
        self.count.gradient_calls += 1
        return parts

    def forward(self, x: Tensor, y: np.ndarray, in_float32: bool) -> Sample:
        """`value`, for losses with a `sketch_plan`."""
        losses, ridge, _ = self._read(x, self.losses.forward(x, in_float32))
        self.count.value_calls += 1
        return self._sample(x, y, losses, ridge, None, not in_float32)

    def forward_and_backward(self, x: Tensor, choose: Choice, in_float32: bool) -> Sample:
        """`respond`, for losses with a `sketch_plan`."""
        assert self.losses.sketch_plan is not None
        losses, ridge, pull = self._read(x, self.losses.forward(x, in_float32))
        y = choose(losses)
        gradient = self.losses.backward(x, y, in_float32)
        self.count.gradient_calls += 1
        self.count.value_calls += not self.losses.sketch_plan.keeps_slopes
        return self._sample(x, y, losses, ridge, gradient + pull, not in_float32)

    def _finish(self, x: Tensor, choose: Choice, values: Tensor, gradient: Tensor) -> Sample:
        losses, ridge, pull = self._read(x, values)
        self.count.gradient_calls += 1
        return self._sample(x, choose(losses), losses, ridge, gradient + pull)

    def _read(self, x: Tensor, values: Tensor) -> tuple[np.ndarray, float, Tensor]:
        offset = x - self.problem.regularizer.anchor
        pull = self.problem.regularizer.times(offset)
        penalty = pull.dot(offset) / 2
        penalty = penalty if self.problem.l1 is None else penalty + self.problem.l1.dot(x.abs())
        host = torch.cat([values, penalty[None]]).cpu().numpy()
        return host[:-1], float(host[-1]), pull

    def _sample(
        self, x: Tensor, y: np.ndarray, losses: np.ndarray, ridge: float, gradient: Tensor | None, exact: bool = True
    ) -> Sample:
        value, error = self.problem.weigh(y, losses, ridge)
        slope = losses + self.problem.offsets - self.adversary.slope(y)
        return Sample(x, y, value, error, slope, gradient, losses, ridge, exact)
