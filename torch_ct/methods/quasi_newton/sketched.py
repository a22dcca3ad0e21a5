"""The fast path for a head with many outputs and groups, whose Jacobian would be too large or too slow to use.

It is the method of multipliers, with a `Sketch` as the start of L-BFGS. That closes in on the lower bound. The upper
bound is slower to follow, as any difference between the groups' losses counts in full, so a few forward passes then
level the losses, by steps that the sketch proposes.
"""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Self, cast

import numpy as np
from torch import Tensor

from torch_ct.dual.quadratic import Expanded, maximize_quadratic
from torch_ct.methods.method import Stalled
from torch_ct.methods.quasi_newton.descent import Descent
from torch_ct.methods.quasi_newton.fast_path import FLOAT32_NOISE, SHORT_PATIENCE, Handover
from torch_ct.methods.quasi_newton.memory import Memory
from torch_ct.methods.quasi_newton.multipliers import Multipliers, first_prior
from torch_ct.methods.quasi_newton.sketch import Sketch
from torch_ct.methods.quasi_newton.sqp import SQP, jacobian_fits
from torch_ct.problem.losses import Losses
from torch_ct.problem.problem import Problem, Sample
from torch_ct.problem.state import checkpointed
from torch_ct.problem.tolerance import Tolerance
from torch_ct.proof.oracle import MEMORY_BUDGET
from torch_ct.proof.weighted import WeightedOracle

_DEAR_JACOBIAN = 2.0  # passes; where SQP would spend more than this on each step, the sketch is tried first
_GROUPS_PER_OUTPUT = 8  # with more, groups are seldom single classes, which the sketch relies on
_TRIAL_STEPS = 60  # if the sketch is good it needs fewer; if not, SQP takes a third of its steps
_BREAK_EVEN_JACOBIAN = 3.0  # passes; where SQP's steps are dearer than this, the trial is longer in proportion
_PAIRS = 20  # the sketch holds most of the curvature, and each pair is read four times a step
_FIRST_SKETCH_LASTS = 5  # steps
_SKETCH_SPACING = 3  # each later sketch is made after this many times the steps of the one before
_STIFFNESS = 2.0  # the curvature that the weights' response adds along a group's gradient, over what is there already
_MOST_STIFFNESS = 1e8
_STIFF_SCALE = 0.2  # L-BFGS shortens the sketch's steps this much only where x is too stiff already
_FLOOR_SHARE = 0.1  # of even weights, in the sketch's: a group without weight may soon have some again
_MOST_FALL = 1.5  # times the objective; the losses are positive, so a step that promises more is cut short
_FLOAT32_FLOOR = 100 * FLOAT32_NOISE**2  # relative; a step that promises less follows the noise in the gradient
_LOWER_SHARE = 0.4  # of the tolerance, that the lower bound may still lack when levelling begins
_NEARLY_DONE = 100  # times the tolerance; from here a change of method would cost more than it saves
_LEVELLING_FALL = 2.0  # levelling goes on while each pass shrinks the gap by this factor
_EXPECTED_FALL = 8.0  # levelling is float64 if this gain would end it: a small group's float32 loss is too noisy


