"""CVXPY on the same problem, and other solvers on the easier one in which the groups' weights are given."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from sklearn.linear_model import LogisticRegression, QuantileRegressor
from sklearn.svm import LinearSVC

from benchmarks.kinks.workloads import Workload

Head = tuple[np.ndarray, float]  # weights and bias
TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8)
_FREE_BIAS = (10.0, 1000.0)  # LIBLINEAR penalizes the bias, less the larger its column is, and is then slower


def _row_losses(work: Workload, outputs: Any) -> Any:
    if work.loss == "quantile":
        return cp.pos(work.y - outputs) - (1 - work.quantile) * (work.y - outputs)
    if work.loss == "mse":
        return cp.square(outputs - work.y)
    margins = cp.multiply(2 * work.y - 1, outputs)
    return cp.pos(1 - margins) if work.loss == "hinge" else cp.logistic(-margins)


def _penalty(work: Workload, weight: Any, bias: Any) -> Any:
    ridge = work.weight_decay / 2 * cp.sum_squares(weight) if work.weight_decay else 0.0
    return ridge + work.bias_decay / 2 * cp.square(bias) + (work.l1 * cp.norm1(weight) if work.l1 else 0.0)


def _group_losses(work: Workload, weight: Any, bias: Any) -> Any:
    rows = np.arange(len(work.y))
    means = sparse.csr_array((1 / np.bincount(work.groups)[work.groups], (work.groups, rows)))
    if work.loss != "mse":
        return means @ _row_losses(work, work.X @ weight + bias)
    members = (rows[work.groups == group] for group in range(means.shape[0]))  # a cone for each group, not each row
    return cp.hstack([cp.sum_squares(work.X[own] @ weight + bias - work.y[own]) / len(own) for own in members])


def clarabel(work: Workload) -> Head | None:
    """To the same gap as `fit_head`, and on one thread. None if it fails."""
    weight, bias = cp.Variable(work.X.shape[1]), cp.Variable()
    objective = cp.max(_group_losses(work, weight, bias)) + _penalty(work, weight, bias)
    options = {"tol_gap_abs": work.tol, "tol_gap_rel": work.tol, "tol_feas": 1e-6, "max_threads": 1}
    try:
        cp.Problem(cp.Minimize(objective)).solve("CLARABEL", **options)
    except cp.SolverError:
        return None
    return weight.value, float(bias.value)


def objective_of(head: Head, work: Workload, weights: np.ndarray | None = None) -> float:
    """For the worst group, or at these weights."""
    weight, bias = map(cp.Constant, head)
    losses = _group_losses(work, weight, bias).value
    return float((losses.max() if weights is None else weights @ losses) + _penalty(work, weight, bias).value)


def fixed_weight_peer(work: Workload, weights: np.ndarray) -> tuple[str, list[list[Callable[[], Head]]]]:
    """Its name, and its runs: for each setting, from a loose tolerance to a tight one. Idle groups are left out."""
    kept = weights[work.groups] > 1e-3 * work.tol
    X, y, shares = work.X[kept], work.y[kept], (weights / np.bincount(work.groups))[work.groups[kept]]
    if sparse.issparse(X):
        X = sparse.csr_matrix((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)

    def run_of(estimator: Any) -> Callable[[], Head]:
        def run() -> Head:
            estimator.fit(X, y, sample_weight=shares * len(y))
            return np.ravel(estimator.coef_), float(np.ravel(estimator.intercept_)[0])

        return run

    if work.loss == "hinge":
        options = {"loss": "hinge", "C": 1 / (work.weight_decay * len(y)), "max_iter": 20_000}
        return "LIBLINEAR", [[run_of(LinearSVC(tol=tol, **options)) for tol in TOLERANCES]]
    if work.loss == "logistic":
        options = {"l1_ratio": 1, "C": 1 / (work.l1 * len(y)), "solver": "liblinear"}
        ladders = ([LogisticRegression(tol=t, intercept_scaling=s, **options) for t in TOLERANCES] for s in _FREE_BIAS)
        return "LIBLINEAR", [list(map(run_of, ladder)) for ladder in ladders]
    if work.loss == "quantile":
        options = {"quantile": work.quantile, "alpha": work.l1}
        return "QuantileRegressor", [[run_of(QuantileRegressor(solver=s, **options))] for s in ("highs", "highs-ipm")]
    return "skglm", [_skglm_runs(X, y, shares, work.l1)]


def _skglm_runs(X: Any, y: np.ndarray, shares: np.ndarray, l1: float) -> list[Callable[[], Head]]:
    """Its weighted loss fails on sparse rows, so the rows are scaled beforehand, with a free column for the bias.

    Dense columns are centred too, which speeds it up. Its squared error has a factor of one half.
    """
    scales = np.sqrt(shares * len(y))[:, None]
    if sparse.issparse(X):
        means, columns = np.zeros(X.shape[1]), sparse.csc_matrix(sparse.hstack([X.multiply(scales), scales]))
    else:
        means = shares @ X
        columns = np.asfortranarray(np.hstack([(X - means) * scales, scales]))

    def run(tol: float) -> Head:
        from skglm import datafits, penalties, solvers  # it is slow to import, and no dependency of the tests

        solver = solvers.AndersonCD(tol=tol, max_iter=200, fit_intercept=False)
        penalty = penalties.WeightedL1(l1 / 2, np.append(np.ones(X.shape[1]), 0.0))
        found = solver.solve(columns, y * scales[:, 0], datafits.Quadratic(), penalty)[0]
        return found[:-1], float(found[-1] - means @ found[:-1])

    return [partial(run, tol) for tol in TOLERANCES]
