"""Other libraries on the easier problem: logistic regression with fixed, group-balanced weights and the same ridge."""

from collections.abc import Callable
from functools import partial

import numpy as np
from cyanure.estimators import Classifier
from glum import GeneralizedLinearRegressor
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression
from threadpoolctl import ThreadpoolController

from benchmarks.speed.workloads import Workload

MAX_CHOLESKY = 2_100  # parameters; past this, one Hessian takes longer than a whole fit by the other solvers
_OPENMP = ThreadpoolController().select(user_api="openmp").lib_controllers

Solver = Callable[[Workload, np.ndarray, float, float], np.ndarray]  # (workload, row weights, ridge, tol) -> head


def solvers(workload: Workload) -> dict[str, Solver]:
    """Those that can solve this workload's problem, with the likely fastest first."""
    binary = workload.classes == 2
    parameters = workload.with_ones.shape[1] * (1 if binary else workload.classes)
    names = ["newton-cg", "lbfgs"] + ["newton-cholesky"] * (parameters <= MAX_CHOLESKY)
    found = {name: partial(_scikit_learn, solver=name) for name in names}
    if binary:
        found["liblinear"] = partial(_scikit_learn, solver="liblinear")
        found["liblinear, dual"] = partial(_scikit_learn, solver="liblinear", dual=True)
        found["saga"] = partial(_scikit_learn, solver="saga")
    if binary and parameters <= MAX_CHOLESKY:
        found |= {f"glum, {name}": partial(_glum, solver=name) for name in ("irls-ls", "lbfgs")}
    if np.ptp(np.bincount(workload.groups)) == 0:  # Cyanure takes no row weights
        found |= {f"Cyanure, {name}": partial(_cyanure, solver=name) for name in ("qning-miso", "qning-ista")}
    return found


def balanced_weights(workload: Workload) -> np.ndarray:
    sizes = np.bincount(workload.groups)
    return 1 / (len(sizes) * sizes[workload.groups])


def gap_of(head: np.ndarray, workload: Workload, ridge: float) -> float:
    """‖g‖²/2μ in float64, which bounds how far the head's objective is above the optimum."""
    features, x = workload.with_ones.astype(float), head.T.astype(float)
    errors = expit(features @ x) if x.shape[1] == 1 else softmax(features @ x, axis=1)
    errors -= workload.labels[:, None] == (1 if x.shape[1] == 1 else np.arange(x.shape[1]))
    gradient = features.T @ (balanced_weights(workload)[:, None] * errors) + ridge * x
    return float(np.square(gradient).sum() / (2 * ridge))


def _scikit_learn(workload: Workload, weights: np.ndarray, ridge: float, tol: float, **options) -> np.ndarray:
    model = LogisticRegression(C=1 / ridge, fit_intercept=False, tol=tol, max_iter=10_000, random_state=0, **options)
    return model.fit(workload.with_ones, workload.labels, sample_weight=weights).coef_


def _glum(workload: Workload, weights: np.ndarray, ridge: float, tol: float, solver: str) -> np.ndarray:
    # glum penalizes half the deviance, which is the logistic loss.
    model = GeneralizedLinearRegressor(
        family="binomial", alpha=ridge, fit_intercept=False, solver=solver, gradient_tol=tol, max_iter=10_000
    )
    return model.fit(workload.with_ones, workload.labels, sample_weight=weights).coef_[None]


def _cyanure(workload: Workload, _: np.ndarray, ridge: float, tol: float, solver: str) -> np.ndarray:
    loss = "logistic" if workload.classes == 2 else "multiclass-logistic"
    options = {"tol": tol, "solver": solver, "max_iter": 10_000, "duality_gap_interval": 5, "verbose": False}
    model = Classifier(loss, "l2", fit_intercept=False, lambda_1=ridge, **options)
    model.fit(workload.with_ones, workload.labels)
    for library in _OPENMP:  # Cyanure leaves dynamic threads on for the whole process, under which oneDNN miscomputes
        library.dynlib.omp_set_dynamic(0)
    return model.coef_.reshape(workload.with_ones.shape[1], -1).T
