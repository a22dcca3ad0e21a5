"""Lower models and their transport. Nothing here leaves the device."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_ct.problem.problem import ROUNDOFF, Problem
from torch_ct.problem.state import checkpointed

_MIX_ROUNDOFF = 2.0**-51  # a mixture is a handful of operations, and a block chains thousands of mixtures
_BOTTOM_ROUNDOFF = 2.0**-50  # of each coordinate; far from the origin, it is a large part of a short step


@checkpointed("lower_model")
@dataclass(frozen=True)
class LowerModel:
    """A function that lies below the objective at fixed weights, and whose minimum is known.

    The claim f(x, y) >= value + regularizer.rise(x - bottom) for every feasible x: the paper's (b, x_b, y_b).
    """

    value: Tensor
    bottom: Tensor
    y: np.ndarray

    @classmethod
    def tangent(cls, problem: Problem, x: Tensor, y: np.ndarray, low: Tensor | float, gradient: Tensor) -> "LowerModel":
        """Strong convexity at x, with its square completed. `low` is at most f(x, y)."""
        if problem.l1 is not None:
            return cls._with_l1(problem, x, y, low, gradient)
        drop = problem.regularizer.drop(gradient) * (1 + problem.roundoff)
        return cls(low - drop, x - problem.regularizer.solve(gradient), y)

    @classmethod
    def _with_l1(
        cls, problem: Problem, x: Tensor, y: np.ndarray, low: Tensor | float, gradient: Tensor
    ) -> "LowerModel":
        """The losses' tangent plus both penalties, whose minimum is at a soft threshold.

        Without a ridge there is a minimum only if l1 outweighs the gradient. Losses that are never negative also lie
        above any mixture of their tangent and zero, which scales the gradient down until it does.
        """
        ridge, l1 = problem.regularizer, problem.l1
        assert l1 is not None

        def penalty(point: Tensor) -> Tensor:
            return ridge.rise(point - ridge.anchor) + l1.dot(point.abs())

        strengths, slope = torch.zeros_like(x) + ridge.strengths, gradient - ridge.times(x - ridge.anchor)
        excess = torch.where(strengths > 0, 0.0, slope.abs() / l1).max()
        share = torch.where(excess < 1, 1.0, (1 - _MIX_ROUNDOFF) / excess)
        floor, error = problem.weigh(y, np.zeros_like(y), 0.0) if problem.nonnegative else (-math.inf, 0.0)
        pull = strengths * ridge.anchor - share * slope
        bottom = torch.where(strengths > 0, pull.sign() * (pull.abs() - l1).clamp(min=0) / strengths, 0.0)
        terms, here, there = slope * (bottom - x), penalty(x), penalty(bottom)
        value = share * (low - here + terms.sum()) + torch.where(share < 1, (1 - share) * (floor - error), 0.0) + there
        size = torch.as_tensor(low, dtype=x.dtype).abs() + here + there + terms.abs().sum()
        return cls(value - problem.roundoff * size, bottom, y)

    def mix(self, problem: Problem, other: "LowerModel", theta: float) -> "LowerModel":
        """Transport. By concavity in y, a mixture of two models is a model at the mixture of their dual points."""
        if theta >= 1:
            return other
        gain = self._distance(problem, other) * (theta * (1 - theta) * (1 - ROUNDOFF))
        mean = (1 - theta) * self.value + theta * other.value
        value = mean + gain - _MIX_ROUNDOFF * ((1 - theta) * self.value.abs() + theta * other.value.abs())
        y = np.where(other.y == self.y, self.y, (1 - theta) * self.y + theta * other.y)
        return LowerModel(value, torch.lerp(self.bottom, other.bottom, theta), y)

    def best_theta(self, problem: Problem, other: "LowerModel") -> Tensor:
        """The share of `other` that maximizes the mixture's value."""
        theta = 0.5 + (other.value - self.value) / (2 * self._distance(problem, other))
        return theta.nan_to_num(0.0).clamp(0, 1)

    def at(self, problem: Problem, x: Tensor) -> Tensor:
        step = ((x - self.bottom).abs() - _BOTTOM_ROUNDOFF * self.bottom.abs()).clamp(min=0)
        return self.value + problem.regularizer.rise(step) * (1 - ROUNDOFF)

    def minimum(self, problem: Problem) -> Tensor:
        """The model's minimum over feasible x: a lower bound on the optimum."""
        return self.value if problem.project is None else self.at(problem, problem.project(self.bottom))

    def _distance(self, problem: Problem, other: "LowerModel") -> Tensor:
        return problem.regularizer.rise(self.bottom - other.bottom)
