"""The timing benchmarks run, on data too small to time."""

import numpy as np

from benchmarks.scale import __main__ as scale
from benchmarks.scale.job import measure
from benchmarks.speed import yardstick
from benchmarks.speed.workloads import Workload
from tests.linear import make_data


def test_the_yardstick_solves_the_balanced_problem():
    workload = Workload(*map(np.asarray, make_data(rows=91)))
    assert yardstick.robust_fit(workload, 1e-3) < 40


def test_a_scale_job_certifies_from_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(scale, "CACHE", tmp_path)
    monkeypatch.setattr("benchmarks.scale.job.anonymous_bytes", lambda: 0)  # it needs Linux
    assert measure(scale.write_data(2000, 8), 5)["status"] == "certified"
