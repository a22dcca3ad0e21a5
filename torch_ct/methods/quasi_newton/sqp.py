"""Sequential quadratic programming on per-group gradients: the fast path.

F holds the losses, D their Jacobian, w the weights, and P the worst-case objective. The Hessian of the Lagrangian is
L-BFGS, on top of the oracle's own curvature where it has some.
"""

import math
from dataclasses import dataclass, field
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor

from torch_ct.kernels.costs import CPU_SLOWDOWN, float64_slowdown
from torch_ct.methods.method import Stalled
from torch_ct.methods.quasi_newton.descent import Ray, first_scale
from torch_ct.methods.quasi_newton.fast_path import FLOAT32_NOISE, SHORT_PATIENCE, FastPath, Handover
from torch_ct.methods.quasi_newton.memory import Memory
from torch_ct.methods.quasi_newton.metric import Directions, Metric, column_strengths
from torch_ct.methods.quasi_newton.subproblem import RidgeInverse, best_weights, gradient_at, slopes_along
from torch_ct.problem.losses import Losses
from torch_ct.problem.problem import Problem, Sample
from torch_ct.problem.state import checkpointed
from torch_ct.problem.tolerance import Tolerance
from torch_ct.proof.bracket import Bracket
from torch_ct.proof.oracle import MEMORY_BUDGET
from torch_ct.proof.weighted import Linearization, WeightedOracle

# A step only has to beat the highest of this many values. A group without weight adds no curvature, so a good step
# can lift its loss past the maximum. A monotone search would shorten every such step, and the group would never gain
# the weight that brings its curvature in.
_REMEMBERED_VALUES = 10
_SURE_FALL = 0.01  # of what the step promised; a step that gains this much is accepted without looking back
_CHEAP = 8  # passes; a whole Hessian that costs no more is bought before the first step
_MAX_ALL_ACTIVE = 300  # a smooth penalty keeps every weight in the QP, whose cost is cubic
# The weights that give the best lower bound take a QP of their own. It is solved every few steps, and near the end.
_BOUNDING_EVERY = 8
_BOUNDING_REACH = 30  # times the tolerance
_HESSIAN_LASTS = 0.4  # steps, at least, for each pass that it costs; a fresh one saves more steps than that
_ESTIMATE_LASTS = 0.75  # of all the steps so far; a fresh estimate is worth less than many curvature pairs
_HARMLESS_ROUNDING = 1e-3  # of the step
_PRICE = 4  # times a constraint's multiplier: above one for an exact merit, with room for the multiplier to grow
_TARGET_SHARE = 0.9  # of the tolerance, for float32 passes to reach: the float64 pass that follows may find more
_FIRST_STREAK_OF_ESTIMATES = 8  # float32 passes in a row; a search whose bracket holds the bounds starts with one
_STREAK_GROWTH = 8  # from the first streak to the longest, at which the float64 passes are a small share of the cost
_FLOAT32_FLOOR = FLOAT32_NOISE / 4  # of the losses; a smaller gap is found in float32 only by luck
_SATURATED = 3.0  # a first loss above this may come from logits so large that the Hessian sees almost no row
_FAST_FALL = 10.0  # while each step cuts the gap by this factor, the Hessian in hand will do


def jacobian_fits(problem: Problem) -> bool:
    """Whether there is room for every group's gradient in float64."""
    return 8 * len(problem.domain.interior) * sum(problem.sizes) <= MEMORY_BUDGET


