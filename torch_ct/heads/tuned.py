"""Choose the weight decay and the offsets, and certify the head that they give on all rows.

The head that minimizes a weighted sum of the groups' losses also minimizes their maximum, once offsets make them all
equal there. So the chosen weights become offsets, and the usual worst-group problem certifies the result.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torch_ct.driver.ledger import BudgetSpentError, Ledger
from torch_ct.heads.options import FitOptions
from torch_ct.heads.solving import FittedHead, HeadProblems
from torch_ct.problem.layout import HeadLayout
from torch_ct.problem.rates import Rates
from torch_ct.problem.warn import warn
from torch_ct.problem.weighting import group_weighting
from torch_ct.rows.data import HeadData
from torch_ct.tuning.held_out import estimates
from torch_ct.tuning.inferred.inference import Inference
from torch_ct.tuning.limits import LimitSearch
from torch_ct.tuning.rounds import CrossFit, Round, Search
from torch_ct.tuning.stack import BIAS_DECAY, Stack
from torch_ct.tuning.whitening import Whitening
from torch_ct.tuning.worst_group import WorstGroupSearch

_SEARCH_SHARE, _REFIT_SHARE = 0.6, 0.75  # of a budget, by the end of each stage; the rest is for the certificate
_REFIT_PRECISION, _REFIT_STEPS = 0.003, 100  # the offsets are read off this fit, so it is finer than a round's


class Tuner:
    """The work of `tune=True`: a search on held-out rows, and then a certified fit to all rows.

    Construction and `fit` are collectives. `search` builds the search, unless there are limits or an `inference`.

    Attributes:
        offsets: Those of the certified problem.
        held_out: Each group's held-out rates under the choice, if there are any.
        choice: The search's best round, if it got so far.
    """

    def __init__(
        self,
        data: HeadData,
        validation: HeadData | None,
        options: FitOptions,
        ledger: Ledger,
        inference: Inference | None,
        search: Callable[..., WorstGroupSearch] = WorstGroupSearch,
    ) -> None:
        tuning = options.tuning
        assert tuning is not None
        self._options, self._ledger, self._bias_decay = options, ledger, options.bias_decay or BIAS_DECAY
        self._cross_fit = cross_fit = CrossFit(data, validation, tuning.folds)
        self._inference, limited = inference, tuning.limits or tuning.floors
        plain = search if inference is None else inference.search
        self._search: Search[Any] = (
            LimitSearch(cross_fit, ledger, tuning) if limited else plain(cross_fit, ledger, tuning.decays)
        )
        self.offsets = np.zeros(len(data.names))
        self.held_out: list[Rates] | None = None
        self.choice: Round[Any] | None = None

    def fit(self, layout: HeadLayout, anchor: Tensor, start: Tensor, settings: Mapping[str, Any]) -> FittedHead:
        """Search until the end, the budget or Ctrl-C, and certify with what is left. `start` is the first best head."""
        data, ledger, decay = self._cross_fit.data, self._ledger, self._search.first_decay
        settings = {**settings, "tune": True}
        self._run_search(anchor)
        if (best := self._search.best) is not None:
            decay, weights, losses = best.setting.decay, best.setting.weights, best.training_losses
            self.choice, self.held_out = best, estimates(self._cross_fit.rows, best.verdict.wrong)
            if best.setting.cell_weights is not None:
                data = data.reweighted(best.setting.cell_weights)
                settings["cell_weights"] = best.setting.cell_weights.tolist()
            if best.verdict.bias_shift is not None:
                layout = replace(layout, bias_shift=anchor.new_tensor(best.verdict.bias_shift))
                settings["bias_shift"] = best.verdict.bias_shift.tolist()
            stack_on = partial(
                Stack, whitening=self._whitening, ledger=ledger, anchor=anchor, bias_decay=self._bias_decay
            )
            stack = stack_on(data, training=np.ones((1, len(data.losses.table.rows)), dtype=bool))
            stack.heads = best.heads.mean(0, keepdim=True)
            with suppress(BudgetSpentError, KeyboardInterrupt), ledger.stage(_REFIT_SHARE):
                losses = stack.fit(weights, decay, _REFIT_PRECISION, _REFIT_STEPS)
            if self._inference is not None and self._inference.guesses:
                self.held_out = None
                with suppress(BudgetSpentError, KeyboardInterrupt), ledger.stage(_REFIT_SHARE):
                    self.held_out = self._inference.held_out(self._cross_fit, best.setting, stack_on)
            start, self.offsets = stack.head(stack.heads[0]), data.ranks.leaders(weights @ losses - losses)
            if not ledger.interrupted:
                self._search.warn_of(best.verdict)
        weighting = group_weighting(data.names, data.masses, None, self.offsets)
        problems = HeadProblems(data, layout, weighting, anchor, settings)
        start, bias_decay = layout.round(data.ranks.broadcast(start.clone())), self._bias_decay if layout.bias else None
        return problems.solve(decay, bias_decay, start, self._options.controls, ledger)

    def _run_search(self, anchor: Tensor) -> None:
        data, folds, ledger = self._cross_fit.data, self._cross_fit.folds, self._ledger
        try:
            with suppress(KeyboardInterrupt), ledger.stage(_SEARCH_SHARE):
                self._whitening = Whitening.estimate(data, ledger)
                self._search.run(Stack(data, self._whitening, ledger, folds.training(), anchor, self._bias_decay))
        except BudgetSpentError:
            kept = "nothing was tuned" if self._search.best is None else "it keeps the best choice so far"
            warn(f"the budget ended the search of tune=True early, so {kept}. Raise max_passes or max_seconds.")
