"""`fit_head` against scikit-learn's fastest solver on the easier problem with fixed, group-balanced weights."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression

import torch_ct
from benchmarks.speed.workloads import Workload

GAP = 1e-6
MAX_CHOLESKY = 2000  # parameters; past this, one Hessian takes longer than a whole fit by the other solvers


@dataclass(frozen=True)
class Setting:
    solver: str
    tol: float
    gap: float


def timed(work: Callable):
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def ordinary_fit(workload: Workload, mu: float, solver: str, tol: float) -> tuple[float, float]:
    """The time of scikit-learn's fit, and its ‖g‖²/2μ in float64."""
    sizes = np.bincount(workload.groups)
    weights = 1 / (len(sizes) * sizes[workload.groups])
    model = LogisticRegression(C=1 / mu, fit_intercept=False, solver=solver, tol=tol, max_iter=10_000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds, _ = timed(lambda: model.fit(workload.features, workload.labels, sample_weight=weights))
    features, x = workload.features.astype(float), model.coef_.T.astype(float)
    if x.shape[1] == 1:
        errors = expit(features @ x) - workload.labels[:, None]
    else:
        errors = softmax(features @ x, axis=1) - np.eye(x.shape[1])[workload.labels]
    return seconds, float(np.square(features.T @ (weights[:, None] * errors) + mu * x).sum() / (2 * mu))


def fastest_setting(workload: Workload, mu: float) -> Setting:
    """Halve each solver's tolerance until it reaches the gap, stops improving, or is slower than another that did.

    If none reaches the gap (float32 may not allow it), the one that came nearest stands in.
    """
    size = workload.features.shape[1] * (1 if workload.loss == "logistic" else workload.labels.max() + 1)
    tried, best = [], math.inf
    for solver in ["newton-cholesky"] * int(size <= MAX_CHOLESKY) + ["newton-cg", "lbfgs"]:
        gaps = []
        # The tolerance bounds the gradient's largest entry, so a much looser one cannot reach the gap.
        for tol in 4 * math.sqrt(2 * mu * GAP) / 2.0 ** np.arange(14):
            seconds, gap = ordinary_fit(workload, mu, solver, tol)
            tried.append((max(gap, GAP), seconds, Setting(solver, float(tol), gap)))
            gaps.append(gap)
            if gap <= GAP:
                best = min(best, seconds)
            if seconds >= best or gaps.count(gap) == (2 if solver == "lbfgs" else 4):
                break
    return min(tried, key=lambda entry: entry[:2])[2]


def compare(workload: Workload, mu: float, setting: Setting, repeats: int) -> dict:
    """The best of `repeats` times on each side, taken in turn."""
    ours, theirs = [], []
    for _ in range(repeats):
        data = workload.features, workload.labels, workload.groups
        seconds, fit = timed(lambda data=data: torch_ct.fit_head(*data, workload.loss, mu, bias=False))
        if not fit.certificate.certified:
            raise RuntimeError(f"fit_head ended {fit.certificate.status}")
        ours.append(seconds)
        theirs.append(ordinary_fit(workload, mu, setting.solver, setting.tol)[0])
    passes = fit.certificate.gradient_calls + fit.certificate.value_calls
    return {"ridge": mu, "ours": min(ours), "theirs": min(theirs), "passes": passes, "setting": setting}
