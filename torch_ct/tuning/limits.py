"""The search for the best accuracy over all rows at which some limits hold on held-out rows.

A linear limit on rates is a price on the errors in each cell of group and class (Agarwal et al., 2018). The prices
follow by dual ascent on the held-out rates. A round gives many candidates, one for each shift of the bias.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ct.driver.board_text import tag_names
from torch_ct.driver.ledger import Ledger
from torch_ct.problem.limits import Limit
from torch_ct.problem.objective import per_group
from torch_ct.problem.warn import warn
from torch_ct.tuning.bounds import Bound
from torch_ct.tuning.held_out import sum_of_squares
from torch_ct.tuning.margins import errors_by_threshold
from torch_ct.tuning.options import Tuning
from torch_ct.tuning.rounds import DECAY_STEP, FEWEST_ROWS, CrossFit, Predictions, Round, Search, Setting, Verdict

_PRECISION = 0.005  # of the ascent's fits, since a limit is met or missed by single rows
_ROUNDS = 24, 8  # of ascent, at the first weight decay and at the one that is best under the prices found there
_SETTLED = 0.05  # a rate's distance from its aim times the root of its rows: about a tenth of a standard error
_NEGLIGIBLE = 0.0005  # of accuracy: what a weaker ridge, or a shift by the spread of the logits, must gain
_SURE_GAIN = 0.02  # under floors alone, a shift must gain this or a standard error, or the head's own loss is kept
_LEAST_PRICE = 0.02  # of a whole group, whose labels are not flipped
_LEAST_MEAN_PRICE = 0.5  # of a group's two cells; where both vanish, nothing pins the head down on that group
# The costs of a miss. A constant prediction closes most gaps, so one is not closed at any price.
_MISSED_GAP, _MISSED_LEVEL, _PER_MISSED_POINT = 0.03, 1.0, 2.0
_LUCK = 0.5  # the cost of each point by which the smoothed rates miss, where the plain ones may not
_NEARLY_CONSTANT = 0.03  # of the rarer class's share of the rows; a head that predicts it less has given it up
_CURVES = 50  # groups in TensorBoard
_ROWS_OF = {
    "precision": " (positive rows, or selected ones)",
    "negative_predictive_value": " (negative rows, or rejected ones)",
}
_FLOORS = Limit("accuracy", at_least=0.0)  # stands for them, though each group has its own


@dataclass(frozen=True, kw_only=True)
class _Verdict(Verdict):
    """The cells' `errors` after `bias_shift`, and those that the ascent `sees`, at the shift that it aims for."""

    errors: np.ndarray
    sees: np.ndarray
    counts: np.ndarray


