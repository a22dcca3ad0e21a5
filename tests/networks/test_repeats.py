"""A head is certified only on a model, and for a loss, that give the same numbers at every call."""

import copy
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_ct

X = torch.randn(120, 4, generator=torch.Generator().manual_seed(0))
Y, G = (X[:, 0] > X[:, 1].sin()).long(), torch.arange(120) % 3
LOADER = list(zip(X.split(40), Y.split(40), G.split(40), strict=True))
OWN = torch.Generator()


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class Remembering(nn.Module):
    def __init__(self, update):
        super().__init__()
        self.update = update
        self.register_buffer("memory", torch.zeros(()))

    def forward(self, x):
        self.memory.copy_(self.update(self.memory, x))
        return x + self.memory.to(x.dtype)


def network(layer, dtype=torch.float32):
    torch.manual_seed(0)
    return nn.Sequential(Apply(lambda x: x.to(dtype)), layer, nn.Linear(4, 8), nn.Linear(8, 2)).to(dtype)


FAULTS = {
    "faint dropout": (lambda: Apply(lambda x: F.dropout(x, 0.002)), "random"),
    "a rare flip by torch": (lambda: Apply(lambda x: -x if torch.rand(()) < 0.01 else x), "random"),
    "a rare flip by NumPy": (lambda: Apply(lambda x: -x if np.random.rand() > 0.99 else x), "random"),
    "a rare flip by Python": (lambda: Apply(lambda x: -x if random.random() < 0.01 else x), "random"),
    "a running sum": (lambda: Remembering(lambda old, x: old + 0.01), "state between calls, in '1.memory'"),
}
REFUSING = {
    "refit_head": lambda model: torch_ct.refit_head(model, LOADER, 0.1),
    "HeadGap": lambda model: torch_ct.HeadGap(model, LOADER, 0.1)(),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_model_that_does_not_repeat_is_named_by_every_entry(fault, dtype):
    make, cause = FAULTS[fault]
    model = network(make(), dtype)
    before = copy.deepcopy(model.state_dict())
    for entry in REFUSING.values():
        with pytest.raises(ValueError, match=cause):
            entry(model)
    with pytest.warns(UserWarning, match=cause):
        torch_ct.evaluate(model, LOADER)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_state_that_only_a_later_batch_moves():
    model = network(Remembering(lambda old, x: old.maximum(x.max() - 10)))
    with pytest.raises(ValueError, match="state between calls"):
        torch_ct.refit_head(model, [LOADER[0], (9 * X, Y, G)], 0.1)


def test_faint_noise_from_a_generator_of_the_models_own_in_half_precision():
    model = network(Apply(lambda x: x + 0.003 * torch.randn(x.shape, generator=OWN).to(x)), torch.bfloat16)
    with pytest.raises(ValueError, match="randomness"):
        torch_ct.refit_head(model, LOADER, 0.1)


def test_state_that_fits_one_size_of_batch_is_named():
    class Stream(nn.GRUCell):
        hidden = None

        def forward(self, x):
            self.hidden = super().forward(x, self.hidden)
            return self.hidden

    model = network(Stream(4, 4))
    with pytest.raises(RuntimeError, match=r"state between calls, in '1\.hidden'"):
        torch_ct.refit_head(model, LOADER, 0.1)
    assert model[1].hidden is None


@pytest.mark.filterwarnings("error")
def test_a_draw_that_is_never_looked_at_is_harmless():
    model = network(Apply(lambda x: (torch.rand(()), x)[1]))
    assert torch_ct.refit_head(model, LOADER, 0.1).certificate.certified
    assert len(torch_ct.evaluate(model, LOADER)) == 3


class Annealed(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("scale", torch.ones(()))

    def forward(self, outputs, targets):
        return self.scale.mul_(1.01) * F.cross_entropy(outputs, targets, reduction="none")


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda z, t: F.cross_entropy(-z if torch.rand(()) < 0.01 else z, t, reduction="none"), "random numbers"),
        (lambda z, t: F.cross_entropy(z, t, reduction="none") * (1 + (random.random() < 0.01)), "random numbers"),
        (lambda z, t: F.cross_entropy(F.dropout(z.bfloat16(), 0.002).float(), t, reduction="none"), "random numbers"),
        (Annealed(), "state between calls, in 'scale'"),
    ],
)
def test_a_loss_that_does_not_repeat_is_refused(loss, cause):
    with pytest.raises(ValueError, match=cause):
        torch_ct.fit_head(X, Y, G, loss, 0.1)
