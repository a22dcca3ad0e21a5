"""Tests of the assumptions against evaluations. A failed test is a proof; a passed one is only evidence."""

import numpy as np
import torch

from torch_ct.bounds.lower import LowerModel
from torch_ct.bounds.problem import Problem, Sample

_MARGIN = 1e-9  # relative; losses may lose digits inside, and a wrong refutation throws away a good certificate


def below_tangent(problem: Problem, base: Sample, other: Sample) -> bool:
    """Whether `other` breaks the gradient inequality of strong convexity at `base`."""
    known = problem.value_at(other, base.y)
    if base.gradient is None or known is None:
        return False
    value, error = known
    step = other.x - base.x
    terms = base.gradient * step
    linear, size, square = torch.stack([terms.sum(), terms.abs().sum(), step.dot(step)]).tolist()
    curved = problem.mu / 2 * square
    noise = base.error + error + _margin(problem) * (abs(value) + abs(base.value) + size + curved)
    return value + noise < base.value + linear + curved


def below_model(problem: Problem, model: LowerModel, sample: Sample) -> bool:
    """Whether `sample` lies under a lower model."""
    known = problem.value_at(sample, model.y)
    if known is None:
        return False
    value, error = known
    claimed, base = torch.stack([model.at(problem, sample.x), model.value]).tolist()
    return value + error + _margin(problem) * (abs(value) + abs(base)) < claimed


def above_plane(problem: Problem, base: Sample, other: Sample) -> bool:
    """Whether two samples at one x break concavity in y."""
    terms = base.slope * (other.y - base.y)
    noise = base.error + other.error + _margin(problem) * (abs(base.value) + abs(other.value) + np.abs(terms).sum())
    return bool(other.value - noise > base.value + terms.sum()) and torch.equal(base.x, other.x)


def _margin(problem: Problem) -> float:
    return _MARGIN + problem.roundoff
