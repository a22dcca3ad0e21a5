"""A short search for evidence against convexity, made before a run may call itself certified.

Near a local minimum the gap closes whether or not the problem is convex, so the run's own points are not enough.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torch_ct.bounds.bracket import Bracket
from torch_ct.oracles.oracle import Oracle
from torch_ct.problem.problem import Sample
from torch_ct.problem.state import checkpointed

_FAR = 7
_KRYLOV = 5
_DUAL = 4


@checkpointed("probes")
@dataclass
class Probes:
    """First far points, tested in all pairs. Then Lanczos steps near zero, where products of layers curve downward
    in directions that random points in many dimensions would miss. For a general f, last, other values of y.
    """

    oracle: Oracle
    bracket: Bracket
    start: Tensor
    x: Tensor
    y: np.ndarray
    far: list[Sample] = field(default_factory=list)
    near: list[Sample] = field(default_factory=list)
    dual: list[Sample] = field(default_factory=list)
    shrink: float = 1.0

    def advance(self) -> bool:
        """One evaluation. Returns True when the search is over."""
        problem = self.oracle.problem
        if len(self.far) < _FAR:
            self._take(self._far_point(), self.far)
            self.shrink *= 1.0 if self.bracket.examiner.is_tame(self.far[-1], self.y) else 0.3
        elif len(self.near) < _KRYLOV + 2:
            self._take(self._near_point(), self.near)
        else:
            origin, basis, A, b = problem.domain.chart
            t = noise(basis.shape[1], len(self.dual) // 2).numpy() * (-1) ** len(self.dual)
            y = origin + 0.9 * basis @ t / (A @ t / b).max(initial=1e-300) if len(self.dual) < _DUAL else self.y
            sample = self.oracle.value(self.x, problem.domain.restore(y))
            for old in self.dual:
                self.bracket.compare(old, sample)
            self.dual.append(sample)
        finished = len(self.near) == _KRYLOV + 2 and (problem.adversary is not None or len(self.dual) > _DUAL)
        return finished or self.bracket.refuted

    def _take(self, x: Tensor, into: list[Sample]) -> None:
        problem, bracket = self.oracle.problem, self.bracket
        sample = self.oracle.gradient(problem.feasible(x), self.y)
        bracket.examine(sample)
        for old in self.far + self.near:
            bracket.compare(old, sample)
        into.append(sample)

    def _far_point(self) -> Tensor:
        x, index = self.x, len(self.far)
        if index < 2:
            return (torch.zeros_like(x), self.start if self.start.any() else x / 2)[index]
        if index == 2:
            return -x
        if index == 3:  # flipping every other tensor breaks the symmetries of a network
            return torch.cat([part * (-1) ** i for i, part in enumerate(x.split(self.oracle.problem.sizes))])
        return x + self.shrink * 3.0 ** (index - 4) * self._random(index)

    def _near_point(self) -> Tensor:
        if not self.near:
            return 0.1 * self.shrink * self._random(0)
        base = self.near[0]
        radius = float(base.x.norm())
        tame = [s for s in self.near[1:] if s.finite and s.gradient is not None]
        if base.gradient is None or not base.finite or not tame or not radius:
            return base.x + 0.1 * self.shrink * self._random(len(self.near))
        steps = torch.stack([s.x - base.x for s in tame])
        changes = torch.stack([s.gradient - base.gradient for s in tame if s.gradient is not None])
        changes -= self.oracle.problem.regularizer.times(steps)
        if len(self.near) <= _KRYLOV:
            basis = torch.linalg.qr(steps.T).Q
            direction = changes[-1] - basis @ (basis.T @ changes[-1])
        else:  # the direction of least curvature in the span of the steps
            curvature = (steps @ changes.T).nan_to_num(0.0, 0.0, 0.0)
            direction = torch.linalg.eigh(curvature + curvature.T).eigenvectors[:, 0] @ steps
        norm = float(direction.norm())
        return base.x + (direction * (radius / norm) if 0 < norm < math.inf else base.x)

    def _random(self, seed: int) -> Tensor:
        """A direction of about the size of the solution, and of about unit size in each tensor."""
        parts = [
            part.square().mean().sqrt().clamp(min=min(1.0, 3 / math.sqrt(len(part)))).expand(len(part))
            for part in self.x.split(self.oracle.problem.sizes)
            if len(part)
        ]
        return torch.cat(parts) * noise(len(self.x), seed).to(self.x.device)


def noise(size: int, seed: int) -> Tensor:
    """Normal numbers on the CPU, which leave the global generator alone."""
    return torch.randn(size, dtype=torch.float64, device="cpu", generator=torch.Generator().manual_seed(seed))
