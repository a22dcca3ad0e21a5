"""The search for the groups' weights under which the worst group does best on held-out rows.

Where each group is part of one class, the weights do two jobs. A class's total weight sets its bias, and the division
among its groups turns the head. Rounds are compared by what they promise after the best shift of the biases, which
needs no pass, so the weights need not have settled for the comparison to be fair.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_ndtr
from torch import Tensor

from torch_ct.driver.ledger import Ledger
from torch_ct.problem.warn import warn
from torch_ct.tuning.margins import SmoothErrors
from torch_ct.tuning.rounds import (
    DECAY_STEP,
    FEWEST_ROWS,
    CrossFit,
    Predictions,
    Round,
    Search,
    Setting,
    Verdict,
    advantage,
    handicap,
    ladder,
)
from torch_ct.tuning.stack import Stack

# The overall error counts for more, the fewer rows the smallest group has, since a gain there is then mostly noise:
# for half of the worst group's error with 36 rows, and for a tenth with 900.
_OVERALL_PER_NOISE, _LEAST_OVERALL, _MOST_OVERALL = 3.0, 0.1, 0.5
_REACH, _NODES = 5.0, 64  # the expected maximum is integrated over so many standard errors, at so many points
_LEAST_NOISE = 0.0125  # of a row's standard deviation: half a point of accuracy, however many rows there are
_NEGLIGIBLE = 0.0025  # of a row's standard deviation: a tenth of a point of accuracy
_RIVALS = 3  # wrong classes kept for each row; a small shift of the biases seldom makes another one win
_DAMPING = 0.25  # the cost of shifting every class by one unit is half of this, in a row's standard deviations
_LONGEST_SHIFT = 3.0  # in the logarithm of a weight, for one round
_LEAST_SHARE = 0.02  # of an equal share, which a group's weight is never pushed below
_LONGEST_PULL = 1.4  # in the logarithm of a weight: at the full rate, a weight at most quadruples in a round
_FIRST_RATE = 0.2  # of a pull; it doubles while the pull keeps its direction, and halves when it turns
_PULLS, _PATIENCE = 8, 3  # rounds of reweighting in all, and since the last that helped
_UNEVEN = 2.0  # even weights get a try of their own if they give some group this many times its first weight
_STRONG = DECAY_STEP**3  # times the first weight decay: a head is then near the difference of its classes' means
_SETTLING_ROUNDS = 4


@dataclass(frozen=True)
class _Verdict(Verdict):
    """The held-out score of one round of the search.

    `promise` is the cost if `wanted_shift` were added to the classes' logits.
    """

    wanted_shift: np.ndarray | None = None


class WorstGroupSearch(Search[_Verdict]):
    """The search for the weights under which the worst group does best on held-out rows.

    The weights of the groups that are not scored stay at an equal share.
    """

    def __init__(self, cross_fit: CrossFit, ledger: Ledger, decays: list[float] | None) -> None:
        super().__init__(cross_fit, ledger, decays)
        data, groups = self._data, len(self._data.names)
        self.by_accuracy = data.targets.codes is not None and not callable(data.options.loss)
        self._scored, self._classes = cross_fit.scored[:groups], max(data.targets.outputs, 2)
        main = cross_fit.main_classes()[:groups] if self.by_accuracy else np.full(groups, -1)
        found = set(main[self._scored].tolist())
        self._shifts = len(found) > 1 and -1 not in found
        self._class_of = np.where(self._scored & self._shifts, main, 0)
        self._divides_classes = self._scored.sum() > len(set(self._class_of[self._scored]))  # or no pull can help
        self._rates, self._last_pull = np.full(groups, _FIRST_RATE), np.zeros(groups)
        if unscored := [name for name, scored in zip(cross_fit.names, cross_fit.scored, strict=True) if not scored]:
            warn(
                f"the groups {unscored[:20]}{' and others' * (len(unscored) > 20)} have fewer than {FEWEST_ROWS} rows "
                "to score, so tune=True keeps their weights neutral, at an equal share. Merge them, or add rows."
            )

    def _first_weights(self) -> np.ndarray:
        """Equal weights would rest the head on the few rows of the small groups, which costs those groups too."""
        return self._redivided(np.full(len(self._scored), 1 / len(self._scored)), np.sqrt(self._data.sizes))

    def _reweight(self, lead: Round[_Verdict]) -> None:
        if self._divides_classes:
            last, since_lead = lead, 0
            for _ in range(_PULLS):
                last, since_lead = self._after(last, last.setting.decay, pull=True), since_lead + 1
                if advantage(last, lead) > 0:
                    lead, since_lead = last, 0
                if since_lead == _PATIENCE:
                    break
        even = np.full(len(self._scored), 1 / len(self._scored))
        if self._decays is None and (even > _UNEVEN * self._first_weights()).any():
            lead = self._try_weights(even, lead)
        self._settle(lead)
        if self._decays is None and self._scored.any():
            self._try_strong_ridge(even)

    def _try_strong_ridge(self, even: np.ndarray) -> None:
        """While a head can memorize the small groups, neither weights nor ridge matter, and a walk sees a plateau.

        The try counts only if it gains a standard error. Its classes are balanced, or the bias would decide every row.
        """
        best, scored = self.best, self._scored
        assert best is not None
        shares = scored / np.bincount(self._class_of, scored).clip(1)[self._class_of]
        weights = np.where(scored, shares * scored.mean() / shares.sum(), even)
        far = self._round(Setting(_STRONG * self.first_decay, weights), self._anchored)
        error = best.verdict.negligible / _NEGLIGIBLE / math.sqrt(self._rows.counts[self._cross_fit.scored].min())
        if far.verdict.promise + error < best.verdict.promise:
            self._settle(self._choose_decay(far))
        else:
            self.best = best

    def _try_weights(self, weights: np.ndarray, lead: Round[_Verdict]) -> Round[_Verdict]:
        """Small groups are often served best by even weights, at a ridge far from where the walk went."""
        first = self._round(Setting(self.first_decay, weights), self._anchored)
        rival = self._walk(first, [self.first_decay / DECAY_STEP])
        if rival.verdict.promise + handicap(rival, lead) >= lead.verdict.promise:
            return lead
        return self._walk(rival, ladder(rival.setting.decay, DECAY_STEP if rival is first else 1 / DECAY_STEP))

    def _settle(self, lead: Round) -> None:
        """Make the weights deliver the shift that was promised."""
        for _ in range(_SETTLING_ROUNDS):
            if lead.verdict.cost - lead.verdict.promise <= lead.verdict.negligible / 2:
                break
            lead = self._after(lead, lead.setting.decay)

    def _after(self, last: Round[_Verdict], decay: float, pull: bool = False) -> Round[_Verdict]:
        weights, verdict, scored = last.setting.weights, last.verdict, self._scored
        weights = self._pulled(weights, verdict.sensitivities) if pull else weights
        if verdict.wanted_shift is not None:
            moved = weights * np.exp(verdict.wanted_shift.clip(-_LONGEST_SHIFT, _LONGEST_SHIFT)[self._class_of])
            weights = np.where(scored, moved * weights[scored].sum() / moved[scored].sum(), weights)
        return self._round(Setting(decay, weights, last.setting.pulls + pull), last.heads)

    def _pulled(self, weights: np.ndarray, sensitivities: np.ndarray) -> np.ndarray:
        """A step towards weights that match the cost's sensitivities."""
        wanted = sensitivities[: len(weights)] / sensitivities.sum() + _LEAST_SHARE / len(weights)
        pull = np.log(self._redivided(weights, wanted) / weights)
        self._rates = np.minimum(self._rates * 2.0 ** np.sign(pull * self._last_pull), 1.0)
        self._last_pull = pull
        return self._redivided(weights, weights * np.exp(self._rates * pull.clip(-_LONGEST_PULL, _LONGEST_PULL)))

    def _redivided(self, weights: np.ndarray, proportions: np.ndarray) -> np.ndarray:
        """The same total for each class's scored groups, or for all if they split no class, in these proportions."""
        parts = np.where(self._scored, 1 + self._class_of, 0)
        shares = proportions / np.bincount(parts, proportions)[parts]
        return np.where(self._scored, shares * np.bincount(parts, weights)[parts], weights)

    def _margins(self, logits: Tensor, codes: Tensor) -> tuple[Tensor, ...]:
        """The lead of each row's class over the nearest other classes, and which these are."""
        nearest, rivals = logits.scatter(1, codes[:, None], -torch.inf).topk(min(_RIVALS, logits.shape[1] - 1))
        return (logits.gather(1, codes[:, None]) - nearest).float(), rivals.int()

    def _judge(self, predictions: Predictions) -> _Verdict:
        rows, wrong, shift = self._rows, predictions.wrong, None
        losses = rows.mean(predictions.losses)
        counts = np.maximum(rows.independent_counts(predictions.losses if wrong is None else wrong), 1)
        if self.by_accuracy:
            smooth = SmoothErrors(rows, counts, self._classes, *predictions.margins)
            errors = smooth.errors(np.zeros(self._classes))
            # A group's noise matters when it is near the worst, and one with no error seen may still make some.
            rates = ((errors + errors[rows.counts > 0].max()) / 2 * counts + 0.5) / (counts + 1)
            variances = rates * (1 - rates)
        else:
            errors, variances = losses, rows.variance(predictions.losses)
        deviation = math.sqrt(np.average(variances, weights=rows.counts > 0)) or 1.0
        noise = np.sqrt(variances / counts + (_LEAST_NOISE * deviation) ** 2)
        cost, sensitivities = self._cost(errors, noise)
        promise = cost
        if self._shifts:
            shift = self._best_shift(smooth, noise, deviation)
            promise, sensitivities = self._cost(smooth.errors(shift), noise)
            shift *= smooth.unit
        return _Verdict(cost, promise, _NEGLIGIBLE * deviation, losses, sensitivities, wrong, wanted_shift=shift)

    def _cost(self, errors: np.ndarray, noise: np.ndarray) -> tuple[float, np.ndarray]:
        """The expected error of the worst group, given each one's `noise`, with a part of the overall error.

        Also its gradient. A group counts by its chance of being the worst, so that noise moves little weight.
        """
        masses, scored, chances = self._rows.masses, self._cross_fit.scored, np.zeros(len(errors))
        if not scored.any():
            return float(masses @ errors), masses
        worst, chances[scored] = expected_maximum(errors[scored], noise[scored])
        overall = np.clip(_OVERALL_PER_NOISE / np.sqrt(self._rows.counts[scored].min()), _LEAST_OVERALL, _MOST_OVERALL)
        # A group too small to score counts by an equal share. As the worst, its noise would drown all the others.
        shares = overall * masses + (~scored & (masses > 0)) / len(errors)
        return (worst + float(shares @ errors)) / (1 + shares.sum()), (chances + shares) / (1 + shares.sum())

    def _best_shift(self, smooth: SmoothErrors, noise: np.ndarray, deviation: float) -> np.ndarray:
        """Within one unit; further off, a row's nearest rivals are no longer the ones that were kept."""
        damping = _DAMPING / self._classes

        def objective(shift: np.ndarray) -> tuple[float, np.ndarray]:
            cost, sensitivities = self._cost(smooth.errors(shift), noise)
            slope = smooth.slope(sensitivities) / deviation + damping * shift
            return cost / deviation + damping * float(shift @ shift) / 2, slope

        bounds = np.outer(np.isin(np.arange(self._classes), self._class_of[self._scored]), [-1.0, 1.0])
        options = {"maxfun": 30, "ftol": _NEGLIGIBLE / 100}
        return minimize(objective, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds, options=options).x


class FollowingSearch(WorstGroupSearch):
    """A short search, from the choice for features that were much the same, such as those of the epoch before.

    It moves the weight decay by one step at most, and pulls the weights twice. Searches in a row thus follow the best.
    """

    def __init__(self, start: Setting, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._start = start

    def run(self, stack: Stack) -> None:
        self._stack, decay = stack, self._start.decay
        lead = self._round(self._start, stack.heads)
        for factor in DECAY_STEP, 1 / DECAY_STEP:
            if (moved := self._walk(lead, ladder(decay, factor)[:1])) is not lead:
                break
        if self._divides_classes:
            self._after(self._after(moved, moved.setting.decay, pull=True), moved.setting.decay, pull=True)


def expected_maximum(means: np.ndarray, deviations: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean of the largest of independent normal variables, and each one's chance of being it."""
    levels = np.linspace((means - _REACH * deviations).max(), (means + _REACH * deviations).max(), _NODES)
    scores = (levels[:, None] - means) / deviations
    below = log_ndtr(scores)
    density = np.exp(below.sum(1, keepdims=True) - below - scores**2 / 2) / deviations
    density /= density.sum()
    return float(density.sum(1) @ levels), density.sum(0)
