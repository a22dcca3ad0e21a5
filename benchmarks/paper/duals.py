"""The small block of the paper's problems: a set of weights w = origin + basis @ y with A y <= b, and a penalty."""

import numpy as np
from scipy.linalg import null_space


class SimplexDual:
    """Weights on the simplex, penalized by rho·‖w − shares‖₁ or by nu/2·‖w − shares‖², or not at all."""

    def __init__(self, shares: np.ndarray, rho: float = 0.0, nu: float = 0.0):
        self.shares, self.rho, self.nu = shares, rho, nu
        self.origin = np.full(len(shares), 1 / len(shares))
        self.basis = null_space(self.origin[None])
        self.A, self.b = -self.basis, self.origin

    def penalty(self, weights: np.ndarray) -> float:
        excess = weights - self.shares
        return self.rho * np.abs(excess).sum() + self.nu / 2 * excess @ excess

    def penalty_slope(self, weights: np.ndarray) -> np.ndarray:
        return self.rho * np.sign(weights - self.shares) + self.nu * (weights - self.shares)

    def project(self, point: np.ndarray) -> np.ndarray:
        thresholds = (np.cumsum(np.sort(point)[::-1]) - 1) / np.arange(1, len(point) + 1)
        return np.maximum(point - thresholds.max(), 0)

    def best_response(self, losses: np.ndarray) -> np.ndarray:
        if self.nu:
            return self.project(self.shares + losses / self.nu)
        # Moving weight to the worst group costs 2·rho a unit, and gains the difference in loss.
        weights = np.where(losses.max() - losses > 2 * self.rho, 0.0, self.shares)
        weights[losses.argmax()] += 1 - weights.sum()
        return weights


class BoxDual:
    """A weight of 1 on L_0, and multipliers y in [low, high] on the others, penalized by bound·Σy + nu/2·‖y‖²."""

    def __init__(self, size: int, low: float, high: float, bound: float = 0.0, nu: float = 0.0):
        self.low, self.high, self.bound, self.nu = low, high, bound, nu
        self.origin = np.append(1.0, np.full(size, (low + high) / 2))
        self.basis = np.eye(size + 1)[:, 1:]
        self.A, self.b = np.vstack([np.eye(size), -np.eye(size)]), np.full(2 * size, (high - low) / 2)

    def penalty(self, weights: np.ndarray) -> float:
        return (self.bound + self.nu / 2 * weights[1:]) @ weights[1:]

    def penalty_slope(self, weights: np.ndarray) -> np.ndarray:
        return np.append(0.0, self.bound + self.nu * weights[1:])

    def project(self, point: np.ndarray) -> np.ndarray:
        return np.append(1.0, np.clip(point[1:], self.low, self.high))

    def best_response(self, losses: np.ndarray) -> np.ndarray:
        if self.nu:
            return self.project((losses - self.bound) / self.nu)
        return np.append(1.0, np.where(losses[1:] > self.bound, self.high, self.low))
