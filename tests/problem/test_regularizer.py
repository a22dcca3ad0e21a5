"""A strength for each parameter, judged by CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_ct import ChiSquarePenalty, GroupDROCertifier, fit_head
from torch_ct.problem.regularizer import strength_of_each

RANDOM = np.random.default_rng(0)
X, GROUPS = RANDOM.normal(size=(60, 3)), np.arange(60) % 2
Y = X @ [1.0, -2.0, 0.5] * (1 + GROUPS) + 5 + RANDOM.normal(size=60)


def judge(certificate, layer, weight_decay, bias_decay, nu=None):
    w, b = cp.Variable(3), cp.Variable()
    first, second = (cp.sum_squares(X[g == GROUPS] @ w + b - Y[g == GROUPS]) / 30 for g in range(2))
    worst, limits = cp.maximum(first, second), []
    if nu is not None:  # the dual of the penalized maximum over the simplex
        level, lifted = cp.Variable(), cp.Variable(2)
        worst = level + cp.sum(lifted - level) / 2 + cp.sum_squares(lifted - level) / (2 * nu)
        limits = [lifted[0] >= first, lifted[1] >= second]
    objective = cp.Minimize(worst + weight_decay / 2 * cp.sum_squares(w) + bias_decay / 2 * b**2)
    optimum = cp.Problem(objective, limits).solve(cp.CLARABEL)
    ours = [w == layer.weight.detach().numpy()[0], b == layer.bias.item()]
    own = cp.Problem(objective, limits + ours).solve(cp.CLARABEL)
    assert certificate.certified
    assert certificate.lower - 1e-6 <= optimum <= own + 1e-6 <= certificate.upper + 2e-6


def certifier_of(weight_decay, **options):
    model = nn.Sequential(nn.Linear(3, 1)).double()
    inputs, targets = torch.tensor(X), torch.tensor(Y)
    losses = [lambda g=g: F.mse_loss(model(inputs[g == GROUPS])[:, 0], targets[g == GROUPS]) for g in range(2)]
    return model[0], GroupDROCertifier(model, losses, weight_decay, **options)


@pytest.mark.parametrize(
    ("method", "bias_decay", "nu"),
    [("auto", 1e-8, None), ("auto", 30.0, None), ("transport", 0.05, None), ("two_point", 0.3, 30.0)],
)
def test_bias_decay_in_fit_head(method, bias_decay, nu):
    uncertainty = nu and ChiSquarePenalty(nu)
    fit = fit_head(X, Y, GROUPS, "mse", 1.0, bias_decay=bias_decay, method=method, uncertainty=uncertainty, tol=1e-5)
    judge(fit.certificate, fit.head, 1.0, bias_decay, nu)
    assert fit.certificate.settings["bias_decay"] == bias_decay


def test_a_certifier_takes_strengths_by_name_and_notices_a_change():
    layer, certifier = certifier_of({"weight": 1.0, "0.bias": 1e-6})
    judge(certifier.solve(), layer, 1.0, 1e-6)
    assert certifier.certificate.settings["weight_decay"] == {"0.weight": 1.0, "0.bias": 1e-6}
    with pytest.raises(ValueError, match=r"another problem.*weight_decay"):
        certifier_of(1.0)[1].load_state_dict(certifier.state_dict())
    certifier.weight_decay["0.bias"] = 2.0
    assert certifier.certificate.gap == np.inf
    judge(certifier.solve(), layer, 1.0, 2.0)


def test_the_longest_key_that_fits_is_used():
    names = ["a.weight", "a.bias", "b.bias", "b.outer_bias"]
    decays = {"weight": 1, "bias": 2, "b.bias": 3, "outer_bias": 4, "frozen": 5}
    assert strength_of_each(decays, "weight_decay", names, [*names, "frozen"]) == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("weight_decay", "message"),
    [
        ({"weight": 1.0}, "no entry for the trainable parameter '0.bias'"),
        ({"weight": 1.0, "bias": 1.0, "bais": 1.0}, "the key 'bais'"),
        ({"weight": 1.0, "bias": 0}, "must be positive.*almost free"),
    ],
)
def test_a_bad_mapping_is_refused(weight_decay, message):
    with pytest.raises(ValueError, match=message):
        certifier_of(weight_decay)


@pytest.mark.parametrize(
    ("options", "message"), [({"bias_decay": 0}, "almost free"), ({"bias_decay": 1.0, "bias": False}, "with a bias")]
)
def test_a_bad_bias_decay_is_refused(options, message):
    with pytest.raises(ValueError, match=f"bias_decay.*{message}"):
        fit_head(X, Y, GROUPS, "mse", **options)
