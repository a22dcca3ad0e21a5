"""The timing benchmarks run, on data too small to time."""

import numpy as np
import pytest
from torch import nn

from benchmarks.scale import __main__ as scale
from benchmarks.scale.job import measure
from benchmarks.speed import certifier, grid, ordinary, pieces, yardstick
from benchmarks.speed.workloads import Workload, gaussian_table
from tests.linear import make_data


@pytest.mark.parametrize("classes", [2, 3])
def test_every_peer_solves_the_same_problem(classes):
    features, labels, _ = map(np.asarray, make_data(rows=90))
    for sizes in ([30, 30, 30], [10, 20, 60]):
        workload = Workload(features, labels % classes, np.repeat(np.arange(3), sizes))
        for solver in ordinary.solvers(workload):
            head = yardstick.ordinary_fit(workload, 1e-2, solver, 1e-9)()
            assert ordinary.gap_of(head, workload, 1e-2) < yardstick.GAP < ordinary.gap_of(head, workload, 2e-2), solver


def test_the_grid_compares_with_the_loosest_setting_that_reaches_the_gap(tmp_path, monkeypatch):
    workload = gaussian_table(200, 5, 3)
    monkeypatch.setattr(yardstick, "solvers", lambda work: {"lbfgs": ordinary.solvers(work)["lbfgs"]})
    monkeypatch.setattr(yardstick, "TURN_SECONDS", 0)
    monkeypatch.setattr(grid, "WORKLOADS", {"tiny": (lambda: workload, [1e-3])})
    monkeypatch.setattr(grid, "SETTINGS", tmp_path / "settings.json")
    monkeypatch.setattr(grid, "PLOT", tmp_path / "speed.png")
    (result,) = grid.comparisons()
    looser = yardstick.ordinary_fit(workload, 1e-3, "lbfgs", 2 * result.peer.tol)()
    assert result.peer.gap <= yardstick.GAP < ordinary.gap_of(looser, workload, 1e-3)
    assert result.weak_bias_passes <= 1.5 * result.passes < 40
    grid.report()
    assert grid.PLOT.exists()


def test_lbfgs_solves_the_problem_of_the_other_peers():
    workload = gaussian_table(200, 5, 3)
    model, closures = certifier.closures_of(workload)
    gap = certifier.lbfgs(model, closures, 1e-3)[1]
    head = np.append(model.weight.detach(), model.bias.detach())[None]
    assert ordinary.gap_of(head, workload, 1e-3) == pytest.approx(gap) and gap <= yardstick.GAP


def test_the_certifier_is_compared_on_a_layer_and_behind_a_backbone(monkeypatch):
    monkeypatch.setattr(yardstick, "TURNS", 1)
    monkeypatch.setattr(yardstick, "TURN_SECONDS", 0)
    assert certifier.linear_row("tiny", gaussian_table(200, 5, 3), 1e-3)[-1] != "0.00×"  # LBFGS reached the gap
    task = certifier.frozen(nn.Linear(4, 6).double(), 6, *make_data(rows=90))
    task.model.double()
    assert certifier.frozen_row("tiny", task)[:2] == ["tiny", "90"]


def test_few_and_many_pieces_are_the_same_problem():
    few, many = pieces.in_batches(2, rows=200), pieces.in_batches(20, rows=200)
    assert few() == many()
    assert pieces.in_closures(True, rows=320)() == pytest.approx(pieces.in_closures(False, rows=320)(), abs=3)


def test_a_scale_job_certifies_from_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(scale, "CACHE", tmp_path)
    monkeypatch.setattr("benchmarks.scale.job.anonymous_bytes", lambda: 0)  # it needs Linux
    assert measure(scale.write_data(2000, 8), 5)["status"] == "certified"
