"""Lanczos steps on differences of gradients: they find downward curvature that random directions would miss."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_ct.problem.problem import Sample
from torch_ct.problem.regularizer import Ridge
from torch_ct.problem.state import checkpointed

_LANCZOS_STEPS = 5  # the extreme curvatures are the first that such steps find


@checkpointed("curvature_search")
@dataclass
class CurvatureSearch:
    """Proposes points at `radius` from `base`. The caller evaluates each, and appends it to `samples`."""

    base: Sample
    radius: float
    samples: list[Sample] = field(default_factory=list)

    @property
    def done(self) -> bool:
        return len(self.samples) > _LANCZOS_STEPS

    def next_point(self, ridge: Ridge, fallback: Tensor) -> Tensor:
        """`fallback` is the direction to take when the samples so far suggest none."""
        for direction in (self._direction(ridge), fallback):
            if direction is not None and 0 < (norm := float(direction.norm())) < math.inf:
                return self.base.x + direction * (self.radius / norm)
        return self.base.x

    def _direction(self, ridge: Ridge) -> Tensor | None:
        base = self.base
        usable = [
            (sample.x, sample.gradient) for sample in self.samples if sample.finite and sample.gradient is not None
        ]
        if base.gradient is None or not base.finite or not usable:
            return None
        steps = torch.stack([x - base.x for x, _ in usable])
        changes = torch.stack([gradient - base.gradient for _, gradient in usable]) - ridge.times(steps)
        if len(self.samples) < _LANCZOS_STEPS:
            basis = torch.linalg.qr(steps.T).Q
            return changes[-1] - basis @ (basis.T @ changes[-1])
        curvature = (steps @ changes.T).nan_to_num(0.0, 0.0, 0.0)  # the last step is along the least of these
        return torch.linalg.eigh(curvature + curvature.T).eigenvectors[:, 0] @ steps
