"""The paper's localizer with L-BFGS blocks: the fast path for a general f(x, y)."""

from dataclasses import dataclass

import numpy as np

from torch_ct.bounds.bracket import Bracket
from torch_ct.methods.paper.localizer import Localizer
from torch_ct.methods.quasi_newton.descent import Descent
from torch_ct.oracles.oracle import Oracle


@dataclass
class Level:
    """A block keeps the curvature pairs of earlier slices, and ends as soon as it can cut or lift the lower bound."""

    oracle: Oracle
    bracket: Bracket
    localizer: Localizer
    descent: Descent
    y: np.ndarray | None = None

    def advance(self) -> bool:
        bracket = self.bracket
        if self.y is None:
            self.y = self.localizer.query(bracket.lower, bracket.best.upper)
            self.descent.restart()
        sample, lower = self.oracle.gradient(self.descent.trial(), self.y), bracket.lower
        bracket.observe(sample)
        if not self.descent.update(sample, sample.value):
            return False
        assert sample.gradient is not None
        unsolved = float(sample.gradient.dot(sample.gradient)) / (2 * self.oracle.problem.mu)
        first = not self.localizer.planes.planes
        # The mixture of a block's tangents often ends the epoch long before any one gradient is small.
        lifted = unsolved <= (sample.value - lower) / 2 or self.localizer.ends_epoch(bracket.gap)
        if first or sample.value <= self.localizer.threshold or lifted:
            self.localizer.take(sample, bracket)
            self.y = None
        return self.y is None
