"""Dense factors of the matrix of a Newton step."""

import numpy as np
from scipy.linalg import lapack

from torch_ct.methods.method import Stalled

_JITTERS = (1e-15, 1e-13, 1e-11, 1e-9, 1e-6, 1e-3)  # of the diagonal; the next is tried if rounding spoils a factor
_FEWEST_LONERS = 64  # with fewer, setting them apart costs more than it saves


class Factor:
    """The inverse of a positive definite matrix, which is overwritten. `sizes` are those of its diagonal's terms."""

    def __init__(self, matrix: np.ndarray, sizes: np.ndarray | None = None) -> None:
        diagonal = matrix.diagonal().copy()
        for jitter in _JITTERS:
            np.fill_diagonal(matrix, diagonal + jitter * (diagonal if sizes is None else sizes))
            self._factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
            if not failed:
                return
        raise Stalled

    def solve(self, right: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self._factor, right, lower=True)[0]


class ReducedFactor:
    """The inverse of `matrix + coupling.T @ coupling`, where the matrix is diagonal among the `loners`.

    The one-hot columns of one attribute are such a set. They are eliminated first, and only the rest is factored.
    """

    def __init__(self, matrix: np.ndarray, coupling: np.ndarray, loners: np.ndarray) -> None:
        self._loners, self._rest = np.flatnonzero(loners), np.flatnonzero(~loners)
        self._scales = matrix.diagonal()[loners] ** -0.5
        rows = matrix[self._rest]
        self._cross, rest = rows.take(self._loners, 1), rows.take(self._rest, 1)
        self._cross *= self._scales
        self._of_loners = coupling[:, loners] * self._scales
        self._of_rest = coupling[:, self._rest] - self._of_loners @ self._cross.T
        self._groups = Factor(np.eye(len(coupling)) + self._of_loners @ self._of_loners.T)
        coupled = self._of_rest.T @ self._groups.solve(self._of_rest)
        sizes = rest.diagonal() + coupled.diagonal()
        rest -= self._cross @ self._cross.T
        rest += coupled
        self._factor = Factor(rest, sizes)

    def solve(self, right: np.ndarray) -> np.ndarray:
        scaled, solution = right[self._loners] * self._scales, np.empty_like(right)
        pushed = self._of_loners @ scaled
        rest = self._factor.solve(right[self._rest] - self._cross @ scaled - self._groups.solve(pushed) @ self._of_rest)
        forces = self._groups.solve(self._of_rest @ rest + pushed)
        solution[self._rest] = rest
        solution[self._loners] = (scaled - rest @ self._cross - forces @ self._of_loners) * self._scales
        return solution


def loners_of(matrix: np.ndarray) -> np.ndarray:
    """A mask of positions among which the matrix is diagonal: many but not all, or else none."""
    meets = matrix != 0
    loners, is_free = np.zeros(len(matrix), dtype=bool), np.ones(len(matrix), dtype=bool)
    counts = meets.sum(1)
    for position in counts.argsort(kind="stable")[: min(len(matrix) - 1, (counts < len(matrix)).sum())]:
        if is_free[position]:
            loners[position] = True
            is_free &= ~meets[position]
    return loners & (loners.sum() >= _FEWEST_LONERS)
