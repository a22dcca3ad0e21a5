"""The form that all of the paper's problems take."""

from dataclasses import dataclass

import numpy as np

from benchmarks.paper.duals import BoxDual, SimplexDual
from benchmarks.paper.losses import BilinearLosses, LogisticLosses, SquaredLosses


@dataclass(frozen=True)
class Problem:
    """f(x, w) = Σ w_j L_j(x) + mu/2·‖x‖² − dual.penalty(w)."""

    losses: LogisticLosses | SquaredLosses | BilinearLosses
    dual: SimplexDual | BoxDual
    mu: float
    smoothness: float  # of f(·, w) for every w, the ridge included: kappa·mu
    coupling: float | None = None  # the paper's χ, where f is strongly concave

    def value(self, x: np.ndarray, weights: np.ndarray, losses: np.ndarray) -> float:
        return float(weights @ losses + self.mu / 2 * x @ x - self.dual.penalty(weights))
