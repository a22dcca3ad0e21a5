"""The price of float64 follows the device."""

import pytest
import torch

from torch_ct.kernels.costs import Costs, float64_slowdown
from torch_ct.kernels.curvature import CurvaturePlan


@pytest.mark.parametrize(
    ("device", "capability", "slowdown"),
    [("cpu", None, 3), ("cuda", (9, 0), 3), ("cuda", (8, 9), 64), ("mps", None, 64)],
)
def test_only_some_devices_have_fast_float64(device, capability, slowdown, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setattr(torch.version, "hip", None)
    assert float64_slowdown(torch.device(device)) == slowdown


def test_slow_float64_rules_out_a_wide_hessian_and_makes_the_jacobian_dearer():
    fast, slow = (Costs(20_000, 1500, 1, 1500, False, slowdown) for slowdown in (3, 64))
    assert CurvaturePlan.choose(fast, fast, 40).subspace.ends_whole
    assert not CurvaturePlan.choose(slow, slow, 40).subspace.ends_whole
    assert slow.jacobian(40, has_factors=True) > 5 * fast.jacobian(40, has_factors=True)