@checkpointed("sqp")
@dataclass
class SQP(FastPath):
    """Sequential quadratic programming: Newton's method for the worst of several losses.

    While `uses_float32`, most passes are float32. They reach the bracket only if that, too, only steers.
    """

    oracle: WeightedOracle
    bracket: Bracket
    tolerance: Tolerance
    memory: Memory
    uses_float32: bool
    curved: bool
    point: Linearization | None = None
    w: np.ndarray | None = None
    recent_w: np.ndarray | None = None
    history: list[tuple[np.ndarray, float]] = field(default_factory=list)  # the last points' losses and ridge
    estimate: float = math.inf
    metric: Metric = field(default_factory=Metric)
    metric_age: int | None = None
    steps: int = 0
    doubts_start: bool = False
    float32_passes: int = 0
    ray: Ray | None = None
    white_direction: Tensor | None = None
    white_gradient: Tensor | None = None
    finishing: bool = False
    directions: Directions | None = None

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        """Every group's gradient must cost one pass, and fit in memory."""
        groups = len(problem.domain.interior)
        if problem.adversary is None or (problem.adversary.strongly_concave and groups > _MAX_ALL_ACTIVE):
            return False
        return cast(Losses, problem.losses).cheap_jacobian and jacobian_fits(problem)

    @classmethod
    def start(cls, handover: Handover) -> Self:
        oracle, bracket = cast(WeightedOracle, handover.oracle), handover.bracket
        uses_float32, curved = oracle.allows_float32, oracle.losses.curvature_cost is not None
        memory = Memory.like(bracket.best.x, in_float32=handover.localizer is None)  # not after a fall-back
        return cls(oracle, bracket, handover.tolerance, memory, uses_float32, curved)

    def patience(self) -> float:
        if self.uses_float32 or self.metric.cholesky is not None:
            return SHORT_PATIENCE
        return self._epoch_of_transport(0.0 if self.curved else self.memory.steepest)

    def private_gap(self) -> float:
        return self.estimate if self.uses_float32 else math.inf

    def advance(self) -> bool:
        self.uses_float32 &= self.oracle.allows_float32
        if self.point is None or not (self.point.exact or self.uses_float32):
            return self._evaluate_in_place()
        if self.doubts_start:
            return self._try_anchor(self.point)
        if self.ray is None:
            self._refresh_metric(self.point)
            return False
        in_float32 = self.uses_float32 and not self._exact_pass_is_due()
        trial = self.oracle.linearize(self._trial(self.ray), in_float32)
        self.float32_passes = self.float32_passes + 1 if in_float32 else 0
        value, noise = self._assess(trial)
        merit = self._merit(trial.losses, trial.ridge) if math.isfinite(value) else value
        fell = merit <= self.ray.value - _SURE_FALL * self.ray.length * self.ray.decrease
        highest = self.ray.value if fell else max(self._merit(*earlier) for earlier in self.history)
        if self.ray.accepts(merit, highest - self.ray.value + 2 * noise):
            self._move(trial, value)
        elif self._counts(trial) and math.isfinite(value):
            assert self.w is not None
            self.bracket.observe(self.oracle.slice(trial, self.w))
        return self._counts(trial) and self.bracket.stored.upper < math.inf  # leaving float32 may have emptied it

    def recover(self) -> bool:
        """Give up the next thing that may be at fault: first float32, and then the curvature."""
        narrow = self.uses_float32 or self.memory.dtype == torch.float32
        if not (narrow or self.curved):
            return False
        if self.uses_float32:
            self._leave_float32()
        self.uses_float32, self.curved = False, narrow and self.curved
        self.memory.widen()
        self.point, self.metric, self.metric_age = None, Metric(), None
        self.memory.clear(1.0)
        return True

    def _counts(self, point: Linearization) -> bool:
        """Whether the bracket may take it."""
        return point.exact or self._takes_float32

    def _exact_pass_is_due(self) -> bool:
        """Float64 passes come at doubling intervals, so that the bounds and the model never lag far behind."""
        first, made = 1 if self.bracket.is_proven else _FIRST_STREAK_OF_ESTIMATES, self.float32_passes
        longest = first * _STREAK_GROWTH * float64_slowdown(self.bracket.best.x.device) / CPU_SLOWDOWN
        due = made >= min(longest, max(first, self.steps - made))
        return (due or self.finishing) and not self._takes_float32

    def _trial(self, ray: Ray) -> Tensor:
        x = ray.trial()
        return self.oracle.problem.round(x) if self.uses_float32 else self._storable(x, ray.start, _HARMLESS_ROUNDING)

    def _evaluate_in_place(self) -> bool:
        x = self.bracket.best.x if self.point is None else self.point.x
        point, anchor = self._linearized(x), self.oracle.problem.regularizer.anchor
        if self.w is None and self.curved and point.losses.max() > _SATURATED:
            self.doubts_start = bool((x != anchor).any())
        return self._start_from(point)

    def _try_anchor(self, start: Linearization) -> bool:
        """A random head on raw columns is far worse than none, and Newton's steps take long to leave it."""
        point = self._linearized(torch.zeros_like(start.x) + self.oracle.problem.regularizer.anchor)
        self.doubts_start = False
        if not self._assess(point)[0] < self._assess(start)[0]:
            return False
        self.w = self.metric_age = None
        return self._start_from(point)

    def _linearized(self, x: Tensor) -> Linearization:
        return self.oracle.linearize(x, self.uses_float32 and self._takes_float32)

    def _start_from(self, point: Linearization) -> bool:
        if self.w is None:
            self.recent_w = self.oracle.adversary.domain.interior
            self.w = self.oracle.adversary.best(np.nan_to_num(point.losses + self.oracle.problem.offsets))[1]
        value, _ = self._assess(point)
        if not math.isfinite(value):
            raise Stalled
        self.bracket.observe(self.oracle.slice(point, self._bounding_weights(point)))
        self.point, self.history, self.ray = point, [(point.losses, point.ridge)], None
        losses = self.oracle.losses
        cheap = self.curved and losses.subspace_plan is None and (losses.curvature_cost or 0) <= _CHEAP
        if self.metric_age is None and not cheap:
            self.metric_age = 0  # dear curvature is bought only once as many passes have been spent without it
            square = float(point.jacobian.square().sum(1).max() + point.pull.dot(point.pull))
            self.memory.clear(
                first_scale(self.oracle.problem.regularizer, np.abs(point.losses).max() + point.ridge, square)
            )
        if self.metric_age is not None:
            self._plan(point, self._whiten(point))
        return True

    def _assess(self, point: Linearization) -> tuple[float, float]:
        """P at the point, and its noise."""
        problem = self.oracle.problem
        if not (np.isfinite(point.losses).all() and math.isfinite(point.ridge + float(point.jacobian.sum()))):
            return math.nan, 0.0
        value, noise = problem.worst(point.losses, point.ridge)
        assert self.w is not None
        return value, noise + FLOAT32_NOISE * float(self.w @ np.abs(point.losses)) * self.uses_float32

    def _bounding_weights(self, point: Linearization) -> np.ndarray:
        assert self.w is not None
        problem = self.oracle.problem
        rows, inverse = self._stacked(point, point.jacobian.dtype), RidgeInverse(problem.regularizer)
        return best_weights(self.oracle.adversary, point.losses + problem.offsets, rows, inverse, self.w)

    def _move(self, point: Linearization, value: float) -> None:
        assert self.ray and self.w is not None and self.white_direction is not None and self.white_gradient is not None
        rows = self._whiten(point)
        self.memory.add(self.ray.length * self.white_direction, rows[-1] - self.white_gradient)
        self.point, self.history = point, [*self.history, (point.losses, point.ridge)][-_REMEMBERED_VALUES:]
        self.steps += 1
        before = self.estimate
        try:
            self._plan(point, rows)
        finally:  # a point from which no step can be planned still has its bounds
            self._estimate_gap(point, value)
        if self.curved and self.metric_age is not None:
            self.metric_age += 1
            if self._metric_is_stale(before, value):
                self.ray = None

    def _metric_is_stale(self, before: float, value: float) -> bool:
        assert self.metric_age is not None and self.oracle.losses.curvature_cost is not None
        if self.estimate <= _FAST_FALL * self.tolerance.at(value):
            return False
        cost, plan = self.oracle.losses.curvature_cost, self.oracle.losses.subspace_plan
        if self.metric.cholesky is None:
            earned_whole = plan is not None and plan.ends_whole and 0 <= self.steps - plan.full_cost < self.metric_age
            return earned_whole or self.metric_age >= max(cost, _ESTIMATE_LASTS * self.steps)
        cost = cost if plan is None else plan.full_cost
        return self.metric_age >= _HESSIAN_LASTS * cost and self.estimate > before / _FAST_FALL

    def _refresh_metric(self, point: Linearization) -> None:
        assert self.recent_w is not None
        oracle, losses, ridge, x, w = self.oracle, self.oracle.losses, self._arranged_ridge(), point.x, self.recent_w
        plan, found = losses.subspace_plan, self.directions
        if plan is None or (plan.ends_whole and self.steps >= plan.full_cost):
            self.metric = Metric.of(oracle.counted(losses.curvature(x, w)), ridge, len(x))
        elif found is None or (self.metric_age and self.steps >= plan.full_cost):
            rank, self.metric_age = plan.width if self.steps >= plan.full_cost else plan.rank, 0
            strengths = column_strengths(ridge, plan.width, x) / ridge.strongest
            self.directions = Directions.find(lambda by: oracle.counted(losses.moments(x, w, by)), strengths, rank)
            return  # the next pass, at age zero, finds the curvature along them
        else:
            curvature = oracle.counted(losses.curvature(x, w, found.basis[:, : plan.top] * found.units[:, None]))
            self.metric = Metric.along(found, curvature, ridge.strongest, len(x))
        self.metric_age = 0
        self.memory.clear(1.0)
        self._plan(point, self._whiten(point))

    def _stacked(self, point: Linearization, dtype: torch.dtype) -> Tensor:
        """The Jacobian, and below it the gradient at `w`, whose terms cancel and so are summed before any narrowing."""
        assert self.w is not None
        D = point.jacobian
        rows = D.new_empty(D.shape[0] + 1, D.shape[1], dtype=dtype)
        rows[:-1], rows[-1] = D, point.gradient(self.w)
        return rows

    def _whiten(self, point: Linearization) -> Tensor:
        rows = self._stacked(point, self.metric.dtype or self.memory.dtype)
        return self.metric.whiten(self.oracle.losses.arrangement.arranged(rows))

    def _plan(self, point: Linearization, rows: Tensor) -> None:
        assert self.w is not None and self.recent_w is not None
        start, F = self.w, point.losses + self.oracle.problem.offsets
        self.w = best_weights(self.oracle.adversary, F, rows, self.memory, start)
        # A group that has just lost its weight still limits the step, so its curvature fades instead of vanishing.
        self.recent_w = (self.recent_w + self.w) / 2
        self.white_gradient = gradient_at(self.w, rows, start)
        self.white_direction = self.memory.apply(self.white_gradient).neg_()
        slopes = slopes_along(self.white_direction, rows)
        if not np.isfinite(slopes).all():
            raise Stalled
        merit, ridge_slope = self._merit(point.losses, point.ridge), float(slopes[-1] - start @ slopes[:-1])
        decrease = merit - self._merit(point.losses + slopes[:-1], point.ridge + ridge_slope)
        direction = self.oracle.losses.arrangement.restored(self.metric.restore(self.white_direction))
        self.ray = Ray(point.x, direction.double(), merit, decrease)

    def _merit(self, losses: np.ndarray, ridge: float) -> float:
        """P, but with constraints priced near their multipliers: a far larger cap would refuse every full step."""
        assert self.w is not None and self.recent_w is not None
        adversary, F = self.oracle.adversary, losses + self.oracle.problem.offsets
        if adversary.normalized:
            return adversary.best(F)[0] + ridge
        prices = np.minimum(adversary.domain.high, _PRICE * np.maximum(self.w, self.recent_w))
        return float(np.where(F > 0, prices, adversary.domain.low) @ F) + ridge

    def _estimate_gap(self, point: Linearization, value: float) -> None:
        """The gap that this point alone would certify. Float32 passes end once that is small enough."""
        assert self.w is not None
        target, before = _TARGET_SHARE * self.tolerance.at(value), self.estimate
        sample, self.estimate = self._certify(point, value, self.w)
        nearly_done = target < self.estimate < _BOUNDING_REACH * target
        if nearly_done or (self._counts(point) and self.steps % _BOUNDING_EVERY == 0):
            sample, self.estimate = self._certify(point, value, self._bounding_weights(point))
        if self._counts(point):
            self.bracket.observe(sample)
        # If the next step gains as much as this one, it is the last, and a float32 pass there would be made twice.
        self.finishing = before < math.inf and self.estimate**2 < target * before
        floor = _FLOAT32_FLOOR * float(self.w @ np.abs(point.losses))
        spent = target < self.estimate < floor if self._takes_float32 else self.estimate <= max(target, floor)
        if self.uses_float32 and spent:
            self._leave_float32()
            self.uses_float32 = False

    def _certify(self, point: Linearization, value: float, w: np.ndarray) -> tuple[Sample, float]:
        sample = self.oracle.slice(point, w)
        assert sample.gradient is not None
        return sample, value - sample.value + float(self.oracle.problem.regularizer.drop(sample.gradient))
