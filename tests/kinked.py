"""Problems with kinks on real tables, and Clarabel as their judge. Nothing here uses the package's own arithmetic."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from sklearn import datasets

import torch_ct


@dataclass(frozen=True)
class Table:
    """Features with a class of 0 or 1, a number and a group for each row."""

    X: np.ndarray
    labels: np.ndarray
    numbers: np.ndarray
    groups: np.ndarray

    def targets(self, loss: str) -> np.ndarray:
        return self.labels if loss in ("hinge", "logistic", "cross_entropy") else self.numbers


def _standardized(X):
    return (X - X.mean(0)) / X.std(0)


def diabetes() -> Table:
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    return Table(
        _standardized(X), (y > 140).astype(int), _standardized(y), (2 * X[:, 1] + (X[:, 0] > 50)).astype(int) - 2
    )


def raw_columns() -> Table:
    """Breast cancer, whose columns range from thousandths to thousands."""
    X, y = datasets.load_breast_cancer(return_X_y=True)
    return Table(X[:, 1:], y, X[:, 0], np.digitize(X[:, 1], [17, 21]))


def one_hot() -> Table:
    """Wine, with each column cut into four. Each set of four adds up to the bias's column."""
    X, y = datasets.load_wine(return_X_y=True)
    columns = [np.eye(4)[np.digitize(x, np.quantile(x, [0.25, 0.5, 0.75]))] for x in X.T[1:7]]
    return Table(np.hstack(columns), (y == 1).astype(int), X[:, 0] - 13, np.digitize(X[:, 8], [1.3, 1.9]))


def duplicated_and_tied() -> Table:
    """Iris, with each row three times, and whole numbers as targets."""
    X, y = (np.repeat(part, 3, axis=0) for part in datasets.load_iris(return_X_y=True))
    return Table(X[:, 1:], (y == 1).astype(int), X[:, 0].round(), np.arange(len(y)) % 4)


def group_of_one_row() -> Table:
    """Digits, some of whose columns are always zero."""
    X, y = (part[:300] for part in datasets.load_digits(return_X_y=True))
    return Table(X / 16, y % 2, y / 3, np.append(2, np.arange(299) % 2))


TABLES = {table.__name__: table for table in (diabetes, raw_columns, one_hot, duplicated_and_tied, group_of_one_row)}


def row_losses(outputs: Any, y: np.ndarray, loss: str, quantile: float | None = None) -> Any:
    """A CVXPY expression. `outputs` is rows x outputs."""
    if loss == "cross_entropy":
        return cp.log_sum_exp(outputs, axis=1) - cp.sum(cp.multiply(np.eye(outputs.shape[1])[y], outputs), axis=1)
    y = y.reshape(outputs.shape)
    known, y = ~np.isnan(y), np.nan_to_num(y)
    each = {
        "hinge": lambda: cp.pos(1 - cp.multiply(2 * y - 1, outputs)),
        "logistic": lambda: cp.logistic(cp.multiply(1 - 2 * y, outputs)),
        "mse": lambda: cp.square(y - outputs),
        "mae": lambda: cp.abs(y - outputs),
        "quantile": lambda: cp.maximum(quantile * (y - outputs), (quantile - 1) * (y - outputs)),
    }[loss]()
    return cp.sum(cp.multiply(known, each), axis=1) / y.shape[1]


def worst_case(losses: Any, uncertainty: Any, p: np.ndarray) -> Any:
    """The adversary's maximum, as the minimum of its dual over variables of its own."""
    level = cp.Variable()
    match uncertainty:
        case torch_ct.CVaR(alpha):
            return level + p @ cp.pos(losses - level) / alpha
        case torch_ct.KLPenalty(tau):
            return tau * cp.log_sum_exp(losses / tau + np.log(p))
        case torch_ct.ChiSquarePenalty(nu):
            return level + (cp.sum_squares(cp.pos(losses - level + nu * p)) - nu**2 * p @ p) / (2 * nu)
        case torch_ct.L1Penalty(rho):
            top = cp.maximum(losses - level, -rho)
            return level + p @ top + cp.pos(cp.max(top) - rho)
    return cp.max(losses)


@dataclass(frozen=True)
class Solution:
    """Clarabel's optimum and its weights, and the objective of the head that it was asked to judge."""

    optimum: float
    weight: np.ndarray
    of_head: float


def solved(objective: Any, constraints: Any = ()) -> float:
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def judge(head, X, y, groups, loss, weight_decay, l1=0.0, quantile=None, uncertainty=None, **more) -> Solution:
    """Takes the arguments of `fit_head`."""
    masses = (groups if groups.ndim == 2 else groups[:, None] == np.unique(groups)).T * more.get("sample_weight", 1.0)
    weight, bias = cp.Variable(head.weight.shape), cp.Variable((1, head.out_features))

    def objective(weight, bias):
        losses = (masses / masses.sum(1, keepdims=True)) @ row_losses(X @ weight.T + bias, y, loss, quantile)
        worst = worst_case(losses + np.array(more.get("offsets", 0.0)), uncertainty, masses.sum(1) / masses.sum())
        ridge = weight_decay * cp.sum_squares(weight) + (weight_decay or 1e-8) * cp.sum_squares(bias)
        return worst + ridge / 2 + l1 * cp.sum(cp.abs(weight))

    given = objective(*(cp.Constant(part.detach().double().numpy()) for part in (head.weight, head.bias[None])))
    return Solution(solved(objective(weight, bias)), weight.value, solved(given) if given.variables() else given.value)
