"""Randomness and state are seen, and harmless kinds of both are let through."""

import random

import numpy as np
import pytest
import torch
from torch import nn

from torch_ct.problem.draws import Generators
from torch_ct.problem.repeats import NotRepeatableError, repeatable, same_numbers

X = torch.linspace(-1, 1, 12).view(4, 3)
UNIFORM = {"torch": lambda: torch.rand(()).item(), "NumPy": np.random.rand, "Python": random.random}


@pytest.mark.parametrize("draw", UNIFORM.values(), ids=UNIFORM)
@pytest.mark.parametrize("strikes", [lambda u: u < 1e-5, lambda u: u > 1 - 1e-5, lambda u: 0.3 < u < 0.6])
def test_a_draw_is_refused_however_seldom_it_strikes(draw, strikes):
    with pytest.raises(NotRepeatableError, match="the output depends on random numbers"):
        repeatable(lambda: -X if strikes(draw()) else X, nn.Identity(), "the output")


@pytest.mark.parametrize(
    "draw",
    [*UNIFORM.values(), np.random.randn, lambda: random.randrange(5), lambda: torch.randn(40), lambda: random.gauss()],
)
def test_a_draw_that_is_not_looked_at_passes_and_the_trials_leave_no_trace(draw):
    generators = Generators()
    with generators.kept():
        draw()
        expected = generators.outside_torch(), generators.in_torch()
    assert repeatable(lambda: (draw(), X)[1], nn.Identity(), "the output") is X
    assert (generators.outside_torch(), generators.in_torch()) == expected


def test_code_without_draws_or_state_runs_once():
    calls, model = [], nn.BatchNorm1d(3).eval()
    repeatable(lambda: calls.append(1) or model(X), model, "the output")
    assert len(calls) == 1


class Remembers(nn.Module):
    def __init__(self, where, matters):
        super().__init__()
        self.where, self.matters, self.last, self.history = where, matters, torch.zeros(()), [torch.zeros(())]
        self.register_buffer("total", torch.zeros(()))

    def forward(self, x):
        past = self.last + self.history[-1] + self.total
        if self.where == "last":
            self.last = x.max()
        elif self.where == "history":
            self.history.append(x.max())
        else:
            self.total.data += 1
        return x + self.matters * past


@pytest.mark.parametrize("where", ["last", "history", "total"])
def test_state_is_refused_by_name_only_if_it_matters(where):
    harmless, model = Remembers(where, False), Remembers(where, True)
    assert torch.equal(repeatable(lambda: harmless(X), harmless, "the output"), X)
    with pytest.raises(NotRepeatableError, match=f"keeps state between calls, in '{where}"):
        repeatable(lambda: model(X), model, "the output")


def test_half_precision_is_allowed_no_more_than_float32():
    one = torch.ones(2, dtype=torch.bfloat16)
    assert not same_numbers(one, one + torch.finfo(torch.bfloat16).eps)
    assert same_numbers(X, X * (1 + 1e-6)) and same_numbers(X / 0, X / 0) and not same_numbers(X, X / 0)
