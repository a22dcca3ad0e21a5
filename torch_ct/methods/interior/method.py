"""Mehrotra's predictor-corrector method, for losses with kinks and for the l1 penalty.

Rounding the kinks off for a smooth search does not converge, since the lower bound needs each kink's slope at the
optimum. This method solves for those slopes along with the parameters and the groups' weights.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_ct.methods.interior.linear import Experience
from torch_ct.methods.interior.newton import Newton
from torch_ct.methods.interior.path import Path, Point, Values, on_host
from torch_ct.methods.method import Method, Stalled
from torch_ct.problem.problem import Sample
from torch_ct.problem.state import checkpointed
from torch_ct.problem.tolerance import Tolerance
from torch_ct.proof.bracket import Bracket
from torch_ct.proof.lower import LowerModel
from torch_ct.proof.weighted import WeightedOracle

_BOLD_STEPS = 100  # that may overrule kinks, which has no proof of convergence; few runs need as many
_BOLD_ABOVE = 0.5  # of the tolerance; an overruled slope leaves a gradient, which the lower bound cannot afford
_LEAST_CENTRING = 1e-4
_ROUGHNESS = 0.1  # of the gap that a step aims at; what an iterative solve may leave
_MODEL_ERROR = 0.75  # of the curvature along a step; Newton's model assumes a half, and past one the loss would rise
_HALVINGS = 60
_NO_MOVE = 1e-9  # relative; a model that fails over so short a step has met a kink that it does not know
_REPORT_EVERY = 10  # times that the gap has shrunk; a report costs up to three passes
_NEAR = 100  # times the tolerance; a point this close could win by chance over one whose zeros are known
_SETTLED = 0.1  # how far a parameter's verdict may be from "zero" or "not zero"
_DEEPEST = 1e-4  # of the tolerance; a parameter that is undecided at this gap is as good as zero
_FINEST = 1e-13  # of the objective; float64 resolves no smaller gap
_L1_MARGIN = 0.1  # of the tolerance, which is what it costs to solve for a slightly weaker l1
_HOVER = 0.05  # of the tolerance; the gap at which the gradient is polished, since a smaller one spoils the system
_HOVERING_STEPS = 6
_ROOM = 0.5  # of the tolerance; a tangent that leaves so much for the zeros is good enough
_IDLE_REPORTS = 12  # after the method's own gap has closed, without halving the true one
_MOST_STEPS = 300


@checkpointed("interior")
@dataclass
class Interior(Method):
    """The interior-point method, which searches where the objective has kinks.

    A step takes one Gram matrix and a few products, and counts as one pass. The bounds move only at reports.

    Attributes:
        margin: The share by which l1 is weakened where there is no ridge. There the lower bound needs a gradient that
            l1 outweighs, and this leaves room for its rounding.
        falls: For each parameter under l1, the share of it that the last predictor would have removed. That tends to
            one if the parameter is zero at the optimum, and else to zero.
        due: The reports that the present point still owes: 2 for its objective and its tangent, 1 for the tangent.
        reported_gap: The method's own gap at the last report.
        withheld: A tangent that would end the run, and waits until the zeros are known.
        hovered: The steps that have ended within the tolerance, by the method's own gap.
        mark: The bracket's gap when `idle` was last zero.
    """

    oracle: WeightedOracle
    bracket: Bracket
    tolerance: Tolerance
    point: Point | None = None
    values: Values | None = None
    experience: Experience = field(default_factory=Experience)
    margin: float = 0.0
    falls: np.ndarray | None = None
    due: int = 0
    reported_gap: float = math.inf
    steps: int = 0
    withheld: Sample | None = None
    hovered: int = 0
    mark: float = math.inf
    idle: int = 0

    def advance(self) -> bool:
        if self.point is None:
            self._start()
            return False
        if self.due == 2:
            self.bracket.observe(self.oracle.value(self._tensor(self._sparse_x()), self.oracle.problem.domain.interior))
            self.due = 1
            return False
        if self.due:
            self._report_tangent()
            return True
        if self.idle >= _IDLE_REPORTS or self.steps >= _MOST_STEPS:
            raise Stalled
        with np.errstate(all="ignore"):  # a step that overflows is refused
            self._step()
        self.oracle.count.add(gradient=True)
        self.hovered += self.point.gap <= self._target
        if self._is_worth_reporting():
            self.due, self.reported_gap = 1 + (len(self._path.sparse) > 0), self.point.gap
        elif self._hovers and self.point.gap <= self._target:
            self.due = 1
        return False

    @property
    def has_a_rival(self) -> bool:
        """Whether the smooth methods may get further. What stopped this one may be in the losses' curved part."""
        return self.oracle.problem.l1 is None and not self._path.split.is_linear

    @cached_property
    def _path(self) -> Path:
        problem, size = self.oracle.problem, len(self.bracket.best.x)
        assert self.oracle.losses.split is not None
        l1, ridge = on_host(problem.l1, size), on_host(problem.regularizer.strengths, size)
        return Path(problem, self.oracle.losses.split, l1 * np.where(ridge > 0, 1.0, 1 - self.margin))

    @property
    def _target(self) -> float:
        upper = self.bracket.best.upper
        return max(self.tolerance.at(upper), _FINEST * abs(upper), np.finfo(float).tiny)

    @property
    def _hovers(self) -> bool:
        """Whether the gap is kept from falling far below the tolerance, until the lower bound has caught up."""
        return self.withheld is None and self.hovered < _HOVERING_STEPS

    def _start(self) -> None:
        bracket = self.bracket
        bracket.observe(self.oracle.gradient(bracket.best.x, self.oracle.problem.domain.interior))
        if bracket.best.upper == math.inf:
            raise Stalled
        self.margin = _L1_MARGIN * self._target / max(abs(bracket.best.upper), self._target, 1.0)
        x = bracket.best.x.cpu().numpy()
        self.values = self._path.evaluate(x)
        self.point = self._path.start(x, self.values, self._target)

    def _step(self) -> None:
        path, point, values = self._path, self.point, self.values
        assert point is not None and values is not None
        newton, products, gap = Newton(path, point, values, self.experience), point.primal * point.dual, point.gap
        predictor = newton.step(-products, _ROUGHNESS * gap)
        is_bold = self.steps < _BOLD_STEPS and gap > _BOLD_ABOVE * self._target
        length, second_order = path.length(point, predictor, 1.0, is_bold), predictor.primal * predictor.dual
        left = 1 - length + length**2 * second_order.sum() / gap if gap else 0.0
        least = _HOVER * self._target / gap if self._hovers and gap else 0.0
        centring = min(max(left**3, least, _LEAST_CENTRING), 1.0)
        changes = centring * gap * path.shares - products - length * second_order
        step = newton.step(changes, _ROUGHNESS * gap * max(centring, _ROUGHNESS), refines=gap <= _NEAR * self._target)
        self.point, self.values = self._taken(newton, step, path.length(point, step, 1 - centring, is_bold))
        path.pull_back(point, self.point)
        p, q, dp, dq = (part[path.rows :] for own in (point, predictor) for part in path.parts(own.primal)[:2])
        self.falls, self.steps = -(dp + dq) / (p + q), self.steps + 1

    def _taken(self, newton: Newton, step: Point, length: float) -> tuple[Point, Values]:
        """The end of the step. It is shortened until the smooth parts rise no more than Newton's model allows."""
        path, point, values = self._path, self.point, self.values
        assert point is not None and values is not None
        if not math.isfinite(length + step.gap + step.x.sum()):
            raise Stalled
        if path.split.is_linear:
            moved = point.moved(step, length)
            return moved, path.evaluate(moved.x)
        rises, curvature = newton.smooth_rises(step.x), newton.curvature(step.x)
        for _ in range(_HALVINGS):
            moved = point.moved(step, length)
            there = path.evaluate(moved.x)
            error = path.weights(moved) @ (there.smooth - values.smooth - length * rises)
            allowed = _MODEL_ERROR * curvature * length**2 + _ROUGHNESS * point.gap * length
            if error <= allowed + _FINEST * path.weights(moved) @ np.abs(values.smooth):
                return moved, there
            length /= 2
            if length * np.abs(step.x).max() < _NO_MOVE * np.abs(point.x).max():
                break
        raise Stalled

    def _is_worth_reporting(self) -> bool:
        assert self.point is not None
        gap, target = self.point.gap, self._target
        if self._is_ready or self.steps == _MOST_STEPS:
            return True
        return gap * _REPORT_EVERY <= self.reported_gap and gap > (_NEAR if len(self._path.sparse) else 10) * target

    @property
    def _is_ready(self) -> bool:
        """Whether the run may end at this point: its own gap has closed, and its zeros are known."""
        assert self.point is not None and self.falls is not None
        is_settled = (np.minimum(np.abs(self.falls), np.abs(1 - self.falls)) <= _SETTLED).all()
        upper = abs(self.bracket.best.upper)
        return self.point.gap <= (self._target if is_settled else max(_DEEPEST * self._target, _FINEST * upper))

    def _report_tangent(self) -> None:
        assert self.point is not None
        problem, path, bracket = self.oracle.problem, self._path, self.bracket
        w = problem.domain.restore(path.weights(self.point))
        sample = self.oracle.gradient(self._tensor(self.point.x), w, path.slopes(self.point) if path.rows else None)
        self.due = 0
        if len(path.sparse) and sample.gradient is not None and sample.losses is not None:
            lower = float(LowerModel.tangent(problem, sample.x, w, sample.value - sample.error, sample.gradient).value)
            gaps = bracket.best.upper - lower, (problem.worst(sample.losses, sample.ridge)[0] - lower) / _ROOM
            sample = replace(sample, losses=None)  # this point has no zeros, so it is no candidate
            if not self._is_ready and min(gaps) <= self._target:
                self.withheld = sample
                return
        bracket.observe(sample)
        if self.withheld is not None and (self._is_ready or self.steps == _MOST_STEPS):
            bracket.observe(self.withheld)
        if self._is_ready:
            self.mark, self.idle = (bracket.gap, 0) if bracket.gap < self.mark / 2 else (self.mark, self.idle + 1)

    def _sparse_x(self) -> np.ndarray:
        assert self.point is not None and self.falls is not None
        x = self.point.x.copy()
        x[self._path.sparse[self.falls > 0.5]] = 0.0
        return x

    def _tensor(self, x: np.ndarray) -> Tensor:
        return torch.from_numpy(x).to(self.bracket.best.x.device)
