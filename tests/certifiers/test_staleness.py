"""Whatever changes after a solve, and however, its bounds are not reported again."""

import contextlib
import math
from array import array
from dataclasses import make_dataclass
from types import ModuleType, SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.linear import DECAY, closures, flat, make_data, make_model
from torch_ct import ConstrainedCertifier, GroupDROCertifier
from torch_ct.certifiers.captured import captured_by

X, Y, G = make_data(rows=30)


def build():
    """The last column is empty, so its weights are zero at the optimum."""
    frozen, norm = nn.Linear(4, 4, bias=False).double().requires_grad_(False), nn.BatchNorm1d(4, affine=False).double()
    nn.init.eye_(frozen.weight)
    task = SimpleNamespace(model=nn.Sequential(frozen, norm, make_model()).eval(), scale=1.0)
    task.array = (X * torch.tensor([1, 1, 1, 0])).numpy()
    nn.init.zeros_(task.model[2].weight)

    def loss(k):
        return task.scale * F.cross_entropy(task.model(torch.from_numpy(task.array[k::3])), Y[k::3])

    task.losses = {k: lambda k=k: loss(k) for k in range(3)}
    return task, GroupDROCertifier(task.model, task.losses, DECAY, 1e-3)


EDITS = {
    "numpy": lambda task: task.array.__imul__(2),
    "an unused column": lambda task: task.array.__setitem__((slice(None), 3), Y.numpy()),
    "rebound array": lambda task: setattr(task, "array", -task.array),
    "rebound number": lambda task: setattr(task, "scale", 1.001),
    "frozen layer": lambda task: task.model[0].weight.data.mul_(2),
    "buffer": lambda task: task.model[1].running_mean.data.add_(1),
    "trainable set": lambda task: task.model[2].bias.requires_grad_(False),
    "replaced closure": lambda task: task.losses.update({0: lambda old=task.losses[0]: 2 * old()}),
    "added closure": lambda task: task.losses.update({3: lambda: 2 * task.losses[1]()}),
}


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_after_an_edit_there_are_no_bounds_until_the_next_solve(edit):
    task, certifier = build()
    assert certifier.solve() == certifier.certificate and certifier.done
    before = certifier.state_dict()
    edit(task)
    assert certifier.certificate.gap == math.inf and not certifier.done
    with pytest.raises(ValueError, match="another problem"):
        certifier.load_state_dict(before)

    resumed = GroupDROCertifier(task.model, task.losses, DECAY, 1e-3)
    resumed.load_state_dict(certifier.state_dict())
    assert resumed.certificate.gap == math.inf

    certificate = certifier.solve()
    ridge = sum(p.square().sum() for p in task.model.parameters() if p.requires_grad)
    own = max(loss() for loss in task.losses.values()) + DECAY / 2 * ridge
    assert certificate.certified and certificate.upper == pytest.approx(own.item(), abs=1e-9)


def test_a_change_that_neither_the_probe_nor_the_stored_point_shows_leaves_no_bound():
    model, inputs, counts = nn.Linear(1, 1).double(), torch.linspace(0, 40, 30).double()[:, None], torch.ones(30)
    nn.init.ones_(model.weight)
    losses = closures(model, inputs, counts, G, lambda z, t: F.poisson_nll_loss(z[:, 0], t))
    certifier = GroupDROCertifier(model, losses, DECAY)
    assert certifier.solve().certified
    saved = certifier.state_dict()
    counts.numpy()[:] = 2
    assert not certifier.certificate.certified and not certifier.done
    with contextlib.suppress(ValueError):  # whether the change is seen depends on the last digits of the point
        certifier.load_state_dict(saved)
    assert not certifier.certificate.certified
    certificate = certifier.solve()
    own = max(loss() for loss in losses.values()) + DECAY / 2 * flat(model).square().sum()
    assert certificate.upper == pytest.approx(own.item(), abs=1e-9)


@pytest.mark.parametrize("config", [type("config", (), {}), ModuleType("config")])
def test_a_setting_on_a_class_or_a_module_is_watched(config):
    config.cap, closure = 1.0, eval("lambda: config.cap", {"config": config})
    before = captured_by(closure)
    assert captured_by(closure) == before
    config.cap = 5.0
    assert captured_by(closure) != before


HOLDERS = {
    "slots": (make_dataclass("Settings", ["scale"], slots=True), lambda h: h.scale, lambda h: setattr(h, "scale", 3.0)),
    "numpy": (lambda one: np.full(9, one), lambda h: h[4], lambda h: h.__setitem__(4, 3.0)),
    "array": (lambda one: array("d", [one]), lambda h: h[0], lambda h: h.__setitem__(0, 3.0)),
    "pandas": (lambda one: pd.DataFrame({"a": [one]}), lambda h: h.iat[0, 0], lambda h: h.iat.__setitem__((0, 0), 3.0)),
    "bfloat16 data": (lambda one: torch.tensor(one).bfloat16(), float, lambda h: h.data.fill_(3.0)),
}


@pytest.mark.parametrize(("make", "read", "edit"), HOLDERS.values(), ids=HOLDERS)
def test_a_step_sees_an_edit_whatever_holds_the_value(make, read, edit):
    model, holder = make_model(), make(1.0)
    losses = closures(model, X, Y, G, lambda z, t: float(read(holder)) * F.cross_entropy(z, t))
    certifier = GroupDROCertifier(model, losses, DECAY)
    certifier.step()
    edit(holder)
    returned = certifier.step()
    own = max(loss() for loss in losses.values()) + DECAY / 2 * flat(model).square().sum()
    assert read(holder) == 3 and returned == pytest.approx(own.item(), abs=1e-9)


@pytest.mark.filterwarnings("ignore:not certified")
@pytest.mark.parametrize("call", ["certify", "solve", "certificate"])
def test_no_float32_bound_is_given_under_autocast(call):
    model = make_model(dtype=torch.float32)
    losses = closures(model, X.float() + 20, Y, G)
    certifier = GroupDROCertifier(model, losses, DECAY)
    certifier.solve()
    with torch.autocast("cpu", torch.bfloat16):
        certificate = certifier.certificate if call == "certificate" else getattr(certifier, call)(max_passes=20)
        own = max(loss() for loss in losses.values()) + DECAY / 2 * flat(model).square().sum()
    assert certificate.lower <= own.item() <= certificate.upper


def test_a_replaced_bound_is_a_new_problem():
    model = make_model()
    losses = closures(model, X, Y, G)
    constraints = {"limit": (losses[1], 0.6)}
    certifier = ConstrainedCertifier(model, losses[0], constraints, DECAY)
    certifier.solve()
    constraints["limit"] = losses[1], 0.4
    assert not certifier.done and not certifier.violations
    assert certifier.solve().certified and losses[1]() <= 0.4 + 1e-6


def test_data_that_can_no_longer_be_evaluated_has_no_bounds_and_says_why():
    task, certifier = build()
    certifier.solve()
    task.array = task.array[:, :2]
    assert certifier.certificate.gap == math.inf and certifier.certificate.convexity == "assumed"
    with pytest.raises(RuntimeError, match="shapes"):
        certifier.solve()
