"""The paper's baselines without a certificate: extragradient, GDA with multiplicative weights, and AGD on the primal.

Each is an endless generator of (calls so far, x, weights) that calls the two oracles equally often. It is stopped from
outside by its true gap, whose evaluation is not counted.
"""

from collections.abc import Callable, Iterator
from itertools import count, product

import numpy as np
from scipy.special import softmax

from benchmarks.paper.cutting_planes import Run
from benchmarks.paper.gap import GapMeter
from benchmarks.paper.objective import Problem

Iterates = Iterator[tuple[int, np.ndarray, np.ndarray]]

STEP_SIZES = tuple(product((0.5, 1.0), (0.1, 1.0, 10.0, 100.0)))  # the paper's grid; those for x are in units of 1/L
HEATS = (300, 1000, 3000)  # the calls after which the worse half of the grid is dropped


def _slopes(problem: Problem, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    state = problem.losses.forward(x)
    return (
        problem.losses.gradient(state, weights) + problem.mu * x,
        problem.losses.values(state) - problem.dual.penalty_slope(weights),
    )


def extragradient(problem: Problem, x_step: float, y_step: float) -> Iterates:
    x, weights = np.zeros(problem.losses.size), problem.dual.origin
    for calls in count(2, 2):
        ahead = x, weights
        for _ in range(2):
            down, up = _slopes(problem, *ahead)
            ahead = x - x_step / problem.smoothness * down, problem.dual.project(weights + y_step * up)
        x, weights = ahead
        yield calls, x, weights


def multiplicative_weights(problem: Problem, x_step: float, y_step: float) -> Iterates:
    x, weights, scores = np.zeros(problem.losses.size), problem.dual.origin, 0.0
    for calls in count(1):
        down, up = _slopes(problem, x, weights)
        x, scores = x - x_step / problem.smoothness * down, scores + y_step * up
        weights = softmax(scores)
        yield calls, x, weights


def primal_agd(problem: Problem) -> Iterates:
    """Nesterov's method on P, whose smoothness is L + 2χμ. Each y-subproblem is solved in closed form."""
    losses, smoothness = problem.losses, problem.smoothness + 2 * problem.coupling * problem.mu
    root = np.sqrt(smoothness / problem.mu)
    x = ahead = np.zeros(losses.size)
    for calls in count(1):
        state = losses.forward(ahead)
        weights = problem.dual.best_response(losses.values(state))
        x, previous = ahead - (losses.gradient(state, weights) + problem.mu * ahead) / smoothness, x
        ahead = x + (root - 1) / (root + 1) * (x - previous)
        yield calls, x, weights


class Runner:
    """Follows a method, and keeps the better of its last and its averaged iterate."""

    def __init__(self, problem: Problem, iterates: Iterates):
        self.iterates, self.meters = iterates, [GapMeter(problem, accuracy=1e-2) for _ in range(2)]
        self.calls, self.steps, self.x_sum, self.weight_sum = 0, 0, 0.0, 0.0
        self.gap, self.output, self.history = np.inf, (), []

    def advance(self, until: float) -> None:
        for calls, x, weights in self.iterates:
            self.calls, self.steps = calls, self.steps + 1
            self.x_sum, self.weight_sum = self.x_sum + x, self.weight_sum + weights
            if calls >= until:
                break
        pairs = [(x, weights), (self.x_sum / self.steps, self.weight_sum / self.steps)]
        gaps = [meter(*pair) for meter, pair in zip(self.meters, pairs, strict=True)]
        self.gap, self.output = min(gaps), pairs[np.argmin(gaps)]
        self.history.append((self.calls, self.calls, self.gap))

    def finish(self, tol: float, max_calls: int) -> Run:
        """Go on to a gap of `tol`, looking every 20% more calls, and every 4% over the last two digits."""
        while self.gap > tol and self.calls < max_calls:
            self.advance(min(max_calls, self.calls * (1.04 if self.gap < 100 * tol else 1.2)))
        return Run(*self.output, self.history)


def tuned(method: Callable[[Problem, float, float], Iterates], problem: Problem, tol: float, max_calls: int) -> Run:
    """Race the grid of step sizes by successive halving, and count the calls of the winner alone."""
    runners = [Runner(problem, method(problem, *steps)) for steps in STEP_SIZES]
    for heat in HEATS:
        for runner in runners:
            if runner.gap > tol:
                runner.advance(min(heat, max_calls))
        runners = sorted(runners, key=lambda runner: runner.gap)[: len(runners) // 2]
    return runners[0].finish(tol, max_calls)
