"""How many copies of the parameters a run holds, and the refusal of a problem that cannot fit."""

import sys

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.linear import closures
from tests.tuning.test_growth import Tally
from torch_ct import GroupDROCertifier, fit_head
from torch_ct.methods.quasi_newton import memory, sqp
from torch_ct.problem import room

WIDTH, CPU = 64, torch.device("cpu")
GENERATOR = torch.Generator().manual_seed(0)
X, Y, G = torch.randn(4, WIDTH, generator=GENERATOR), torch.tensor([0, 1, 2, WIDTH - 1]), torch.arange(4)
LOSSES = {
    "matched": F.cross_entropy,
    "proved": lambda outputs, targets: F.multi_margin_loss(outputs, targets, p=2),
    "probed": lambda outputs, targets: -outputs.softmax(1).gather(1, targets[:, None]).pow(0.5).log().mean(),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("loss", "millions", "most"), [("proved", 1, 40), ("matched", 40, 25), ("probed", 1, 60)])
def test_the_copies_of_a_large_head_are_within_the_estimate(loss, millions, most, monkeypatch):
    """The budgets shrink with the head, so that a small one is treated as one of so many parameters would be."""
    for module in (memory, sqp):
        monkeypatch.setattr(module, "MEMORY_BUDGET", module.MEMORY_BUDGET * WIDTH**2 // (millions * 10**6))
    model = nn.Linear(WIDTH, WIDTH, bias=False)
    with Tally() as tally:
        GroupDROCertifier(model, closures(model, X, Y, G, LOSSES[loss]), 1.0, tol=1e-3).solve(max_passes=60)
    assert 18 <= tally.peak / (8 * WIDTH**2) <= most


def test_a_head_that_cannot_fit_is_refused_with_an_estimate(monkeypatch):
    monkeypatch.setattr(room, "free_bytes", lambda _: 10**8)
    model, features = nn.Linear(1000, 1000), torch.ones(4, 1000)
    with pytest.raises(ValueError, match=r"1,001,000 parameters.* 0\.2 to 0\.4 GB.* only 0\.1 GB"):
        GroupDROCertifier(model, closures(model, features, Y, G))
    with pytest.raises(ValueError, match=r"1,000,000 parameters.* GB"):
        fit_head(features, torch.zeros(4, 1000), G, loss="mse")

    model.weight.requires_grad_(False)
    certifier = GroupDROCertifier(model, closures(model, features, Y, G))
    model.weight.requires_grad_(True)
    with pytest.raises(ValueError, match=r"only 0\.1 GB"):
        certifier.step()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such limits")
def test_the_limits_of_the_process_and_its_container_count(monkeypatch, tmp_path):
    import resource

    monkeypatch.setattr(room, "_CGROUPS", tmp_path)
    monkeypatch.setattr(room, "_sizes", lambda _: {"MemAvailable": 900, "RssAnon": 100, "VmSize": 300, "VmData": 200})
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    (tmp_path / "memory.max").write_text("max\n")
    assert room.free_bytes(CPU) == 900
    (tmp_path / "memory.max").write_text("800\n")
    assert room.free_bytes(CPU) == 700
    monkeypatch.setattr(resource, "getrlimit", lambda _: (500, 500))
    assert room.free_bytes(CPU) == 200
