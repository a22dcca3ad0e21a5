"""The saddle-point gap P(x) − φ(w) of any pair, as in the paper's appendix. It shares no code with torch_ct."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from benchmarks.paper.objective import Problem


def primal(problem: Problem, x: np.ndarray) -> float:
    """P(x), exactly."""
    losses = problem.losses.values(problem.losses.forward(x))
    return problem.value(x, problem.dual.best_response(losses), losses)


def minimize_slice(problem: Problem, weights: np.ndarray, x: np.ndarray, accurate) -> tuple[np.ndarray, float]:
    """Run Newton-CG on f(·, weights) from x until `accurate(value, slack)`; return the point and value − slack.

    The slack is ‖g‖²/2μ, so the number returned is below φ(weights) wherever the iteration stops.
    """
    losses, mu = problem.losses, problem.mu

    def evaluate(point):
        state = losses.forward(point)
        return state, problem.value(point, weights, losses.values(state))

    state, value = evaluate(x)
    for remaining in range(60, -1, -1):
        gradient = losses.gradient(state, weights) + mu * x
        slack = gradient @ gradient / (2 * mu)
        if accurate(value, slack) or slack < 1e-15 or not remaining:
            break
        product = losses.hessian(state, weights)
        hessian = LinearOperator((len(x),) * 2, lambda v, product=product: product(v) + mu * v, dtype=float)
        step = cg(hessian, -gradient, rtol=0.03, maxiter=5000)[0]
        while (trial := evaluate(x + step))[1] > value + 1e-4 * gradient @ step + 1e-14 * abs(value):
            step /= 2
        x, (state, value) = x + step, trial
    return x, value - slack


class GapMeter:
    """Upper bounds on the gap, within a share `accuracy` of it. Each solve for φ starts where the last one ended."""

    def __init__(self, problem: Problem, accuracy: float = 1e-4):
        self.problem, self.accuracy, self.start = problem, accuracy, None

    def __call__(self, x: np.ndarray, weights: np.ndarray) -> float:
        if np.abs(self.problem.dual.project(weights) - weights).max() > 1e-10:
            raise ValueError("the weights are outside the dual set, so they give no lower bound")
        upper = primal(self.problem, x)
        self.start, lower = minimize_slice(
            self.problem,
            weights,
            x if self.start is None else self.start,
            lambda value, slack: slack <= self.accuracy * (upper - value),
        )
        return float(upper - lower)
