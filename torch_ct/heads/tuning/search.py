"""The search for the weight decay and the groups' weights.

Each round fits the stack of heads, and judges their held-out predictions. Rounds are compared by what they promise
after the best shift of the classes' biases, so the weights need not have settled for the comparison to be fair.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_ct.heads.tuning.descent import Descent
from torch_ct.heads.tuning.goals import Floors
from torch_ct.heads.tuning.meter import Meter
from torch_ct.heads.tuning.plan import Plan
from torch_ct.heads.tuning.verdict import Verdict, judge

_PRECISION, _STEPS = 0.02, 12  # of a round's fit; errors move less than their noise beyond this
_DECAY_STEP = math.sqrt(10)
_WEAKEST, _STRONGEST = 1e-8, 1e5  # multiples of the first weight decay
_CLEARLY_WORSE = 3  # negligible differences; a walk that has lost so much does not try once more
_PULLS, _PATIENCE = 8, 3  # rounds of reweighting in all, and since the last that helped
_SETTLING_ROUNDS = 4
_FLOOR_PRECISION = 0.005  # a floor is met or missed by single rows
_FLOOR_ROUNDS, _FLOOR_PATIENCE = 14, 6  # in all, and since the last that came nearer to floors that are not met
_FLOOR_PULLS = 4  # rounds after which only the classes' shifts move, and between tries of a stronger ridge
_SHORTFALL_PRICE = 2.0  # among heads that miss a floor, a point of it is worth two points over all rows
_MOST_TOLERATED = (
    0.1  # of an error rate; a floor that is missed by more is out of reach, and not of the penalty's making
)
_STILL_LEARNING = 0.01  # the relative fall in held-out loss, and the error, above which a flat error may yet drop
_FLOOR_SLACK = 0.1  # standard errors by which a floor may be overshot without another round


@dataclass(frozen=True)
class Round:
    """`heads` is the stack, with the groups' `training_losses`. The weights are `pulls` steps from their start."""

    decay: float
    weights: np.ndarray
    pulls: int
    heads: Tensor
    training_losses: np.ndarray
    verdict: Verdict


