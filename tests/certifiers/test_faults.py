"""Code that fails at some points, or once: the search backs off, and nothing of a failed call outlives it."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import minimize_scalar
from torch import nn

from tests.linear import DECAY, assert_true_bounds, closures, make_data, make_model
from torch_ct import ConstrainedCertifier, GroupDROCertifier, Simplex, fit_head, solve_saddle

X, Y, G = make_data(rows=30, dtype=torch.float32)
WAITS = torch.tensor([20.0, 30.0], dtype=torch.float64)  # so the best rate is small, and steps overshoot zero


def waiting_loss(rate, waits):
    return -torch.distributions.Exponential(rate, validate_args=True).log_prob(waits)


def least_waiting_loss():
    objective = lambda rate: 30 * rate - np.log(rate) + DECAY / 2 * rate**2  # noqa: E731
    return minimize_scalar(objective, bounds=(1e-3, 1), options={"xatol": 1e-12}).fun


def rate_model(start):
    model = nn.Linear(1, 1, bias=False).double()
    nn.init.constant_(model.weight, start)
    return model, [lambda wait=wait: waiting_loss(model.weight[0, 0], wait) for wait in WAITS]


def closures_entry(start):
    return GroupDROCertifier(*rate_model(start), DECAY).solve()


def vector_entry(start):
    model, losses = rate_model(start)
    return GroupDROCertifier(model, lambda: torch.stack([loss() for loss in losses]), DECAY).solve()


def constrained_entry(start):
    model, losses = rate_model(start)
    return ConstrainedCertifier(model, losses[1], {"slack": (losses[0], 50.0)}, DECAY).solve()


def saddle_entry(start):
    f = lambda x, y: y @ waiting_loss(x[0], WAITS) + DECAY / 2 * x @ x  # noqa: E731
    return solve_saddle(f, WAITS.new_tensor([start]), Simplex(2), DECAY).certificate


ENTRIES = {
    "closures": closures_entry,
    "vector": vector_entry,
    "constrained": constrained_entry,
    "saddle": saddle_entry,
}


@pytest.mark.parametrize("start", [1e-3, 1.0])
@pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)
def test_the_search_backs_off_from_a_point_where_the_code_raises(entry, start):
    certificate = entry(start)
    assert certificate.certified and certificate.lower <= least_waiting_loss() <= certificate.upper + 1e-9


def test_transport_backs_off_too():
    with pytest.warns(UserWarning, match="status budget"):
        certificate = GroupDROCertifier(*rate_model(1.0), DECAY, method="transport").solve(max_passes=40)
    assert certificate.lower <= least_waiting_loss() <= certificate.upper


def test_a_heads_own_loss_may_raise_far_from_its_optimum():
    reach, refused = 1.2 * fit_head(X, Y, G, weight_decay=DECAY).head(X).abs().max().item(), []

    def bounded(outputs, targets):
        if outputs.abs().max() > reach:
            refused.append(outputs)
            raise OverflowError("out of range")
        return F.cross_entropy(outputs, targets, reduction="none")

    fit = fit_head(X, Y, G, bounded, DECAY, tol=1e-4)
    assert fit.certificate.certified and refused
    assert_true_bounds(fit.certificate, fit.head, X, Y, G)


def faulty(fault, logs=True):
    """`fault` is given the number of the pass and its last group's loss."""
    model, calls = make_model(dtype=torch.float32), itertools.count(1)

    def loss(outputs, targets):
        value, call = F.cross_entropy(outputs, targets), next(calls)
        if logs:
            value.item()
        return value if call % 3 else fault(call // 3, value)

    return model, GroupDROCertifier(model, closures(model, X, Y, G, loss), DECAY, tol=1e-5)


@pytest.mark.parametrize("passes", [range(8, 9), range(8, 10**6)], ids=["once", "from then on"])
def test_an_error_that_the_point_did_not_cause_is_raised(passes):
    def fault(number, value):
        if number in passes:
            raise RuntimeError("the server is gone")
        return value

    with pytest.raises(RuntimeError, match="the server is gone"):
        faulty(fault)[1].solve()


@pytest.mark.filterwarnings("ignore:not certified")
@pytest.mark.parametrize(("logs", "bad"), [(False, 2), (False, 3), *((True, bad) for bad in (4, 5, 6, 9, 30))])
def test_after_one_nan_the_next_call_is_certified(logs, bad):
    model, certifier = faulty(lambda number, value: value * torch.nan if number == bad else value, logs)
    with suppress(ValueError):
        certifier.solve()
    certificate = certifier.solve()
    assert certificate.certified and (logs or certificate.convexity == "proved")
    assert_true_bounds(certificate, model, X, Y, G)


def test_certifiers_in_two_threads_end_as_each_does_alone():
    def made(decay):
        model = make_model(dtype=torch.float32)
        logged = lambda outputs, targets: F.cross_entropy(outputs, targets) + 0 * outputs.sum().item()  # noqa: E731
        return GroupDROCertifier(model, closures(model, X, Y, G, logged), decay, tol=1e-4)

    decays = 0.1, 0.3
    alone, certifiers = [made(decay).solve() for decay in decays], [made(decay) for decay in decays]
    generator = torch.get_rng_state()
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(GroupDROCertifier.solve, certifiers))
    assert [(c.lower, c.upper, c.certified) for c in together] == [(c.lower, c.upper, True) for c in alone]
    assert torch.equal(torch.get_rng_state(), generator)
