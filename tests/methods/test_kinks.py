import cvxpy as cp
import numpy as np
import pytest
import torch

from tests.linear_models import LinearTask
from torch_ct import Convexity, GroupDROCertifier, Status
from torch_ct.driver import solver

LOSSES = {
    "hinge": (
        lambda z, s: torch.stack([1 - z * s.sign(), 0 * z]).amax(0),
        lambda z, s: cp.pos(1 - cp.multiply(z, np.sign(s))),
    ),
    "absolute": (lambda z, s: (z - s).abs(), lambda z, s: cp.abs(z - s)),
}


@pytest.mark.parametrize(("loss", "method"), [("hinge", "auto"), ("absolute", "transport")])
def test_a_kink_that_the_method_does_not_know_ends_soon_with_true_bounds(loss, method):
    task, x = LinearTask(LOSSES[loss][0]), cp.Variable(5)
    with pytest.warns(UserWarning, match="use a smooth loss"):
        certificate = GroupDROCertifier(task.model, task.closures, 0.01, method=method).solve(max_passes=1500)
    rows = LOSSES[loss][1](task.features.numpy() @ x[:4] + x[4], task.scores.numpy())
    worst = cp.maximum(*(cp.mean(rows[group::3]) for group in range(3)))
    optimum = cp.Problem(cp.Minimize(worst + 0.005 * cp.sum_squares(x))).solve(cp.CLARABEL)
    assert (certificate.status, certificate.convexity) == (Status.PRECISION_LIMIT, Convexity.PROVED)
    assert certificate.lower <= optimum + 1e-7
    assert task.objective(0.01) <= certificate.upper


def test_a_steep_but_smooth_loss_has_no_kink(monkeypatch):
    searches, search = [], solver.KinkSearch
    monkeypatch.setattr(solver, "KinkSearch", lambda *args: searches.append(search(*args)) or searches[-1])
    task = LinearTask(lambda z, s: torch.nn.functional.huber_loss(z, s, reduction="none", delta=0.01), units=100)
    certifier = GroupDROCertifier(task.model, task.closures, 1e-6)
    certifier._session.run.solver.stalls.kink_patience = 1
    assert certifier.solve(max_passes=1000).certified
    assert searches
