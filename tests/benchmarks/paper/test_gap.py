"""The independent gap evaluator and the oracles under it, against CVXPY and finite differences."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.paper.duals import BoxDual, SimplexDual
from benchmarks.paper.gap import GapMeter, minimize_slice, primal
from benchmarks.paper.losses import LogisticLosses
from benchmarks.paper.objective import Problem
from benchmarks.paper.problems import build

SHARES = np.array([0.5, 0.3, 0.2])


def logistic_losses():
    generator = np.random.default_rng(0)
    members = generator.random((30, 3)) < SHARES
    return LogisticLosses(generator.standard_normal((30, 4)), generator.integers(2, size=30), members)


@pytest.mark.parametrize(
    "make", [logistic_losses, lambda: build("tiny", 30).losses, lambda: build("tiny-bilinear", 30).losses]
)
def test_derivatives_match_finite_differences(make):
    losses = make()
    x, step = np.random.default_rng(1).standard_normal((2, losses.size)) * [[1], [1e-5]]
    state, ahead, behind = map(losses.forward, (x, x + step, x - step))
    gradient = losses.gradient(state, SHARES)
    assert 2 * gradient @ step == pytest.approx(SHARES @ (losses.values(ahead) - losses.values(behind)), rel=1e-6)
    assert losses.slice_gradient(SHARES)(x) == pytest.approx(gradient)
    change = losses.gradient(ahead, SHARES) - losses.gradient(behind, SHARES)
    assert 2 * losses.hessian(state, SHARES)(step) == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize(
    "dual",
    [
        SimplexDual(SHARES),
        SimplexDual(SHARES, rho=0.1),
        SimplexDual(SHARES, nu=0.5),
        BoxDual(2, 0, 4, bound=0.8),
        BoxDual(2, 0, 1, nu=1.0),
    ],
)
def test_the_gap_is_that_of_cvxpy(dual):
    losses = logistic_losses()
    problem, x = Problem(losses, dual, mu=0.1, smoothness=np.inf), np.array([1.0, -0.5, 0.3, 0.0])
    point, w = cp.Variable(4, value=x), cp.Variable(3)
    by_row = cp.logistic(cp.multiply(1 - 2 * losses.labels, losses.features @ point))
    by_group = (losses.members / losses.members.sum(axis=0)).T @ by_row
    if isinstance(dual, BoxDual):
        penalty = dual.bound * cp.sum(w[1:]) + dual.nu / 2 * cp.sum_squares(w[1:])
        inside = [w[0] == 1, w[1:] >= dual.low, w[1:] <= dual.high]
    else:
        penalty = dual.rho * cp.norm1(w - SHARES) + dual.nu / 2 * cp.sum_squares(w - SHARES)
        inside = [w >= 0, cp.sum(w) == 1]
    upper = cp.Problem(cp.Maximize(w @ by_group.value - penalty), inside).solve(cp.CLARABEL) + 0.05 * x @ x
    w.value = dual.origin
    lower = cp.Problem(cp.Minimize(dual.origin @ by_group + 0.05 * cp.sum_squares(point))).solve() - penalty.value

    assert primal(problem, x) == pytest.approx(upper, abs=1e-6)
    assert GapMeter(problem, accuracy=1e-9)(x, dual.origin) == pytest.approx(upper - lower, abs=1e-6)
    assert minimize_slice(problem, dual.origin, x, lambda *_: True)[1] < lower


def test_weights_outside_the_dual_set_are_refused():
    with pytest.raises(ValueError, match="outside the dual set"):
        GapMeter(build("tiny", 30))(np.zeros(20), np.array([0.6, 0.6, 0.0]))
