"""The oracle of any f(x, y) written in torch."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_ct.problem.losses import Payoff
from torch_ct.problem.problem import Problem, Sample
from torch_ct.problem.tolerance import Passes
from torch_ct.proof.lower import LowerModel
from torch_ct.proof.oracle import Oracle
from torch_ct.proof.program import Program
from torch_ct.proof.trial_points import TrialPoints

_POINT_ROUNDOFF = 2.0**-50  # relative; a lower model's bottom is rounded when it is made, and again in each mixture


class UserFunction(Payoff):
    """f as a program with one loss, whose parameters are x and then y."""

    def __init__(self, program: Program, best_response: Callable[[Tensor], np.ndarray] | None = None) -> None:
        self.program, self.best_response = program, best_response
        self._trials = TrialPoints(program.parameters.read())

    def snap(self, x: Tensor) -> Tensor:
        return x.to(self.program.parameters.dtypes[0]).double() if self.program.rounds_points else x

    def evaluate(self, x: Tensor, y: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        weighted = partial(self.program.weighted, w=np.ones(1))
        value, derivatives = self._trials.evaluate("weighted", weighted, torch.cat([x, x.new_tensor(y)]))
        return value[0], derivatives[len(x) :], derivatives[: len(x)]


class FunctionOracle(Oracle):
    """The evaluations of a general f(x, y) that a method may ask for."""

    def __init__(self, problem: Problem, payoff: Payoff, count: Passes | None = None) -> None:
        super().__init__(problem, count)
        self.payoff = payoff

    def guess_response(self, x: Tensor) -> np.ndarray | None:
        return None if self.payoff.best_response is None else self.payoff.best_response(x)

    def value(self, x: Tensor, y: np.ndarray) -> Sample:
        sample = self._sample(self.payoff.snap(x), y, False)
        self.count.value_calls += 1
        return sample

    def gradient(self, x: Tensor, y: np.ndarray, slopes: np.ndarray | None = None) -> Sample:
        sample = self._sample(self.payoff.snap(x), y, True)
        self.count.gradient_calls += 1
        return sample

    def tangent(self, x: Tensor, y: np.ndarray) -> tuple[LowerModel, Tensor]:
        x = self.payoff.snap(x)
        value, slope, gradient = self.payoff.evaluate(x, y)
        self.count.gradient_calls += 1
        low = value - self._error(x, y, value, slope, gradient)
        return LowerModel.tangent(self.problem, x, y, low, gradient), gradient

    def _sample(self, x: Tensor, y: np.ndarray, with_gradient: bool) -> Sample:
        value, slope, gradient = self.payoff.evaluate(x, y)
        host = torch.cat([value[None], self._error(x, y, value, slope, gradient)[None], slope]).cpu().numpy()
        return Sample(x, y, float(host[0]), float(host[1]), host[2:], gradient if with_gradient else None)

    def _error(self, x: Tensor, y: np.ndarray, value: Tensor, slope: Tensor, gradient: Tensor) -> Tensor:
        """Far from the origin, the rounding of a point moves f by much more than the rounding of its value does."""
        size = value.abs() + (slope * slope.new_tensor(y)).nan_to_num(0.0, 0.0, 0.0).abs().sum()
        moved = _POINT_ROUNDOFF * (gradient * x).nan_to_num(0.0, 0.0, 0.0).abs().sum()
        return self.problem.roundoff * size + moved + (self.problem.oracle_error + self.problem.slack)
