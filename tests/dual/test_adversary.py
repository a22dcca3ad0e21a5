"""Each adversary's best response and proximal step, and the QP on top of them, against CVXPY."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

from torch_ct import ChiSquarePenalty, CVaR, KLPenalty, L1Penalty
from torch_ct.dual.quadratic import maximize_quadratic

KINDS = {
    "worst": (CVaR(1e-9), lambda w, p: 0),
    "cvar": (CVaR(0.4), lambda w, p: 0),
    "l1": (L1Penalty(0.3), lambda w, p: 0.3 * cp.norm1(w - p)),
    "chi_square": (ChiSquarePenalty(2.0), lambda w, p: cp.sum_squares(w - p)),
    "kl": (KLPenalty(0.2), lambda w, p: 0.2 * cp.sum(cp.rel_entr(w, p))),
}


@dataclass
class Quadratic:
    """w @ losses - |w @ rows|^2 / 2."""

    losses: np.ndarray
    rows: np.ndarray

    def slope(self, w):
        return self.losses - self.rows @ (w @ self.rows)

    def curvature(self, index):
        return self.rows[index] @ self.rows[index].T


def build(kind, size):
    rng = np.random.default_rng(size)
    p = rng.dirichlet(np.full(size, 3.0))
    adversary = KINDS[kind][0]._adversary(p)

    def maximize(value):
        w = cp.Variable(size, nonneg=True)
        caps = [w <= p / 0.4] if kind == "cvar" else []
        best = cp.Problem(cp.Maximize(value(w) - KINDS[kind][1](w, p)), [cp.sum(w) == 1, *caps]).solve(cp.CLARABEL)
        return best, w.value

    return rng, adversary, maximize


@pytest.mark.parametrize("kind", KINDS)
def test_the_best_response(kind):
    rng, adversary, maximize = build(kind, 7)
    losses = rng.normal(size=7)
    value, w = adversary.best(losses)
    assert value == pytest.approx(maximize(lambda w: w @ losses)[0], abs=1e-6)
    assert value == pytest.approx(w @ losses - adversary.penalty(w), abs=1e-14)
    assert adversary.domain.contains(w)


@pytest.mark.parametrize("kind", KINDS)
def test_the_proximal_step(kind):
    rng, adversary, maximize = build(kind, 7)
    target = 0.3 * rng.normal(size=7)
    expected = maximize(lambda w: -cp.sum_squares(w - target) / (2 * 0.7))[1]
    assert adversary.prox(target, 0.7) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("error")
def test_losses_near_overflow(kind):
    adversary = build(kind, 3)[1]
    value, w = adversary.best(np.array([1e308, 0.0, 1e308]))
    assert 1e307 < value < np.inf
    assert adversary.domain.contains(w)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("size", "rank", "scale"), [(5, 8, 1.0), (60, 3, 1.0), (12, 4, 30.0)])
def test_the_qp(kind, size, rank, scale):
    rng, adversary, maximize = build(kind, size)
    model = Quadratic(rng.normal(size=size), scale * rng.normal(size=(size, rank)))
    w = maximize_quadratic(adversary, model, adversary.best(model.losses)[1])
    value = w @ model.losses - np.square(w @ model.rows).sum() / 2 - adversary.penalty(w)
    assert adversary.domain.contains(w)
    assert value == pytest.approx(
        maximize(lambda w: w @ model.losses - cp.sum_squares(w @ model.rows) / 2)[0], abs=1e-5
    )
