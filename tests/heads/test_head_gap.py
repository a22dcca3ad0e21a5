import copy
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_ct import HeadGap, refit_head


@pytest.fixture
def training():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(), nn.Linear(8, 2))
    inputs = torch.randn(90, 5)
    data = TensorDataset(inputs, (inputs[:, 0] > torch.randn(90)).long(), torch.arange(90) % 3)
    return model, DataLoader(data, 32, shuffle=True, generator=torch.Generator())


@torch.no_grad()
def objective(model, loader, weight_decay, offsets):
    model, (inputs, targets, groups) = copy.deepcopy(model).eval(), loader.dataset.tensors
    losses = F.cross_entropy(model[-1].double()(model[:-1](inputs).double()), targets, reduction="none")
    ridge = weight_decay / 2 * sum(p.square().sum() for p in model[-1].parameters())
    return float(max(losses[groups == group].mean() + offsets[group] for group in range(3)) + ridge)


@pytest.mark.parametrize("offsets", [[0, 0, 0], [0.1, 0, -0.1]])
def test_the_gap_tightly_bounds_what_a_refit_gains(training, offsets):
    head_gap = HeadGap(*training, 1e-2, offsets=offsets)
    gap, before = head_gap(), objective(*training, 1e-2, offsets)
    refit_head(*training, 1e-2, offsets=offsets)
    gain = before - objective(*training, 1e-2, offsets)
    assert gain > 0.01 and gap - 1.1e-4 <= gain <= gap + 1e-7  # the features are float32, batched differently
    assert 0 <= head_gap() <= 1.1e-4


def test_a_call_logs_and_leaves_the_training_as_it_was(training):
    model, loader = training
    logged = {}
    writer = SimpleNamespace(add_scalar=lambda tag, value, step: logged.update({(tag, step): value}))
    before = copy.deepcopy(model.state_dict()), torch.get_rng_state(), loader.generator.get_state()
    head_gap = HeadGap(model, loader, 1e-2, writer=writer)
    gaps = head_gap(7), head_gap()
    torch.testing.assert_close(
        (model.state_dict(), torch.get_rng_state(), loader.generator.get_state()), before, atol=0, rtol=0
    )
    assert model.training and all(p.grad is None for p in model.parameters())
    assert (logged["head_gap/gap", 7], logged["head_gap/gap", 8]) == gaps
    assert logged["head_gap/upper", 7] == pytest.approx(objective(model, loader, 1e-2, [0, 0, 0]), abs=1e-7)


def test_a_call_starts_from_the_last_fit(training):
    passes = []

    def loss(outputs, targets):
        passes[-1] += 1
        return F.cross_entropy(outputs, targets, reduction="none")

    head_gap, fresh = (HeadGap(*training, 1e-2, loss=loss) for _ in range(2))
    for call in (head_gap, head_gap, fresh):
        passes.append(0)
        call()
    assert passes[1] < passes[0] == passes[2]


def test_a_one_shot_loader_is_refused(training):
    with pytest.raises(TypeError, match="cannot be an iterator"):
        HeadGap(training[0], iter(training[1]))