@checkpointed("sketched")
@dataclass
class Sketched(Multipliers):
    """A method that chooses its steps from a small sketch of the groups' gradients.

    `point` is the last one accepted, and `shortfall` estimates how far its lower bound is from the optimum.

    While the losses are being levelled, `levelled` is the last point reached, with the weights that it was meant for.
    """

    least_inner_steps, inner_accuracy, wanted_fall, growth = 1, 0.3, math.sqrt(2), 2  # the sketch's steps are good ones

    _: KW_ONLY
    tolerance: Tolerance
    uses_float32: bool
    point: Sample | None = None
    levelled: Sample | None = None
    sketch: Sketch | None = None
    next_sketch: int = 0
    stiffness: float = _STIFFNESS
    steps: int = 0
    shortfall: float = math.inf
    lower_share: float = _LOWER_SHARE
    stalled: bool = False

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        if problem.adversary is None or not problem.adversary.normalized:
            return False
        plan, groups = cast(Losses, problem.losses).sketch_plan, len(problem.domain.interior)
        if plan is None or 8 * groups**2 > MEMORY_BUDGET:
            return False
        worth_trying = plan.jacobian_cost > _DEAR_JACOBIAN and groups <= _GROUPS_PER_OUTPUT * plan.outputs
        return worth_trying or not jacobian_fits(problem)

    @classmethod
    def start(cls, handover: Handover) -> Self:
        oracle, bracket = cast(WeightedOracle, handover.oracle), handover.bracket
        narrow, x = oracle.allows_float32 and oracle.problem.proved_convex, bracket.best.x
        descent = Descent(x, Memory.like(x, _PAIRS, narrow), problem=oracle.problem)
        return cls(oracle, bracket, descent, first_prior(bracket), tolerance=handover.tolerance, uses_float32=narrow)

    def patience(self) -> float:
        return SHORT_PATIENCE if self.uses_float32 else self._epoch_of_transport(0.0)

    def private_gap(self) -> float:
        return self.shortfall

    def is_slow(self) -> bool:
        plan = self.oracle.losses.sketch_plan
        assert plan is not None
        trial = _TRIAL_STEPS * max(1.0, plan.jacobian_cost / _BREAK_EVEN_JACOBIAN)
        return self.stalled or (self.steps >= trial and math.inf > self.shortfall > _NEARLY_DONE * self._target())

    def recover(self) -> bool:
        """Give up the float32 passes, whose noise may be at fault, and after that make way for SQP if it can run."""
        if self.uses_float32:
            self._widen()
            self.next_sketch = self.steps
            return True
        self.stalled = SQP.suits(self.oracle.problem)
        return self.stalled

    def advance(self) -> bool:
        if self.levelled is not None:
            self._level(self.levelled)
        elif self.point is None:
            self.point = self._forward(self.descent.x, self.prior, self.uses_float32)
        elif self.sketch is None or self.steps >= self.next_sketch:
            self._refresh_sketch(self.point)
            return False
        else:
            return self._step(self.sketch)
        return True

    def _step(self, sketch: Sketch) -> bool:
        problem, x, along_ray = self.oracle.problem, self.descent.trial(), self.descent.ray is not None
        x = problem.round(x) if self.uses_float32 else x
        sample = self.oracle.forward_and_backward(x, self._choose, self.uses_float32)
        self.bracket.observe(sample)
        assert sample.losses is not None and sample.gradient is not None
        size = float(sample.y @ sample.losses)
        if not self._descend(sample, FLOAT32_NOISE * size * self.uses_float32, self._inverse_hessian):
            return False
        self.point, self.steps, ray = sample, self.steps + along_ray, self.descent.ray
        self.shortfall = float(problem.regularizer.drop(sample.gradient)) + self._moved(sample) / (2 * self.stiffness)
        assert ray is not None
        if ray.decrease > (most := _MOST_FALL * (size + sample.ridge)) > 0:
            ray.length = most / ray.decrease
        was_free, step = self._free(self.prior), self.step
        if self.shortfall < self.lower_share * self._target():
            self.levelled = sample
        elif self.uses_float32 and ray.decrease <= _FLOAT32_FLOOR * size:
            self._widen()
            return False
        elif self._review_prior(sample, min(1.0, self.descent.memory.scale)):
            changed = self.step != step or (was_free != self._free(self.prior)).any()
            self.sketch = self._stiffened(sketch, sample) if changed else sketch
        return True

    def _inverse_hessian(self, gradient: Tensor) -> Tensor:
        assert self.sketch is not None
        arrangement = self.oracle.losses.arrangement
        return arrangement.restored(self.sketch.solve(arrangement.arranged(gradient)))

    def _widen(self) -> None:
        self._leave_float32()
        self.uses_float32, self.levelled = False, None
        self.descent.memory.widen()
        self.descent.restart()

    def _lengthen_step(self) -> None:
        if self.descent.memory.scale > _STIFF_SCALE and self.stiffness < _MOST_STIFFNESS:
            super()._lengthen_step()
            self.stiffness, self.residual = self.growth * self.stiffness, math.inf

    def _refresh_sketch(self, point: Sample) -> None:
        problem, plan = self.oracle.problem, self.oracle.losses.sketch_plan
        assert plan is not None and point.losses is not None
        if not point.finite:
            raise Stalled
        weights = (1 - _FLOOR_SHARE) * (point.y + self.prior) / 2 + _FLOOR_SHARE * problem.domain.interior
        parts = self.oracle.counted(self.oracle.losses.sketch(point.x, weights))
        sketch = Sketch.of(parts, plan, self._arranged_ridge())
        # The weight that moves a group's loss by one. Cross-entropy curves along its own gradient, which the sketch's
        # Hessian misses: at a small loss, halving it takes twice the weight.
        with np.errstate(all="ignore"):
            responses = 1 / sketch.gram.diagonal().cpu().numpy() + weights / np.expm1(point.losses)
        response = float(np.median(responses))
        self.step = self.stiffness * (response if 0 < response < math.inf else 1.0)
        self.sketch = self._stiffened(sketch, point)
        self.next_sketch = max(self.steps + _FIRST_SKETCH_LASTS, _SKETCH_SPACING * self.steps)
        self.residual, self.shortfall, self.inner_steps = math.inf, math.inf, 0
        self.descent.memory.clear(1.0)
        self.descent.restart()

    def _stiffened(self, sketch: Sketch, point: Sample) -> Sketch:
        assert self.step is not None
        bend = self.oracle.adversary.local_model(point.y, point.y >= self.prior).curvature
        return sketch.stiffened((self._free(point.y) | self._free(self.prior)) / (1 / self.step + bend))

    def _level(self, last: Sample) -> None:
        """A step towards losses at which the weights are the worst case, and a forward pass there."""
        assert self.sketch is not None and last.losses is not None
        model = Expanded(last.y, last.losses + self.oracle.problem.offsets, self.sketch.gram.cpu().numpy())
        with np.errstate(all="ignore"):
            w = maximize_quadratic(self.oracle.adversary, model, last.y)
        in_float32 = self.uses_float32 and self._gap_at(last) > _EXPECTED_FALL * self._target()
        x = last.x + self.oracle.losses.arrangement.restored(self.sketch.step_for(w - last.y))
        self.levelled = self._forward(self._storable(x, last.x, 1 / _EXPECTED_FALL), w, in_float32)
        if not self._gap_at(self.levelled) < self._gap_at(last) / _LEVELLING_FALL:
            self.levelled, self.lower_share = None, self.shortfall / self._target() / _LEVELLING_FALL**2

    def _forward(self, x: Tensor, w: np.ndarray, in_float32: bool) -> Sample:
        sample = self.oracle.forward(x, w, in_float32)
        self.bracket.observe(sample)
        return sample

    def _gap_at(self, sample: Sample) -> float:
        assert sample.losses is not None
        worst = self.oracle.problem.worst(sample.losses, sample.ridge)[0] if sample.finite else math.inf
        return worst - self.bracket.lower

    def _target(self) -> float:
        assert self.point is not None
        return self.tolerance.at(self.point.value)

    def _free(self, w: np.ndarray) -> np.ndarray:
        domain = self.oracle.adversary.domain
        return (domain.low < w) & (w < domain.high)
