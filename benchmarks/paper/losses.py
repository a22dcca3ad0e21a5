"""Vectors of convex losses L_j(x), with the derivatives of their weighted sum. NumPy and SciPy only.

`forward(x)` makes the pass over the data that values and gradients share; the other methods take its result.
`slice_gradient` serves weights that stay fixed over many calls, and `only(j)` is one loss over its own rows.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

Operator = Callable[[np.ndarray], np.ndarray]


class LogisticLosses:
    """L_j is the mean logistic loss over the rows that column j of `members` marks. Groups may overlap."""

    def __init__(self, features, labels: np.ndarray, members: np.ndarray):
        self.features, self.labels, self.members = sparse.csr_array(features), labels, members
        self.count, self.size = members.shape[1], features.shape[1]
        self._signed = sparse.csr_array(sparse.diags_array(1.0 - 2 * labels) @ self.features)
        self._signed.sort_indices()
        self._transposed = self._signed.T
        self._means = sparse.csr_array((members / members.sum(axis=0)).T)
        self._spread = self._means.T

    def only(self, j: int) -> "LogisticLosses":
        rows = self.members[:, j]
        return LogisticLosses(self.features[rows], self.labels[rows], self.members[rows][:, [j]])

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._signed @ x

    def values(self, errors: np.ndarray) -> np.ndarray:
        return self._means @ (np.maximum(errors, 0) + np.log1p(np.exp(-np.abs(errors))))

    def gradient(self, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._transposed @ (self._spread @ weights * _sigmoid(errors))

    def slice_gradient(self, weights: np.ndarray) -> Operator:
        row_weights = self._spread @ weights
        return lambda x: self._transposed @ (row_weights * _sigmoid(self._signed @ x))

    def hessian(self, errors: np.ndarray, weights: np.ndarray) -> Operator:
        curvature = self._spread @ weights * _sigmoid(errors) * _sigmoid(-errors)
        return lambda v: self._transposed @ (curvature * (self._signed @ v))

    def smoothness(self) -> np.ndarray:
        """‖X_j‖²/4N_j for each loss: a quarter is the logistic loss's curvature at zero, and its largest."""
        zero = np.zeros(len(self.labels))
        operators = [LinearOperator((self.size,) * 2, self.hessian(zero, unit)) for unit in np.eye(self.count)]
        return np.array([eigsh(operator, k=1, v0=np.ones(self.size))[0][0] for operator in operators])


def _sigmoid(z: np.ndarray) -> np.ndarray:
    """Several times faster than scipy.special.expit, which would take a third of a pass over Adult."""
    return 1 / (1 + np.exp(np.minimum(-z, 700)))


class SquaredLosses:
    """L_j(x) = ½‖A_j x − b_j‖², with A of shape losses × rows × size."""

    def __init__(self, A: np.ndarray, b: np.ndarray):
        self.A, self.b = A, b
        self.count, _, self.size = A.shape
        self._stacked = A.reshape(-1, self.size)

    def only(self, j: int) -> "SquaredLosses":
        return SquaredLosses(self.A[[j]], self.b[[j]])

    def forward(self, x: np.ndarray) -> np.ndarray:
        return (self._stacked @ x).reshape(self.b.shape) - self.b

    def values(self, residuals: np.ndarray) -> np.ndarray:
        return np.square(residuals).sum(axis=1) / 2

    def gradient(self, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (weights[:, None] * residuals).ravel() @ self._stacked

    def slice_gradient(self, weights: np.ndarray) -> Operator:
        hessian, at_zero = self.hessian(-self.b, weights), self.gradient(-self.b, weights)
        return lambda x: hessian(x) + at_zero

    def hessian(self, residuals: np.ndarray, weights: np.ndarray) -> Operator:
        return ((self._stacked.T * np.repeat(weights, self.b.shape[1])) @ self._stacked).dot


class BilinearLosses:
    """L_0(x) = ½ xᵀ diag(spectrum) x − ⟨h, x⟩, followed by the rows of C x."""

    def __init__(self, spectrum: np.ndarray, h: np.ndarray, C: np.ndarray):
        self.spectrum, self.h, self.C = spectrum, h, C
        self.count, self.size = len(C) + 1, len(h)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return x

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.append((self.spectrum * x / 2 - self.h) @ x, self.C @ x)

    def gradient(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return weights[0] * (self.spectrum * x - self.h) + weights[1:] @ self.C

    def slice_gradient(self, weights: np.ndarray) -> Operator:
        return lambda x: self.gradient(x, weights)

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> Operator:
        return lambda v: weights[0] * self.spectrum * v
