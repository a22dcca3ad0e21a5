"""SQP's problem in the weights: maximize w @ F - g(w) @ H^-1 @ g(w) / 2 - penalty(w), where g(w) = w @ D + pull."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torch_ct.dual.adversary import Adversary
from torch_ct.dual.quadratic import Expanded, Quadratic, maximize_quadratic
from torch_ct.methods.quasi_newton.memory import column_chunks
from torch_ct.problem.regularizer import Ridge

_FEW_GROUPS = 64  # with more, most weights rest at zero, and the whole matrix would be wasted work


class InverseHessian(Protocol):
    def gram(self, *parts: Tensor) -> Tensor: ...

    def apply(self, vector: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class RidgeInverse:
    """H is the regularizer's, with which the subproblem's solution gives the best lower model that a pass allows."""

    regularizer: Ridge

    def gram(self, *parts: Tensor) -> Tensor:
        gram = parts[0].new_zeros([sum(map(len, parts))] * 2)
        strengths = self.regularizer.strengths
        for span, rows in column_chunks(parts):
            if isinstance(strengths, Tensor):
                gram.addmm_(rows / strengths[span], rows.T)
            else:
                gram.addmm_(rows, rows.T, alpha=1 / strengths)
        return gram

    def apply(self, vector: Tensor) -> Tensor:
        return self.regularizer.solve(vector)


def best_weights(
    adversary: Adversary, F: np.ndarray, D: Tensor, pull: Tensor, inverse: InverseHessian, start: np.ndarray
) -> np.ndarray:
    model = _whole(F, D, pull, inverse, start) if len(F) <= _FEW_GROUPS else _OnDemand(F, D, pull, inverse)
    with np.errstate(all="ignore"):
        return maximize_quadratic(adversary, model, start)


def _whole(F: np.ndarray, D: Tensor, pull: Tensor, inverse: InverseHessian, start: np.ndarray) -> Quadratic:
    """The whole G x G matrix, in one transfer. It is expanded around `start`, where g is small and nothing cancels."""
    gradient = torch.addmv(pull, D.T, D.new_tensor(start))
    gram = inverse.gram(D, gradient[None]).cpu().numpy()
    return Expanded(start, F - gram[-1, :-1], gram[:-1, :-1])


@dataclass(frozen=True)
class _OnDemand:
    """Only the blocks of the groups that can move, which are few when the groups are many."""

    F: np.ndarray
    D: Tensor
    pull: Tensor
    inverse: InverseHessian

    def slope(self, w: np.ndarray) -> np.ndarray:
        gradient = torch.addmv(self.pull, self.D.T, self.D.new_tensor(w))
        return self.F - (self.D @ self.inverse.apply(gradient)).cpu().numpy()

    def curvature(self, index: np.ndarray) -> np.ndarray:
        return self.inverse.gram(self.D[torch.from_numpy(index)]).cpu().numpy()
