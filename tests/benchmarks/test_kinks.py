"""The peers of the benchmark of kinks solve the problems that `fit_head` solves."""

import numpy as np
import pytest

from benchmarks.kinks import peers
from benchmarks.kinks.workloads import Workload, acs_hours
from tests.kinked import diabetes

TABLE = diabetes()
PROBLEMS = {
    "hinge": {"weight_decay": 1e-2},
    "quantile": {"quantile": 0.9, "weight_decay": 0, "l1": 1e-2},
    "logistic": {"weight_decay": 0, "l1": 1e-2},
    "mse": {"weight_decay": 0, "l1": 1e-2},
}


@pytest.mark.parametrize("loss", PROBLEMS)
def test_every_peer_reaches_the_certified_optimum(loss):
    work = Workload(TABLE.X, TABLE.targets(loss), TABLE.groups, loss, **PROBLEMS[loss])
    certificate = work.fit().certificate
    assert peers.objective_of(peers.clarabel(work), work) == pytest.approx(certificate.upper, abs=1e-5)
    weights = np.array(list(certificate.weights.values()))
    name, ladders = peers.fixed_weight_peer(work, weights)
    if name != "skglm":  # which the tests do not install
        assert certificate.lower <= peers.objective_of(ladders[0][-1](), work, weights) <= certificate.upper + 1e-4


def test_a_lasso_on_raw_census_columns_keeps_its_lower_bound_while_its_zeros_settle():
    try:
        work = acs_hours(10_000, "mse", weight_decay=0, l1=1e-2)
    except OSError as error:
        pytest.skip(str(error))
    assert work.fit().certificate.certified
