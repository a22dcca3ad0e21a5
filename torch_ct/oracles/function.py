"""The oracle of any f(x, y) written in torch."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_ct.bounds.lower import LowerModel
from torch_ct.oracles.oracle import Oracle
from torch_ct.oracles.precision import Precision
from torch_ct.problem.problem import Problem, Sample


class FunctionOracle(Oracle):
    """`precision` holds one tensor, the x that `f` receives. Construction spends one pass on choosing its mode."""

    def __init__(self, problem: Problem, f: Callable[[Tensor, Tensor], Tensor], precision: Precision) -> None:
        super().__init__(problem, precision.parameters.sizes)
        self.f, self.precision = f, precision
        precision.calibrate(lambda: self._pass(precision.parameters.read(), problem.domain.interior, True))
        problem.roundoff = precision.roundoff
        self.gradient_calls += 1

    def check_repeatable(self, x: Tensor) -> None:
        """Refuse a random f. The point is moved off x, since noise often vanishes at zero."""
        x = self.problem.feasible(x + 1e-3 * torch.linspace(1, 2, len(x), dtype=x.dtype, device=x.device))
        first, second = (self.value(x, self.problem.domain.interior) for _ in range(2))
        if abs(first.value - second.value) > 2 * first.error + 1e-11 * abs(first.value):
            raise ValueError("f is random: two evaluations at one point differ, so no bound can hold")

    def value(self, x: Tensor, y: np.ndarray) -> Sample:
        sample = self._sample(self.precision.snap(x), y, False)
        self.value_calls += 1
        return sample

    def gradient(self, x: Tensor, y: np.ndarray) -> Sample:
        sample = self._sample(self.precision.snap(x), y, True)
        self.gradient_calls += 1
        return sample

    def tangent(self, x: Tensor, y: np.ndarray) -> tuple[LowerModel, Tensor]:
        x = self.precision.snap(x)
        value, slope, gradient = self._pass(x, y, True)
        self.gradient_calls += 1
        return LowerModel.tangent(self.problem, x, y, value - self._error(value, slope, y), gradient), gradient

    def _sample(self, x: Tensor, y: np.ndarray, with_gradient: bool) -> Sample:
        value, slope, gradient = self._pass(x, y, with_gradient)
        host = torch.cat([value[None], self._error(value, slope, y)[None], slope]).cpu().numpy()
        return Sample(x, y, float(host[0]), float(host[1]), host[2:], gradient if with_gradient else None)

    def _error(self, value: Tensor, slope: Tensor, y: np.ndarray) -> Tensor:
        size = value.abs() + (slope * slope.new_tensor(y)).nan_to_num(0.0, 0.0, 0.0).abs().sum()
        return self.problem.roundoff * size + (self.problem.oracle_error + self.problem.slack)

    def _pass(self, x: Tensor, y: np.ndarray, with_gradient: bool) -> tuple[Tensor, Tensor, Tensor]:
        own = self.precision.parameters.tensors[0]
        with self.precision.scope(x, grad=True) as scope:
            (leaf,) = scope.leaves
            dual = leaf.new_tensor(y).requires_grad_()
            with scope.guard():
                value = self.f(leaf if with_gradient else leaf.detach(), dual)
            if not isinstance(value, Tensor) or value.numel() != 1:
                got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
                raise TypeError(f"f must return a scalar tensor, but returned {got}")
            slope = gradient = None
            if value.requires_grad:
                slope, gradient = torch.autograd.grad(value.sum(), [dual, leaf], allow_unused=True)
        if with_gradient and gradient is None:
            raise ValueError("f is detached from x. Compute it with torch, without detach(), .item() or no_grad().")
        if slope is None and with_gradient and self.problem.domain.chart.basis.size:
            raise ValueError("f is detached from y. Compute it with torch, without detach(), .item() or .numpy().")
        slope = own.new_zeros(len(y)) if slope is None else slope
        flat = self.precision.parameters.flatten([gradient])
        return value.detach().to(x.device).double().reshape(()), slope.to(x.device).double(), flat
