"""Other tools on the paper's two Adult problems, each timed until its point is truly within a gap of the optimum.

A peer's clock stops while its point is judged, and it needs no certificate. Tuned peers get their best steps free.
"""

import math
import time
from collections.abc import Iterator
from itertools import count, product

import cooper
import cvxpy as cp
import numpy as np
import torch
import torch.nn.functional as F
from scipy.optimize import minimize
from scipy.special import expit, softmax

import torch_ct
from benchmarks.paper.gap import GapMeter, primal
from benchmarks.paper.library import solve
from benchmarks.paper.problems import Problem
from benchmarks.speed.yardstick import timed

GAPS = (1e-3, 1e-6)


class Race:
    """Times to each of `GAPS`; inf where it was not reached."""

    def __init__(self, problem: Problem, limit: float):
        self.problem, self.limit = problem, limit
        run = solve(problem, "auto", 1e-9)
        self.optimum = primal(problem, run.x) - GapMeter(problem)(run.x, run.weights)  # an independent lower bound

    def excess(self, x) -> float:
        return primal(self.problem, np.asarray(x, dtype=float).ravel()) - self.optimum

    def by_tolerance(self, fit, tolerances) -> list[float]:
        """`fit(tolerance)` is called afresh, from loose to tight."""
        times = [math.inf] * len(GAPS)
        for tolerance in tolerances:
            seconds, x = timed(lambda tolerance=tolerance: fit(tolerance))
            times = [min(old, seconds) if self.excess(x) <= gap else old for old, gap in zip(times, GAPS, strict=True)]
        return times

    def follow(self, points: Iterator, limit: float) -> tuple[list[float], float]:
        """The times of an iterative peer, and the least excess that it reached."""
        times, clock, least = [math.inf] * len(GAPS), 0.0, math.inf
        while clock < limit and times[-1] == math.inf:
            seconds, x = timed(lambda: next(points))
            clock, least = clock + seconds, min(least, self.excess(x))
            times = [min(old, clock) if least <= gap else old for old, gap in zip(times, GAPS, strict=True)]
        return times, least

    def tuned(self, method, grid) -> list[float]:
        """Each setting runs for a tenth of the limit, and the best two for all of it."""
        with np.errstate(all="ignore"):
            ranked = sorted(grid, key=lambda steps: self.follow(method(self.problem, *steps), self.limit / 10)[1])
            results = [self.follow(method(self.problem, *steps), self.limit)[0] for steps in ranked[:2]]
        return np.min(results, axis=0).tolist()


def _parts(problem: Problem) -> list[tuple[np.ndarray, np.ndarray]]:
    losses = problem.losses
    return [(losses.features[rows].toarray(), losses.labels[rows].astype(float)) for rows in losses.members.T]


