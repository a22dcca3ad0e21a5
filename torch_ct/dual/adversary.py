"""The player who weighs the groups: a set of weights, and a convex penalty that is a sum over them."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import wrightomega, xlogy

from torch_ct.dual.domains import Box, CappedSimplex, Simplex

TOUCH = 1e-14  # a weight this near a bound or a kink is on it


class PenaltyModel(NamedTuple):
    """A quadratic model of each weight's penalty, and the interval on which to use it."""

    low: np.ndarray
    high: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


class Adversary:
    """Chooses any weights in `domain`, at no cost. Subclasses add a penalty."""

    strength = 0.0
    strongly_concave = False

    def __init__(self, domain: Box) -> None:
        self.domain = domain
        self.normalized = isinstance(domain, CappedSimplex)

    def penalty(self, w: np.ndarray) -> float:
        return 0.0

    def slope(self, w: np.ndarray) -> np.ndarray:
        """A subgradient of the penalty."""
        return np.zeros_like(w)

    def best(self, losses: np.ndarray) -> tuple[float, np.ndarray]:
        """The maximum of `w @ losses - penalty(w)`, and weights that attain it."""
        w = self.domain.vertex(losses)
        return float(w @ losses), w

    def local_model(self, w: np.ndarray, rising: np.ndarray) -> PenaltyModel:
        """The penalty around `w`. At a kink, `rising` picks the side."""
        return PenaltyModel(self.domain.low, self.domain.high, self.slope(w), np.zeros_like(w))

    def prox(self, target: np.ndarray, step: float) -> np.ndarray:
        """The weights that minimize `step * penalty(w) + |w - target|^2 / 2`."""
        if not self.normalized:
            return self.domain.restore(target)
        target = target - target.max()
        shift = self._balance(target, step)
        return self.domain.restore(self._shrink(target - shift, step))

    def _shrink(self, target: np.ndarray, step: float) -> np.ndarray:
        """`prox` for each weight alone."""
        return target

    def _balance(self, target: np.ndarray, step: float) -> float:
        """The shift of `target` after which the shrunk weights sum to one."""

        def excess(shift: float) -> float:
            return float(np.clip(self._shrink(target - shift, step), 0, self.domain.high).sum() - 1)

        reach = 2 + 800 * step * self.strength  # beyond it every weight is at a bound: exp(-800) is zero
        if excess(target.min() - reach) <= 0:
            return float(target.min() - reach)
        return float(brentq(excess, target.min() - reach, reach, xtol=1e-17, maxiter=500, disp=False))


class Penalized(Adversary):
    """Pays for moving weights on the simplex away from `reference`."""

    def __init__(self, strength: float, reference: np.ndarray) -> None:
        super().__init__(Simplex(len(reference)))
        self.strength, self.reference = strength, reference


class L1Adversary(Penalized):
    def penalty(self, w: np.ndarray) -> float:
        return self.strength * float(np.abs(w - self.reference).sum())

    def slope(self, w: np.ndarray) -> np.ndarray:
        return self.strength * np.sign(w - self.reference)

    def best(self, losses: np.ndarray) -> tuple[float, np.ndarray]:
        # Moving a unit of weight to the worst group costs twice the strength.
        w = np.where(losses.max() - losses > 2 * self.strength, 0.0, self.reference)
        w[losses.argmax()] += (self.reference - w).sum()
        return float(w @ losses) - self.penalty(w), w

    def local_model(self, w: np.ndarray, rising: np.ndarray) -> PenaltyModel:
        p = self.reference
        above = np.where(np.abs(w - p) <= TOUCH, rising, w > p)
        slope = np.where(above, self.strength, -self.strength)
        return PenaltyModel(np.where(above, p, 0.0), np.where(above, 1.0, p), slope, np.zeros_like(w))

    def _shrink(self, target: np.ndarray, step: float) -> np.ndarray:
        return target - np.clip(target - self.reference, -step * self.strength, step * self.strength)


class ChiSquareAdversary(Penalized):
    strongly_concave = True

    def penalty(self, w: np.ndarray) -> float:
        return self.strength / 2 * float(np.square(w - self.reference).sum())

    def slope(self, w: np.ndarray) -> np.ndarray:
        return self.strength * (w - self.reference)

    def best(self, losses: np.ndarray) -> tuple[float, np.ndarray]:
        # The Lagrangian of the sum is an upper bound at any multiplier, however roughly that was found.
        # A group that trails by twice the strength gets no weight, and clipping there keeps the search short.
        target = self.reference + np.maximum(losses - losses.max(), -2 * self.strength) / self.strength
        shift = self._balance(target, 0.0)
        w = np.clip(target - shift, 0, 1)
        multiplier = losses.max() + self.strength * shift
        return float(multiplier + w @ (losses - multiplier)) - self.penalty(w), self.domain.restore(w)

    def local_model(self, w: np.ndarray, rising: np.ndarray) -> PenaltyModel:
        return super().local_model(w, rising)._replace(curvature=np.full_like(w, self.strength))

    def _shrink(self, target: np.ndarray, step: float) -> np.ndarray:
        return (target + step * self.strength * self.reference) / (1 + step * self.strength)


class KLAdversary(Penalized):
    strongly_concave = True

    def penalty(self, w: np.ndarray) -> float:
        return self.strength * float(xlogy(w, w / self.reference).sum())

    def slope(self, w: np.ndarray) -> np.ndarray:
        return self.strength * (np.log(np.maximum(w, 1e-300) / self.reference) + 1)

    def best(self, losses: np.ndarray) -> tuple[float, np.ndarray]:
        top = losses.max()
        w = self.reference * np.exp(np.maximum(losses - top, -800 * self.strength) / self.strength)
        return float(top + self.strength * np.log(w.sum())), w / w.sum()

    def local_model(self, w: np.ndarray, rising: np.ndarray) -> PenaltyModel:
        # The model is poor near zero, so one step may take at most 99% of a weight.
        floored = np.maximum(w, TOUCH / 10)
        return PenaltyModel(w / 100, self.domain.high, self.slope(floored), self.strength / floored)

    def _shrink(self, target: np.ndarray, step: float) -> np.ndarray:
        scale = step * self.strength
        return scale * wrightomega(target / scale - 1 + np.log(self.reference / scale))