class LimitSearch(Search[_Verdict]):
    """The search for the most accurate head that keeps some limits on held-out rows.

    Floors are one more limit, with a least accuracy for each of their groups.
    """

    def __init__(self, cross_fit: CrossFit, ledger: Ledger, tuning: Tuning) -> None:
        super().__init__(cross_fit, ledger, tuning.decays)
        rows, names, targets = self._rows, cross_fit.names, self._data.targets
        if not targets.have_accuracy:
            named = f"{tuning.limits[0]} is on a rate, so it needs" if tuning.limits else ""
            raise ValueError(f"{named or 'floors are accuracies, so they need'} class labels or multi-label targets")
        asked: list[tuple[Limit, np.ndarray, dict[str, Any]]]
        asked = [(limit, limit.positions(names, targets.two_classes), limit.bounds()) for limit in tuning.limits]
        if tuning.floors is not None:
            floors = per_group(tuning.floors, names, "floors", default=0.0)
            asked.append((_FLOORS, np.flatnonzero(floors), {"at_least": floors}))
        self._by_class = any(limit.rate != "accuracy" for limit in tuning.limits)
        self._cells = 2 * rows.groups + rows.classes if self._by_class else rows.groups
        self._prices = np.ones((len(names), 1 + self._by_class))
        self._shares = rows.shares / np.bincount(self._cells, rows.shares)[self._cells]
        self._masses = self._split(rows.shares)
        squares = sum_of_squares(self._shares, rows.copies, self._cells, self._prices.size).reshape(self._prices.shape)
        self._counts = np.divide(1, squares, np.zeros(squares.shape), where=squares > 0)
        self._asked: list[Bound] = []  # one for each limit, on all its groups, however few rows they have
        self._floored = np.zeros(len(names), dtype=bool)
        self._bounds = [bound for request in asked for bound in self._bounds_of(*request)]
        # The shift favours the second of two classes, or else those that the floored groups lie in.
        self._favoured = np.zeros(max(targets.outputs, 2), dtype=bool)
        if targets.codes is not None and self._data.losses.bias:
            chosen = [1] if targets.two_classes else cross_fit.main_classes()[self._floored]
            self._favoured = np.isin(np.arange(len(self._favoured)), chosen)
        self._shifts = self._favoured.any() and not self._favoured.all()
        self._only_floors = not tuning.limits
        self.first_decay /= 1 if tuning.decays else DECAY_STEP**3  # the accuracy over all rows wants a weaker ridge

    def warn_of(self, verdict: _Verdict) -> None:
        errors, counts, names, rows = verdict.errors, verdict.counts, self._cross_fit.names, self._rows
        constant = False
        if rows.two_classes and rows.classes is not None:
            sides = rows.classes, rows.classes != verdict.wrong
            true, predicted = (np.bincount(side, rows.weights, 2).min() for side in sides)
            constant = predicted < _NEARLY_CONSTANT * true
        for bound in self._asked:
            self._warn_of_few_rows(bound, errors)
        for bound in self._bounds:
            subject = "these floors were" if bound.limit is _FLOORS else f"{bound.limit} was"
            figures = bound.reached(errors, counts, names) + bound.counted
            if bound.misses(errors, counts, tightened=False).any():
                warn(f"{subject} not met on held-out rows: {figures}. The head is the best compromise found.")
            elif constant and bound.limit is not _FLOORS:
                warn(f"{subject} met only by a constant prediction, of one class for nearly all rows: {figures}.")
            elif bound.misses(errors, counts).any():
                warn(f"{subject} met on held-out rows, but without the margin for its confidence: {figures}.")
        super().warn_of(verdict)

    def _warn_of_few_rows(self, bound: Bound, errors: np.ndarray) -> None:
        rate, rows = bound.limit.rate, bound.rows(errors, self._counts).round(6)
        few = np.flatnonzero(~self._has_enough(bound) | (rows < FEWEST_ROWS))[:20]
        if names := [self._cross_fit.names[group] for group in bound.groups[few]]:
            found = zip(names, bound.rates(errors)[few], rows[few], strict=True)
            warn(
                f"the groups {names} have fewer than {FEWEST_ROWS} rows to score their {rate}"
                f"{_ROWS_OF.get(rate, '')}, so tune=True cannot hold them to a "
                f"limit or a floor{''.join(f'; {name!r} reached {value:.4f}' for name, value, some in found if some)}"
                f"{bound.counted}. Merge them, or add rows."
            )

    def _has_enough(self, bound: Bound) -> np.ndarray:
        """Which of its groups have enough rows for its rate, under a head that makes no error."""
        return bound.rows(np.zeros(self._counts.shape), self._counts).round(6) >= FEWEST_ROWS

    def _split(self, weights: np.ndarray) -> np.ndarray:
        """Each group's mass, divided among its cells as `weights` are."""
        sums = np.bincount(self._cells, weights, self._prices.size).reshape(self._prices.shape)
        parts = np.divide(sums, sums.sum(1, keepdims=True), np.zeros(sums.shape), where=sums > 0)
        return parts * self._rows.masses[:, None]

    def _bounds_of(self, limit: Limit, groups: np.ndarray, values: dict[str, Any]) -> list[Bound]:
        self._floored[groups] |= limit.rate == "accuracy" and "at_least" in values
        # Class weights change what an accuracy is a mean of, but not the other rates.
        masses = self._masses if limit.rate == "accuracy" else self._split(self._rows.weights)
        classes = self._data.targets.pair
        self._asked.append(Bound(limit, "at_least", 0.0, groups, masses, classes))
        enough = self._has_enough(self._asked[-1])
        return [
            Bound(limit, kind, value[groups[enough]] if np.ndim(value) else value, groups[enough], masses, classes)
            for kind, value in values.items()
            if enough.sum() > (kind in ("gap", "ratio"))
        ]

    def _first_weights(self) -> np.ndarray:
        return self._weights(self._data.masses)

    def _weights(self, masses: np.ndarray) -> np.ndarray:
        """The search cannot aim at a floor that it cannot score, so that group gets an equal share."""
        kept = (self._floored & ~self._cross_fit.scored)[: len(masses)]
        return np.where(kept, 1 / len(kept), masses * (1 - kept.mean()) / (masses[~kept].sum() or 1.0))

    def _after(self, last: Round[_Verdict], decay: float) -> Round[_Verdict]:
        return self._round(Setting(decay, last.setting.weights, cell_weights=last.setting.cell_weights), last.heads)

    def _reweight(self, lead: Round[_Verdict]) -> None:
        self._precision = _PRECISION
        last = self._ascend(lead, _ROUNDS[0])
        if last is not lead and (lead := self._choose_decay(last)) is not last:
            self._ascend(lead, _ROUNDS[1])

    def _ascend(self, last: Round[_Verdict], rounds: int) -> Round[_Verdict]:
        for _ in range(rounds):
            verdict, sizes, data = last.verdict, np.abs(self._prices).mean(1), self._data
            distance = max((bound.ascend(verdict.sees, verdict.counts, sizes) for bound in self._bounds), default=0.0)
            met = not any(bound.misses(verdict.errors, verdict.counts).any() for bound in self._bounds)
            if data.ranks.leaders(met and distance < _SETTLED):
                break
            prices, least = np.ones_like(self._prices), _LEAST_MEAN_PRICE if self._by_class else _LEAST_PRICE
            for bound in self._bounds:
                prices[bound.groups] += bound.prices(verdict.sees)
            self._prices = data.ranks.leaders(prices + np.maximum(least - prices.mean(1, keepdims=True), 0))
            prices = self._prices[: len(data.names)]
            if self._by_class:
                self._stack.load(data := data.reweighted(prices))
            weights = self._weights(data.masses if self._by_class else data.masses * prices[:, 0])
            setting = Setting(last.setting.decay, weights, cell_weights=prices if self._by_class else None)
            last = self._round(setting, last.heads)
        return last

    def _margins(self, logits: Tensor, codes: Tensor) -> tuple[Tensor, ...]:
        """The lead of the favoured classes over the others, and whether the row's class is the first on its side."""
        favoured = torch.from_numpy(self._favoured).to(logits.device)
        inside, outside = (logits.masked_fill(side, -torch.inf).max(1) for side in (~favoured, favoured))
        return inside.values - outside.values, (inside.indices == codes) | (outside.indices == codes)

    def _judge(self, predictions: Predictions) -> _Verdict:
        rows, wrong, cells, size, shift = self._rows, predictions.wrong, self._cells, self._prices.size, None
        assert wrong is not None
        counts = self._counts * (rows.independent_counts(wrong) / rows.counts.clip(1) / rows.inflation)[:, None]
        plain = smooth = np.bincount(cells, self._shares * wrong, size)
        thresholds, spread = np.zeros(1), 1.0
        if self._shifts:
            (leads, first), favoured = predictions.margins, self._favoured[rows.classes]
            thresholds, spread, plain, smooth = errors_by_threshold(leads, favoured, self._shares * first, cells, size)
        plain, smooth = plain.reshape(-1, *counts.shape), smooth.reshape(-1, *counts.shape)
        costs = lagrangian = (smooth * self._masses).sum((1, 2)) + _NEGLIGIBLE * np.abs(thresholds / spread).clip(max=1)
        for bound in self._bounds:
            missed, fee = bound.misses(plain, counts).sum(1), _MISSED_GAP if bound.compares else _MISSED_LEVEL
            costs = (
                costs + fee * (missed > 0) + _PER_MISSED_POINT * missed + _LUCK * bound.misses(smooth, counts).sum(1)
            )
            lagrangian = lagrangian + bound.penalty(smooth, counts)
        aimed = np.abs(thresholds).argmin() if self._only_floors else lagrangian.argmin()
        if self._only_floors:
            costs = costs + (thresholds != 0) * min(_SURE_GAIN, 0.5 / np.sqrt(rows.counts[self._floored].sum() + 1))
        if threshold := thresholds[chosen := costs.argmin()]:
            wrong = (~first | ((leads > threshold) != favoured)).astype(np.float32)
            shift = np.where(self._favoured, -threshold, 0.0)[-self._data.targets.outputs :]
        figures = costs[chosen], lagrangian.min(), _NEGLIGIBLE, rows.mean(predictions.losses), rows.masses, wrong, shift
        return _Verdict(*figures, errors=plain[chosen], sees=plain[aimed], counts=counts)

    def _curves(self, verdict: _Verdict) -> dict[str, float]:
        tags = list(tag_names(self._cross_fit.names).values())
        return {
            f"{bound.limit.rate}/{tags[group]}": rate
            for bound in self._bounds
            for group, rate in zip(bound.groups[:_CURVES], bound.rates(verdict.errors), strict=False)
        }
