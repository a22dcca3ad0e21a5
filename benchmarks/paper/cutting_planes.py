"""The paper's nested and level baselines: cutting planes on φ, with an accelerated inner solve for each cut."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from benchmarks.paper.objective import Problem
from torch_ct.dual.centres import find_centre

MAX_QUERIES = 1500


class Run(NamedTuple):
    """A method's output and its oracle calls. Each row of `history` is (Tx, Ty, gap)."""

    x: np.ndarray
    weights: np.ndarray
    history: list[tuple[int, int, float]]
    oracle_seconds: float = 0.0  # measured only for torch_ct with closures
    kernel_seconds: float = 0.0


def solve_slice(problem: Problem, weights: np.ndarray, x: np.ndarray, accuracy: float) -> tuple[np.ndarray, float, int]:
    """Accelerated descent on f(·, weights) until ‖g‖²/2μ ≤ accuracy. Returns the point, that slack and the calls."""
    data_gradient, mu = problem.losses.slice_gradient(weights), problem.mu
    root = np.sqrt(problem.smoothness / mu)
    previous, calls = x, 0
    while True:
        gradient = data_gradient(x) + mu * x
        calls += 1
        descended = x - gradient / problem.smoothness
        if (slack := gradient @ gradient / (2 * mu)) <= accuracy:
            return descended, slack, calls
        x, previous = descended + (root - 1) / (root + 1) * (descended - previous), descended


def _peak(dual, slopes: np.ndarray, heights: np.ndarray, near: np.ndarray, scale: float):
    """Maximize the lowest of the planes over the dual set: the maximizer, the maximum and the planes' multipliers.

    The LP is posed around `near` and in units of `scale`, because its solver's tolerances are absolute.
    """
    at_near = heights + slopes @ near
    result = linprog(
        np.append(np.zeros(len(near)), -1.0),
        A_ub=np.block([[-slopes, np.ones((len(slopes), 1))], [dual.A, np.zeros((len(dual.A), 1))]]),
        b_ub=np.append(at_near - at_near.min(), dual.b - dual.A @ near) / scale,
        bounds=(None, None),
    )
    mixture = np.maximum(-result.ineqlin.marginals[: len(slopes)], 0)
    return near + scale * result.x[:-1], at_near.min() + scale * result.x[-1], mixture / mixture.sum()


def cutting_planes(problem: Problem, tol: float, warm: bool = True, fraction: float = 0.0, level: bool = False) -> Run:
    """Inner solves stop at max(tol/2, fraction·width). With `level` the localizer and epochs are those of CT.

    Centres are the paper's: exact centroids up to four dimensions, and hit-and-run above.
    """
    dual, losses = problem.dual, problem.losses
    y, x = np.zeros(dual.basis.shape[1]), np.zeros(losses.size)
    centre = "centroid" if len(y) <= 4 else "hit_and_run"
    points, slopes, heights, offsets, history = [], np.empty((0, len(y))), np.empty(0), np.empty(0), []
    lower, width, epoch_width, gradient_calls = -np.inf, 0.0, np.inf, 0
    for query in range(1, MAX_QUERIES + 1):
        weights = dual.project(dual.origin + dual.basis @ y)
        x, slack, calls = solve_slice(problem, weights, x if warm else 0 * x, max(tol / 2, fraction * width))
        gradient_calls += calls
        values = losses.values(losses.forward(x))
        value, slope = problem.value(x, weights, values), (values - dual.penalty_slope(weights)) @ dual.basis
        if value - slack > lower:
            lower, best = value - slack, weights
        points.append(x)
        slopes, heights = np.vstack([slopes, slope]), np.append(heights, value - slope @ y)
        offsets = np.append(offsets, slope @ y)
        peak, upper, mixture = _peak(dual, slopes, heights, y, min(1.0, np.sqrt(width)) or 1.0)
        width = upper - lower
        history.append((gradient_calls, query, width))
        if width <= tol:
            break
        if width <= 2 * epoch_width / 3:
            epoch_width, threshold = width, lower + width / 2
        A, b = np.vstack([dual.A, -slopes]), np.append(dual.b, heights - threshold if level else -offsets)
        y, previous = find_centre(centre, A, b, peak if level else y, query), y
        if not level and np.abs(y - previous).max() < 1e-13:
            break  # An inexact cut removed the maximizer, and the localizer has collapsed elsewhere.
    return Run(mixture @ np.array(points), best, history)
