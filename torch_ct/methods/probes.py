"""A short search for evidence against convexity, made before a run with unproved losses may end.

Near a local minimum the gap closes whether or not the problem is convex, so the run's own points are not enough. Nor is
the weighted sum enough: a convex objective can hide a constraint that is not convex.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torch_ct.problem.problem import Sample
from torch_ct.problem.regularizer import Ridge
from torch_ct.problem.state import checkpointed
from torch_ct.proof.bracket import Bracket
from torch_ct.proof.oracle import Oracle

_FAR_POINTS = 7
_RETREAT = 0.3  # far points come this much closer after one at which the losses were too large to tell anything
_NEAR_ZERO = 0.1  # of a random direction: products of layers curve downward most where all of them are small
_NEAR_SOLUTION = 0.03  # of the solution's norm: small enough to be local, and large enough to rise above rounding
_UPHILL = (2.0, 20.0)  # rises of the tangent, in usual losses; a loss that levels off cannot keep up with them
_MOST_TANGENTS = 16  # groups whose tangent at the solution is tested, at one pass each
_MOST_SEARCHES = 4  # of those, the groups that are also searched, at eight more passes each
_OTHER_WEIGHTS = 4  # values of y at which a general f is tested for concavity
_LANCZOS_STEPS = 5  # the extreme curvatures are the first that such steps find


@checkpointed("curvature_search")
@dataclass
class CurvatureSearch:
    """A search for a direction in which the loss curves downward.

    Lanczos steps on differences of gradients: they find downward curvature that random directions would miss.

    It proposes points at `radius` from `base`. The caller evaluates each, and appends it to `samples`.
    """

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
        steps, at_base = torch.stack([x for x, _ in usable]).sub_(base.x), base.gradient

        def change(index: int) -> Tensor:
            return usable[index][1] - at_base - ridge.times(steps[index])

        if len(self.samples) < _LANCZOS_STEPS:
            last, basis = change(-1), torch.linalg.qr(steps.T).Q
            return last - basis @ (basis.T @ last)
        # The last step is along the least of these.
        curvature = torch.stack([steps @ change(index) for index in range(len(steps))]).nan_to_num(0.0, 0.0, 0.0)
        return torch.linalg.eigh(curvature + curvature.T).eigenvectors[:, 0] @ steps


@checkpointed("probes")
@dataclass
class Probes:
    """The evaluations that try to refute convexity, where it could not be proved.

    The stages, in order. Every new point is compared with the far points, and with the others of its stage.

    1. Far points, at the final weights `y`.
    2. A search for downward curvature near zero, at the same weights.
    3. Each weighted group by itself, heaviest first: its tangent at the solution `x`, points far uphill from there,
       and a search for downward curvature there. A general f counts as one group.
    4. For a general f, other values of y.
    """

    oracle: Oracle
    bracket: Bracket
    start: Tensor
    x: Tensor
    y: np.ndarray
    far: list[Sample] = field(default_factory=list)
    shrink: float = 1.0
    search: CurvatureSearch | None = None
    uphill: list[Tensor] = field(default_factory=list)
    searched_near_zero: bool = False
    groups_begun: int = 0
    dual: list[Sample] = field(default_factory=list)

    def advance(self) -> bool:
        """One evaluation. Returns True when the search is over."""
        groups = self._groups()
        if len(self.far) < _FAR_POINTS:
            self.far.append(self._tested(self._far_point(), self.y))
            self.shrink *= 1.0 if self.bracket.examiner.is_tame(self.far[-1], self.y) else _RETREAT
        elif self.search is not None:
            self._continue_search(self.search)
        elif not self.searched_near_zero:
            base = self._tested(_NEAR_ZERO * self.shrink * self._random(0), self.y)
            self.search, self.searched_near_zero = CurvatureSearch(base, float(base.x.norm())), True
        elif self.groups_begun < len(groups):
            self._begin_group(groups[self.groups_begun])
        else:
            self._test_other_weights()
        groups_done = self.searched_near_zero and self.search is None and self.groups_begun == len(groups)
        weights_done = self.oracle.problem.adversary is not None or len(self.dual) > _OTHER_WEIGHTS
        return (groups_done and weights_done) or self.bracket.refuted

    def _groups(self) -> list[np.ndarray]:
        """Weights that each pick out one group. None is under 1, so that a light group is not lost in rounding."""
        if self.oracle.problem.adversary is None:
            return [self.y]
        heaviest = np.argsort(-self.y, kind="stable")[:_MOST_TANGENTS]
        positions = np.arange(len(self.y))
        return [(positions == group) * max(self.y[group], 1.0) for group in heaviest if self.y[group] > 0]

    def _tested(self, x: Tensor, y: np.ndarray) -> Sample:
        sample = self.oracle.gradient(self.oracle.problem.feasible(x), y)
        self.bracket.examine(sample)
        for other in self.far + ([] if self.search is None else [self.search.base, *self.search.samples]):
            self.bracket.compare(other, sample)
        return sample

    def _begin_group(self, y: np.ndarray) -> None:
        base = self._tested(self.x, y)
        self.groups_begun += 1
        if self.groups_begun <= _MOST_SEARCHES:
            size = float(self.x.norm()) or self.shrink * float(self._random(0).norm())
            self.search, self.uphill = CurvatureSearch(base, _NEAR_SOLUTION * size), self._uphill_points(base)

    def _continue_search(self, search: CurvatureSearch) -> None:
        problem, base = self.oracle.problem, search.base
        if self.uphill:  # values only: where a convex loss saturates in floating point, its gradient is wrong first
            self.bracket.compare(base, self.oracle.value(problem.feasible(self.uphill.pop()), base.y))
            return
        point = search.next_point(problem.regularizer, self._random(1 + len(search.samples)))
        search.samples.append(self._tested(point, base.y))
        if search.done:
            self.search = None

    def _uphill_points(self, base: Sample) -> list[Tensor]:
        if base.gradient is None or base.losses is None:
            return []
        ridge = self.oracle.problem.regularizer
        slope = base.gradient - ridge.times(base.x - ridge.anchor)
        usual, steepness = float((base.y * self.bracket.examiner.usual_losses).sum()), float(slope.dot(slope))
        length = usual / steepness if steepness > 0 else math.inf
        return [base.x + rise * length * slope for rise in _UPHILL] if 0 < length < math.inf else []

    def _test_other_weights(self) -> None:
        """Pairs of opposite points near the domain's boundary, and last the final weights, which lie between."""
        domain, index, y = self.oracle.problem.domain, len(self.dual), self.y
        if index < _OTHER_WEIGHTS:
            origin, basis, A, b = domain.chart
            direction = noise(basis.shape[1], index // 2).numpy() * (-1) ** index
            y = origin + 0.9 * basis @ direction / (A @ direction / b).max(initial=1e-300)
        sample = self.oracle.value(self.x, domain.restore(y))
        for other in self.dual:
            self.bracket.compare(other, sample)
        self.dual.append(sample)

    def _far_point(self) -> Tensor:
        x, index = self.x, len(self.far)
        if index < 2:
            return (torch.zeros_like(x), self.start if self.start.any() else x / 2)[index]
        if index == 2:
            return -x
        if index == 3:  # flipping every other tensor breaks the symmetries of a network
            return torch.cat([part * (-1) ** i for i, part in enumerate(x.split(self.oracle.problem.sizes))])
        return x + self.shrink * 3.0 ** (index - 4) * self._random(index)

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