class Search:
    """`best` is the best round so far as it stands, whenever the search is stopped. Every method is a collective."""

    def __init__(self, plan: Plan, meter: Meter) -> None:
        self._plan, self._meter, self._goal, self._reweighting = plan, meter, plan.goal, plan.reweighting
        self._precision = _PRECISION
        self.best: Round | None = None

    def run(self, descent: Descent) -> None:
        """Unless the plan has candidates, the weight decay walks from its first by half decades."""
        self._descent, first_decay, candidates = descent, self._plan.first_decay, self._plan.candidates
        lead = self._round(first_decay, self._reweighting.start, 0)
        if candidates is not None:
            lead = self._walk(lead, candidates[1:], to_the_end=True)
        else:
            lead = self._walk(lead, _ladder(lead.decay, 1 / _DECAY_STEP, _WEAKEST * first_decay))
            if lead.decay == first_decay:
                lead = self._walk(lead, _ladder(lead.decay, _DECAY_STEP, _STRONGEST * first_decay))
        if self._reweighting.can_pull:
            lead = self._reweight(lead)
        if isinstance(self._goal, Floors):
            self._meet_floors(lead, self._goal)
        else:
            self._settle(lead)

    def _walk(self, lead: Round, decays: Iterable[float], to_the_end: bool = False) -> Round:
        """Try weight decays until they stop helping, and return the most promising round."""
        last, misses, last_gain, flat = lead, 0, math.inf, True
        for decay in decays:
            new = self._after(last, decay, pull=self._plan.allowed is not None and self._reweighting.can_pull)
            gain = float(new.verdict.sensitivities @ (last.verdict.losses - new.verdict.losses))
            if _advantage(new, lead) > 0:
                lead, misses, flat = new, 0, False
            elif not (flat and self._may_yet_drop(new, gain, last_gain)):
                misses += 1 + (_advantage(new, lead) < -_CLEARLY_WORSE * new.verdict.negligible)
            if misses >= 2 and not to_the_end:
                break
            last, last_gain = new, gain
        return lead

    def _may_yet_drop(self, new: Round, gain: float, last_gain: float) -> bool:
        """Under far too strong a ridge the error is flat, but the held-out loss falls, or falls ever faster."""
        falling = gain > _STILL_LEARNING * abs(new.verdict.sensitivities @ new.verdict.losses) or gain > last_gain > 0
        return falling and not (self._plan.by_accuracy and new.verdict.errors.max() < _STILL_LEARNING)

    def _reweight(self, lead: Round) -> Round:
        last, since_lead = lead, 0
        for _ in range(_PULLS):
            last, since_lead = self._after(last, last.decay, pull=True), since_lead + 1
            if _advantage(last, lead) > 0:
                lead, since_lead = last, 0
            if since_lead == _PATIENCE:
                break
        return lead

    def _settle(self, last: Round) -> None:
        """Make the weights deliver the shift that was promised."""
        for _ in range(_SETTLING_ROUNDS):
            if last.verdict.cost - last.verdict.promise <= last.verdict.negligible / 2:
                break
            last = self._after(last, last.decay)

    def _meet_floors(self, last: Round, goal: Floors) -> None:
        """The goal sees smoothed errors and tolerates a little excess, so move its limits until the counts just meet."""
        allowed, caution, nearest, since_nearer = goal.allowed, np.zeros(len(goal.allowed)), math.inf, 0
        self._precision = _FLOOR_PRECISION
        shifts = self._reweighting.movable.any()
        for index in range(_FLOOR_ROUNDS):
            verdict = last.verdict
            assert verdict.accuracies is not None and self.best is not None
            plain = 1 - verdict.accuracies
            slack = np.maximum(1 / verdict.counts, _FLOOR_SLACK * np.sqrt(plain * (1 - plain) / verdict.counts))
            caution += np.where(plain > allowed, slack / 2, 0)
            tolerated = np.minimum(goal.excess(verdict.sensitivities), _MOST_TOLERATED)
            limits = allowed - caution - tolerated + (verdict.errors - plain)
            goal.allowed = np.where(allowed < 1, limits, allowed)
            # Weights have little hold on a class that is overfitted, and more under a stronger ridge.
            stuck = shifts and self._plan.candidates is None and index % _FLOOR_PULLS == _FLOOR_PULLS - 1
            stuck = stuck and (plain > allowed + 2 * slack).any() and self._shortfall(self.best) > 0
            pull = self._reweighting.can_pull and (index < _FLOOR_PULLS or not shifts)
            last = self._after(last, last.decay * (_DECAY_STEP if stuck else 1), pull)
            since_nearer = 0 if self._shortfall(last) < nearest else since_nearer + 1
            nearest = min(nearest, self._shortfall(last))
            if self._shortfall(last):
                if since_nearer >= _FLOOR_PATIENCE and self._shortfall(self.best):
                    break
            elif self._is_tight(last, allowed - 2 * slack - caution):
                break

    def _is_tight(self, candidate: Round, nearly: np.ndarray) -> bool:
        """Whether every floored group that was given extra weight has an error of at least `nearly`."""
        assert candidate.verdict.accuracies is not None and self._plan.allowed is not None
        raised = np.flatnonzero(candidate.weights > self._reweighting.start)
        raised = raised[self._plan.allowed[raised] < 1]
        return bool((1 - candidate.verdict.accuracies >= nearly)[raised].all())

    def _after(self, last: Round, decay: float, pull: bool = False) -> Round:
        weights = self._reweighting.pulled(last.weights, last.verdict) if pull else last.weights
        costs = pull and self._plan.allowed is None  # floors need uneven weights, so that is no mark against them
        self._descent.heads = last.heads
        return self._round(decay, self._reweighting.shifted(weights, last.verdict), last.pulls + costs)

    def _round(self, decay: float, weights: np.ndarray, pulls: int) -> Round:
        descent, meter = self._descent, self._meter
        weights = meter.leaders(weights)
        losses = descent.minimize(weights, decay, self._precision, _STEPS)
        meter.start_pass(gradient=False)
        predictions = self._plan.scorer.predict(descent.heads, self._plan.floored_classes)
        if not np.isfinite(predictions.losses).all():
            raise ValueError("tune=True found a held-out loss that is NaN or inf; loss must be finite everywhere")
        verdict = meter.leaders(judge(predictions, self._goal, self._plan.by_accuracy, self._reweighting.movable))
        new = Round(decay, weights, pulls, descent.heads, losses, verdict)
        if self.best is None or self._beats(new, self.best):
            self.best = new
        self._show(new)
        return new

    def _beats(self, new: Round, old: Round) -> bool:
        if self._plan.allowed is None:
            return new.verdict.cost + _relative_handicap(new, old) < old.verdict.cost
        shortfalls = self._shortfall(new), self._shortfall(old)
        if (shortfalls[0] > 0) != (shortfalls[1] > 0):
            return shortfalls[0] == 0
        assert new.verdict.accuracies is not None and old.verdict.accuracies is not None
        gain = self._goal.masses @ (new.verdict.accuracies - old.verdict.accuracies)
        return bool(gain > _SHORTFALL_PRICE * (shortfalls[0] - shortfalls[1]))

    def _shortfall(self, candidate: Round) -> float:
        """By how much, in all, the plain held-out accuracies miss their floors."""
        assert candidate.verdict.accuracies is not None and self._plan.allowed is not None
        return float(np.maximum(1 - candidate.verdict.accuracies - self._plan.allowed, 0)[self._goal.scored].sum())

    def _show(self, new: Round) -> None:
        verdict, masses = new.verdict, self._goal.masses
        shown = self._goal.scored if self._goal.scored.any() else masses > 0
        scalars = {"worst_loss": verdict.losses[shown].max(), "log10_weight_decay": math.log10(new.decay)}
        text = f"worst held-out loss {scalars['worst_loss']:.4g}"
        if verdict.accuracies is not None:
            scalars |= {"worst_accuracy": verdict.accuracies[shown].min(), "mean_accuracy": masses @ verdict.accuracies}
            text = f"worst held-out accuracy {scalars['worst_accuracy']:.3f}"
        tagged = {f"tuning/{name}": float(value) for name, value in scalars.items()}
        self._meter.show(f"weight_decay {new.decay:.1e}, {text}", tagged)


def _ladder(start: float, factor: float, limit: float) -> list[float]:
    return [start * factor**step for step in range(1, round(math.log(limit / start, factor)) + 1)]


def _relative_handicap(new: Round, old: Round) -> float:
    """What `new` must gain to be worth its weaker ridge and further reweighting."""
    steps = new.pulls - old.pulls + math.log(old.decay / new.decay, _DECAY_STEP)
    return steps * min(new.verdict.negligible, old.verdict.negligible)


def _advantage(new: Round, old: Round) -> float:
    """By how much `new` promises more than `old`. A stronger ridge must promise more too, or the walk would not end."""
    return old.verdict.promise - new.verdict.promise - abs(_relative_handicap(new, old))
