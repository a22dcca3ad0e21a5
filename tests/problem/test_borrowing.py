"""Whatever an entry does with a model, it hands back its modes, weights and buffers, and the process's state."""

import copy
import random
import threading
from contextlib import suppress

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_ct
from torch_ct.problem.flags import eagerly, without_tf32
from torch_ct.problem.isolation import undisturbed

X = torch.randn(90, 4, generator=torch.Generator().manual_seed(0))
Y, G = (X[:, 0] > X[:, 1].sin()).long(), torch.arange(90) % 3
LOADER = [(X, Y, G)]


def certifier(model):
    return torch_ct.GroupDROCertifier.from_loader(model, LOADER, nn.CrossEntropyLoss(reduction="none"), 0.1)


ENTRIES = {
    "solve": lambda model: certifier(model).solve(),
    "refit_head": lambda model: torch_ct.refit_head(model, LOADER, 0.1),
    "HeadGap": lambda model: torch_ct.HeadGap(model, LOADER, 0.1)(),
    "evaluate": lambda model: torch_ct.evaluate(model, LOADER),
    "extract_features": lambda model: torch_ct.extract_features(model, LOADER),
}


class Merging(nn.Linear):
    """Adds its adapter to the weight for eval mode. Subtracting it again does not give the same bits."""

    def __init__(self):
        super().__init__(4, 4)
        self.adapter, self.merged = nn.Parameter(3 * torch.randn(4, 4)), False

    def train(self, mode=True):
        if mode == self.merged:
            self.weight.data += -self.adapter.data if mode else self.adapter.data
        self.merged = not mode
        return super().train(mode)

    def forward(self, x):
        return F.linear(x, self.weight if self.merged else self.weight + self.adapter, self.bias)


class Observing(nn.Module):
    """Writes its buffers in every mode, and in each way that there is. Its output does not depend on them."""

    def __init__(self):
        super().__init__()
        for name in ("in_place", "past_autograd", "assigned"):
            self.register_buffer(name, torch.zeros(()))
        self.register_buffer("resized", torch.zeros(0))
        self.register_buffer("expanded", torch.ones(1).expand(4))
        self.calibrated = False

    def forward(self, x):
        self.in_place.add_(1)
        self.past_autograd.data.add_(1)
        self.assigned = self.assigned + 1
        self.resized.resize_(4).fill_(1)
        self.calibrated = True
        return x * self.expanded


def on(body):
    return nn.Sequential(body.requires_grad_(False), nn.Linear(4, 2))


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("modes", [(True, True), (False, False), (True, False), (False, True)])
def test_a_module_with_its_own_train_is_as_it_was_bit_for_bit(entry, modes):
    model = on(Merging()).train(modes[0])
    model[0].train(modes[1])
    weight = model[0].weight.clone()
    ENTRIES[entry](model)
    assert (model.training, model[0].training, model[0].merged) == (*modes, not modes[1])
    assert torch.equal(model[0].weight, weight)


@pytest.mark.parametrize("training", [True, False])
def test_a_trained_parameter_that_eval_merges_is_refused_by_name(training):
    model = on(Merging()).train(training)
    model[0].adapter.requires_grad_()
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=r"merges the trained parameters \['0.adapter'\]"):
        certifier(model)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert model[0].merged != training


@pytest.mark.parametrize("entry", ENTRIES)
def test_buffers_that_eval_mode_writes_are_put_back(entry):
    model = on(Observing())
    buffers, values = dict(model.named_buffers()), copy.deepcopy(dict(model.named_buffers()))
    ENTRIES[entry](model)
    assert all(now is buffers[name] and torch.equal(now, values[name]) for name, now in model.named_buffers())
    assert not model[0].calibrated


def test_a_failure_inside_leaves_no_trace():
    model = nn.Sequential(Merging(), Observing())
    before, state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    with suppress(KeyboardInterrupt), undisturbed(model, seed=1):
        model(torch.randn(3, 4))
        raise KeyboardInterrupt
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert model.training and torch.equal(state, torch.get_rng_state())


def test_a_graph_that_awaits_its_backward_pass_stays_valid():
    model = nn.Sequential(nn.BatchNorm1d(4), Observing(), nn.Linear(4, 2))
    loss = (model(X) * model[1].in_place).sum()
    torch_ct.evaluate(model, LOADER)
    loss.backward()
    assert model[2].weight.grad.any()


def overlapping(context):
    """One thread enters first and leaves first, if the other is let in meanwhile."""
    entered, left = [threading.Event(), threading.Event()], threading.Event()

    def first():
        with context():
            entered[0].set()
            entered[1].wait(0.3)
        left.set()

    thread = threading.Thread(target=first)
    thread.start()
    entered[0].wait()
    with context():
        entered[1].set()
        left.wait()
    thread.join()


def test_two_threads_leave_the_generators_and_a_shared_model_as_they_were():
    model = nn.Dropout()
    before = torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()
    overlapping(lambda: undisturbed(model, seed=5))
    assert before == (torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist())
    assert model.training


def test_two_threads_leave_tf32_and_the_compiler_as_they_were():
    graphs, before = [], torch.backends.fp32_precision
    compiled = torch.compile(lambda x: x.cos(), backend=lambda graph, _: graphs.append(graph) or graph)
    overlapping(without_tf32)
    overlapping(eagerly)
    compiled(X)
    assert graphs and torch.backends.fp32_precision == before
