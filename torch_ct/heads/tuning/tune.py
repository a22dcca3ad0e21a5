"""Choose the weight decay and the offsets, and certify the head that they give on all rows.

The head that minimizes a weighted sum of the groups' losses also minimizes their maximum, once offsets make them all
equal there. So the chosen weights become offsets, and the usual worst-group problem certifies the result.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torch_ct.bounds.certificate import Status
from torch_ct.heads.data import HeadData
from torch_ct.heads.options import FitOptions
from torch_ct.heads.solving import FittedHead, HeadProblems
from torch_ct.heads.tuning.descent import Descent
from torch_ct.heads.tuning.floors import FloorSearch
from torch_ct.heads.tuning.folds import Folds
from torch_ct.heads.tuning.meter import LEAST_TO_CERTIFY, BudgetSpentError, Meter
from torch_ct.heads.tuning.plan import Plan
from torch_ct.heads.tuning.search import Search
from torch_ct.heads.tuning.stack import Stack
from torch_ct.heads.tuning.whitening import Whitening
from torch_ct.problem.warn import warn

_BIAS_DECAY = 1e-8  # the bias is almost free; a certificate needs some ridge on every parameter
_SEARCH_SHARE, _REFIT_SHARE = 0.6, 0.75  # of a budget, by the end of each stage; the rest is for the certificate
_REFIT_PRECISION, _REFIT_STEPS = 0.003, 100


class Tuner:
    """Construction and `choose` are collectives. Heads are flat, and act on the scaled features.

    Attributes:
        held_out: Each group's held-out accuracy under the choice, and the ends of their intervals, if there are any.
    """

    def __init__(
        self, data: HeadData, validation: HeadData | None, options: FitOptions, began: float, writer: Any
    ) -> None:
        assert options.tuning is not None
        self._data, self._options = data, options
        self._plan = Plan(data, validation, options.tuning)
        self._meter = Meter(data.ranks, options.budget, began, writer)
        self._decay, self._bias_decay = self._plan.first_decay, options.bias_decay or _BIAS_DECAY
        self._interrupted = False
        self._offsets = np.zeros(len(data.names))
        self.held_out: tuple[np.ndarray | None, np.ndarray | None] = None, None

    def choose(self, anchor: Tensor, start: Tensor) -> np.ndarray:
        """Search until the end, the budget or Ctrl-C, and return the offsets. `start` is the first best head."""
        self._head = start
        search = (Search if self._plan.allowed is None else FloorSearch)(self._plan, self._meter)
        anchor = anchor.view(self._data.targets.outputs, -1)
        try:
            with self._meter.running():
                whitening = self._search(search, anchor)
                self._adopt(search)
                if whitening is not None and search.best is not None:
                    self._refit(whitening, anchor, search.best.weights)
        except KeyboardInterrupt:
            self._interrupted = True
            self._adopt(search)
        except BudgetSpentError:
            pass
        if search.best is not None and not self._interrupted:
            self._plan.warn_of(search.best.verdict)
        return self._offsets

    def certify(self, problems: HeadProblems) -> FittedHead:
        """Solve `problems`, which have the chosen offsets, with what is left of the budget."""
        meter, budget = self._meter, self._options.budget
        passes = budget.passes - meter.gradient_calls - meter.value_calls
        passes = min(passes, LEAST_TO_CERTIFY) if self._interrupted else passes
        left = replace(budget, passes=passes, seconds=max(0.0, meter.leaders(budget.seconds - meter.seconds)))
        start = problems.layout.round(self._data.ranks.broadcast(self._head.clone()))
        bias_decay = self._bias_decay if problems.layout.bias else None
        fitted = problems.solve(self._decay, bias_decay, start, self._options.controls, left)
        certificate = replace(
            fitted.certificate,
            gradient_calls=fitted.certificate.gradient_calls + meter.gradient_calls,
            value_calls=fitted.certificate.value_calls + meter.value_calls,
            status=Status.INTERRUPTED if self._interrupted else fitted.certificate.status,
        )
        return replace(fitted, certificate=certificate)

    def _search(self, search: Search, anchor: Tensor) -> Whitening | None:
        data, folds, meter, whitening = self._data, self._plan.folds, self._meter, None
        meter.share = _SEARCH_SHARE
        try:
            whitening = Whitening.estimate(data, meter)
            heads = anchor.repeat(folds.count, 1, 1)
            search.run(Descent(Stack(data, folds), whitening, meter, heads, anchor, self._bias_decay))
        except BudgetSpentError:
            kept = "it keeps the best choice so far" if search.best is not None else "nothing was tuned"
            warn(f"the budget ended the search of tune=True early, so {kept}. Raise max_passes or max_seconds.")
        return whitening

    def _adopt(self, search: Search) -> None:
        """Take the best round's choice, with the mean of its heads."""
        if (best := search.best) is not None:
            self._decay, self._head = best.decay, best.heads.mean(0).flatten()
            self._offsets = best.weights @ best.training_losses - best.training_losses
            self.held_out = self._plan.held_out(best.verdict)

    def _refit(self, whitening: Whitening, anchor: Tensor, weights: np.ndarray) -> None:
        """Fit all rows under the chosen weights, and level the groups' losses there."""
        self._meter.share = _REFIT_SHARE
        stack = Stack(self._data, Folds.none(self._data, held_out=False))
        descent = Descent(stack, whitening, self._meter, self._head.view(1, *anchor.shape), anchor, self._bias_decay)
        losses = descent.minimize(weights, self._decay, _REFIT_PRECISION, _REFIT_STEPS)
        self._head, self._offsets = descent.heads.flatten(), self._meter.leaders(weights @ losses - losses)
