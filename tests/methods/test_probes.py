"""Non-convex models are found out, and trained to a stationary point."""

import cvxpy as cp
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.linear_models import LinearTask
from torch_ct import ConstrainedCertifier, Convexity, CVaR, GroupDROCertifier, KLPenalty, Status
from torch_ct.methods.probes import Probes


class Adapter(nn.Module):
    def __init__(self):
        super().__init__()
        self.frozen = nn.Linear(4, 2).requires_grad_(False)
        self.down, self.up = nn.Linear(4, 1, bias=False), nn.Linear(1, 2, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, inputs):
        return self.frozen(inputs) + self.up(self.down(inputs))


def mlp(activation, width):
    return lambda: nn.Sequential(nn.Linear(4, width), activation(), nn.Linear(width, 2))


def cnn():
    return nn.Sequential(
        nn.Unflatten(1, (1, 2, 2)), nn.Conv2d(1, 2, 2, padding=1), nn.GELU(), nn.Flatten(), nn.Linear(18, 2)
    )


def classifier(build):
    torch.manual_seed(0)
    model, inputs = build().double(), torch.randn(40, 4, dtype=torch.float64)
    labels = (inputs[:, 0] + inputs[:, 1] * inputs[:, 2] > 0).long()
    return model, [lambda g=g: F.cross_entropy(model(inputs[g::2]), labels[g::2]) for g in range(2)]


def train(model, losses, decay, **options):
    with pytest.warns(UserWarning, match="refit_head"):
        certificate = GroupDROCertifier(model, losses, decay, **options).solve(max_passes=2500)
    assert (certificate.status, certificate.convexity) == (Status.STATIONARY, Convexity.REFUTED)
    assert certificate.lower == -torch.inf
    return certificate


def objectives(model, closures, decay):
    ridge = decay / 2 * sum(p.square().sum() for p in model.parameters() if p.requires_grad)
    return [closure() + ridge for closure in closures]


def stationarity(model, closures, decay):
    """The least, over weights, of the weighted losses' distance from the worst, plus |gradient|^2 / (2 decay)."""
    parameters = [p for p in model.parameters() if p.requires_grad]
    values = objectives(model, closures, decay)
    rows = [torch.cat([g.flatten() for g in torch.autograd.grad(v, parameters, retain_graph=True)]) for v in values]
    w, values = cp.Variable(len(rows), nonneg=True), torch.stack(values).detach().numpy()
    measure = w @ (values.max() - values) + cp.sum_squares(w @ (torch.stack(rows).numpy() / (2 * decay) ** 0.5))
    return cp.Problem(cp.Minimize(measure), [cp.sum(w) == 1]).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    ("build", "decay"),
    [*((mlp(nn.Tanh, width), decay) for width in (2, 32) for decay in (1e-3, 1e-1)), (cnn, 1e-2), (Adapter, 1e-2)],
)
def test_smooth_networks_end_at_a_stationary_point(build, decay):
    model, closures = classifier(build)
    train(model, closures, decay)
    assert stationarity(model, closures, decay) <= 1.1e-6


@pytest.mark.parametrize(("width", "decay"), [(2, 1e-3), (2, 1e-1), (32, 1e-2), (32, 1e-1)])
def test_relu_networks_end_where_small_gradient_steps_gain_nothing(width, decay):
    model, closures = classifier(mlp(nn.ReLU, width))
    upper = train(model, closures, decay).upper
    optimizer, values = torch.optim.SGD(model.parameters(), 1e-3), []
    for _ in range(50):
        optimizer.zero_grad()
        values.append(max(objectives(model, closures, decay)))
        values[-1].backward()
        optimizer.step()
    assert values[0] <= upper
    assert min(values) >= upper - 1e-4


@pytest.mark.parametrize("method", ["auto", "transport"])
def test_one_closure_for_all_groups(method):
    model, closures = classifier(mlp(nn.Tanh, 2))
    train(model, lambda: torch.stack([closure() for closure in closures]), 1e-2, method=method)
    assert stationarity(model, closures, 1e-2) <= 1.1e-6


@pytest.mark.parametrize("build", [mlp(nn.Tanh, 32), mlp(nn.Identity, 2), Adapter])
def test_a_start_at_a_local_minimum_is_not_certified(build):
    model, closures = classifier(build)
    first = train(model, closures, 3e-2)
    assert train(model, closures, 3e-2).upper <= first.upper


@pytest.mark.parametrize("loss", [lambda z, s: (-z * s.sign()).sigmoid(), lambda z, s: (z - s).square().log1p()])
def test_a_non_convex_loss_on_a_linear_model(loss):
    task = LinearTask(loss)
    train(task.model, task.closures, 1e-3)
    assert stationarity(task.model, task.closures, 1e-3) <= 1.1e-6


def rate_gap(seed):
    """A convex objective, under a limit on the difference of two groups' smooth miss rates."""
    torch.manual_seed(seed)
    X, shifted = torch.randn(120, 2 + seed % 3 * 4, dtype=torch.float64), torch.arange(120) % 4 == 0
    X[:, 1] += 2 * shifted
    positive, model = X[:, 0] + X[:, 1] + 0.5 * torch.randn(120) > 0.5, nn.Linear(X.shape[1], 1).double()

    def miss_rate(rows):
        return (-model(X[positive & rows])).sigmoid().mean()

    def objective():
        return F.binary_cross_entropy_with_logits(model(X)[:, 0], positive.double())

    constraints = {"gap": (lambda: miss_rate(~shifted) - miss_rate(shifted), 0.02)}
    return ConstrainedCertifier(model, objective, constraints, 1e-2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(6))
def test_a_convex_objective_does_not_hide_a_non_convex_constraint(seed):
    assert rate_gap(seed).solve(max_passes=400).convexity == Convexity.REFUTED


def test_a_group_that_curves_downward_is_found_though_the_weighted_sum_is_convex():
    model = nn.Linear(20, 1, bias=False).double()
    x = model.weight
    losses = [lambda: 10 * (x - 1).square().sum(), lambda: 0.1 * x[0, 7].sub(1).cos() + x[0, 8:].square().sum() / 50]
    with pytest.warns(UserWarning):
        certificate = GroupDROCertifier(model, losses, 1e-2, uncertainty=CVaR(1.0)).solve(max_passes=300)
    assert certificate.convexity == Convexity.REFUTED


def test_many_groups_are_probed_at_a_bounded_cost(monkeypatch):
    calls, advance = [], Probes.advance
    monkeypatch.setattr(Probes, "advance", lambda self: calls.append(self) or advance(self))
    task = LinearTask(None)

    def losses():  # convex, but the rules do not follow a sigmoid
        return -(task.model(task.features)[:, 0] * task.scores.sign()).sigmoid().log()

    certificate = GroupDROCertifier(task.model, losses, 1e-2, uncertainty=KLPenalty(1.0)).solve()
    assert (certificate.certified, certificate.convexity) == (True, Convexity.ASSUMED)
    assert len(certificate.weights) == 60 and len(calls) == 62