def _linearize(parts, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, rows = [], []
    for features, labels in parts:
        logits = features @ x
        values.append(np.mean(np.logaddexp(0, logits) - labels * logits))
        rows.append((expit(logits) - labels) @ features / len(labels))
    return np.array(values), np.array(rows)


def clarabel(problem: Problem, tolerance: float) -> np.ndarray:
    losses, x = problem.losses, cp.Variable(problem.losses.size)
    signs = 1.0 - 2 * losses.labels
    groups = [
        cp.sum(cp.logistic(cp.multiply(signs[rows], losses.features[rows] @ x))) / rows.sum()
        for rows in losses.members.T
    ]
    objective = cp.Minimize(cp.max(cp.hstack(groups)) + problem.mu / 2 * cp.sum_squares(x))
    cp.Problem(objective).solve(cp.CLARABEL, tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance)
    return x.value


def slsqp(race: Race) -> list[float]:
    """The epigraph form, with exact gradients and one pass for each point."""
    parts, mu, seen, history = _parts(race.problem), race.problem.mu, {}, []

    def at(z):
        if z.tobytes() not in seen:
            seen[z.tobytes()] = _linearize(parts, z[:-1])
        return seen[z.tobytes()]

    below = {
        "type": "ineq",
        "fun": lambda z: z[-1] - at(z)[0],
        "jac": lambda z: np.column_stack([-at(z)[1], np.ones(len(parts))]),
    }
    began = time.perf_counter()
    minimize(
        lambda z: (z[-1] + mu / 2 * z[:-1] @ z[:-1], np.append(mu * z[:-1], 1)),
        np.append(np.zeros(race.problem.losses.size), math.log(2)),
        jac=True,
        method="SLSQP",
        constraints=below,
        callback=lambda z: history.append((time.perf_counter() - began, z[:-1].copy())),
        options={"ftol": 1e-11, "maxiter": 1000},
    )
    judged = [(seconds, race.excess(x)) for seconds, x in history]
    return [min((seconds for seconds, excess in judged if excess <= gap), default=math.inf) for gap in GAPS]


def online_dro(problem: Problem, batch: int | None, step: float, weight_step: float) -> Iterator[np.ndarray]:
    """Sagawa et al.'s method with momentum: full batches, or `batch` rows a group with a decaying step."""
    parts, generator = _parts(problem), np.random.default_rng(0)
    x, velocity, logits = np.zeros(problem.losses.size), 0.0, np.zeros(len(parts))
    for t in count(1):
        picks = [slice(None) if batch is None else generator.integers(len(labels), size=batch) for _, labels in parts]
        values, rows = _linearize([(X[pick], y[pick]) for (X, y), pick in zip(parts, picks, strict=True)], x)
        logits += weight_step * values
        velocity = 0.9 * velocity + softmax(logits) @ rows + problem.mu * x
        x = x - step * velocity / (1 if batch is None else 1 + t / 200)
        if t % (5 if batch is None else 50) == 0:
            yield x


def _closures(problem: Problem, x: torch.Tensor) -> list:
    parts = [tuple(map(torch.from_numpy, part)) for part in _parts(problem)]
    return [lambda X=X, y=y: F.binary_cross_entropy_with_logits(X @ x, y) for X, y in parts]


def cooper_gda(problem: Problem, step: float, dual_step: float) -> Iterator[np.ndarray]:
    """Simultaneous descent with momentum, and ascent on multipliers that have the problem's cap."""
    x = torch.zeros(problem.losses.size, dtype=torch.float64, requires_grad=True)
    objective, *limited = _closures(problem, x)
    multiplier = cooper.multipliers.DenseMultiplier(num_constraints=len(limited), dtype=torch.float64)

    class Constrained(cooper.ConstrainedMinimizationProblem):
        def __init__(self):
            super().__init__()
            self.limits = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

        def compute_cmp_state(self):
            state = cooper.ConstraintState(violation=torch.stack([loss() for loss in limited]) - problem.dual.bound)
            return cooper.CMPState(objective() + problem.mu / 2 * x @ x, observed_constraints={self.limits: state})

    optimizer = cooper.optim.SimultaneousOptimizer(
        Constrained(),
        primal_optimizers=torch.optim.SGD([x], step, momentum=0.9),
        dual_optimizers=torch.optim.SGD(multiplier.parameters(), dual_step, maximize=True),
    )
    while True:
        for _ in range(5):
            optimizer.roll()
            multiplier.weight.data.clamp_(max=problem.dual.high)
        yield x.detach().numpy().copy()


def worst_group(problem: Problem, limit: float) -> dict[str, list[float]]:
    race, losses = Race(problem, limit), problem.losses
    data = losses.features.toarray(), losses.labels, losses.members.argmax(1)

    def ours(tol):
        return torch_ct.fit_head(*data, "logistic", problem.mu, False, tol=tol).head.weight.detach()

    return {
        "fit_head": race.by_tolerance(ours, GAPS * 3),
        "CVXPY with Clarabel": race.by_tolerance(lambda tol: clarabel(problem, tol), (1e-3, 1e-5, 1e-7)),
        "SciPy's SLSQP": slsqp(race),
        "online group DRO, tuned": race.tuned(online_dro, product((None, 256), (0.1, 0.5, 2.0), (0.1, 1.0))),
    }


def constrained(problem: Problem, limit: float) -> dict[str, list[float]]:
    race = Race(problem, limit)

    def ours(tol):
        model = torch.nn.ParameterList([torch.zeros(problem.losses.size, dtype=torch.float64)])
        objective, *limited = _closures(problem, model[0])
        limits = {j: (loss, problem.dual.bound) for j, loss in enumerate(limited)}
        torch_ct.ConstrainedCertifier(model, objective, limits, problem.mu, problem.dual.high, tol=tol).solve()
        return model[0].detach()

    return {
        "ConstrainedCertifier": race.by_tolerance(ours, GAPS * 2),
        "Cooper, tuned": race.tuned(cooper_gda, product((0.3, 1.0, 2.0), (0.01, 0.1, 1.0))),
    }
