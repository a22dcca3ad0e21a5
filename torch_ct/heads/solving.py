"""A head's data and options as a subject, ready to run at any strength of the ridge."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.driver.ledger import Ledger
from torch_ct.driver.run import Controls, Run
from torch_ct.driver.sharding import ShardedLosses
from torch_ct.driver.subject import Subject
from torch_ct.heads.scoring import group_means, rounding_spread, score
from torch_ct.kernels.row_losses import KinkedLoss
from torch_ct.kernels.split import HeadSplit
from torch_ct.problem.layout import HeadLayout
from torch_ct.problem.objective import describe_anchor
from torch_ct.problem.problem import ROUNDOFF, Problem
from torch_ct.problem.regularizer import ALMOST_FREE, Ridge
from torch_ct.problem.tolerance import Passes
from torch_ct.problem.weighting import Weighting
from torch_ct.proof.certificate import Certificate
from torch_ct.proof.checker import Bounds, labelled
from torch_ct.proof.head import HeadProgram
from torch_ct.proof.rounding import (
    FLOAT32_EPSILON,
    UNCHARGED,
    AnotherFunctionError,
    Comparison,
    reordering_error,
    require_same_function,
)
from torch_ct.rows.data import HeadData

_UNSTABLE = 2.5e-5  # of a loss: what a formula such as log(1 - sigmoid(z)) may lose and still be the same function
_NOISY = UNCHARGED / 8  # of a loss; a well-conditioned head's float32 outputs stay far within it
_SPREADS = 2  # which is about six standard deviations
_OVERFLOWS = (
    "no certificate: the head, in {dtype}, does not give finite losses. If the features overflow that dtype, pass "
    "dtype=torch.float64."
)
_LOSS_CAUSE = (
    "The loss is another function in {dtype} than in float64, in which the bounds are computed: it may overflow, or "
    "use an epsilon that follows the dtype. Write it in a stable form, or pass dtype=torch.float64."
)


@dataclass(frozen=True)
class FittedHead:
    """A solved head, with its certificate.

    `x` is the head in the layout's coordinates, and `hits` the labels that it gets right in each row.
    """

    x: Tensor
    head: nn.Linear
    certificate: Certificate
    hits: np.ndarray


class HeadProblems:
    """The problems of one head on one data set: one for each strength of the ridge.

    `anchor` is in the layout's coordinates, and `settings` describes the loss. Construction is a collective.

    Kinks and `l1` call for the interior-point method, which needs no other kernels than its own.
    """

    def __init__(
        self,
        data: HeadData,
        layout: HeadLayout,
        weighting: Weighting,
        anchor: Tensor,
        settings: Mapping[str, Any],
        l1: float = 0.0,
    ) -> None:
        self.data, self.layout, self.weighting, self.anchor = data, layout, weighting, anchor
        features, loss = data.features, data.targets.loss
        lines = loss.lines if isinstance(loss, KinkedLoss) else None
        program = HeadProgram(
            lambda: features.chunks(data.used, layout.outputs),
            data.targets.values, loss.definition, group_means(data), layout, loss.proof, loss.smooth, lines,
        )  # fmt: skip
        split = HeadSplit(data.losses) if l1 or lines else None
        self.program = ShardedLosses(program, data.ranks, anchor, split)
        self.steering = ShardedLosses(data.losses, data.ranks, anchor) if split is None else None
        self.l1 = layout.by_parameter(l1, 0.0, anchor) if l1 else None
        self.settings = {**settings, **weighting.settings, "anchor": describe_anchor(anchor)} | (
            {"l1": l1} if l1 else {}
        )
        if layout.scale is not None:
            shift = None if layout.shift is None else layout.shift.tolist()
            self.settings |= {"shift": shift, "scale": layout.scale.tolist()}

    def solve(
        self, weight_decay: float, bias_decay: float | None, start: Tensor, controls: Controls, ledger: Ledger
    ) -> FittedHead:
        """The best head and its certificate, with what is left in `ledger`. Ctrl-C ends the search. A collective."""
        subject = HeadSubject(self, weight_decay, bias_decay, ledger.passes)
        result = Run(subject, start, controls, ledger).solve()
        head = self.layout.build(result.x, self.data.features.device)
        seen = subject.last_run
        hits = seen[1] if seen is not None and seen[0].equal(result.x) else score(self.data, head).hits
        return FittedHead(result.x, head, labelled(result.certificate, head.parameters()), hits)


class HeadSubject(Subject):
    """A head's problem at one strength of the ridge, in the form that the driver certifies.

    Without `bias_decay`, the bias decays like the weights, or hardly at all if they do not.
    """

    def __init__(self, problems: HeadProblems, weight_decay: float, bias_decay: float | None, passes: Passes) -> None:
        self._data, self._layout, self._passes = problems.data, problems.layout, passes
        ridge = Ridge(weight_decay, problems.anchor)
        if self._layout.bias and bias_decay is None and not weight_decay:
            bias_decay = ALMOST_FREE
        if self._layout.bias and bias_decay is not None and bias_decay != weight_decay:
            ridge = Ridge(self._layout.by_parameter(weight_decay, bias_decay, problems.anchor), problems.anchor)
        # A confident row's tiny loss is a difference of terms near one.
        error = 0.0 if self._data.targets.kind == "values" else ROUNDOFF
        sizes = [len(problems.anchor)]
        self.problem = Problem(
            problems.program, ridge, problems.weighting, sizes, self._layout.round, oracle_error=error,
            l1=problems.l1, nonnegative=self._data.targets.loss.nonnegative,
        )  # fmt: skip
        self.settings = {"weight_decay": weight_decay, "bias_decay": bias_decay, **problems.settings}
        self.steering = problems.steering
        self.last_run: tuple[Tensor, np.ndarray] | None = None  # the point that was compared last, and its hits

    def compare(self, x: Tensor, bounds: Bounds) -> Comparison:
        """Run the `nn.Linear` that will be returned. It rounds much where an output is a difference of large terms."""
        assert bounds.exact is not None
        data, layout, fold_error = self._data, self._layout, self._layout.fold_error(x)
        head = layout.build(x, x.device if layout.dtype == torch.float64 else data.features.device)
        scores = score(data, head, layout.bias_shift, slopes=fold_error > 0)
        self.last_run = x, scores.hits
        self._passes.add(gradient=False)
        errors = scores.errors
        is_noisy = (np.abs(scores.losses - bounds.exact) > _NOISY * np.abs(bounds.exact)).any()
        if is_noisy and scores.epsilon == FLOAT32_EPSILON:  # terms cancel, so one run is a poor sample of its rounding
            slopes = scores.slopes if scores.slopes.any() else score(data, head, layout.bias_shift, True).slopes
            errors = errors + _SPREADS * rounding_spread(data, head, slopes)
            self._passes.add(gradient=False)
        if not np.isfinite(scores.losses).all():
            if scores.epsilon > torch.finfo(layout.dtype).eps:  # only under autocast, so the head is still of use
                return Comparison(bounds.exact, scores.losses[None], scores.epsilon)
            raise AnotherFunctionError(_OVERFLOWS.format(dtype=layout.dtype))
        allowance = (_UNSTABLE + reordering_error(scores.epsilon)) * (
            np.abs(scores.losses) + scores.slopes
        ) + scores.epsilon
        cause = _LOSS_CAUSE.format(dtype=layout.dtype)
        require_same_function(data.names, scores.as_written, scores.losses, allowance, lambda: scores.losses, cause)
        rise = drop = fold_error * scores.slopes  # the program's own evaluations have the large terms too
        if layout.shift is not None:  # not so, but the ridge is on the bias at the columns' rounded means
            ridge = self.problem.regularizer
            drop = fold_error * float(ridge.times(x - ridge.anchor).view(layout.outputs, -1)[:, -1].abs().sum())
            rise = rise + drop
        seen = np.array([scores.losses, scores.as_written])
        return Comparison(bounds.exact, seen, scores.epsilon, seen_error=errors, rise=rise, drop=drop)
